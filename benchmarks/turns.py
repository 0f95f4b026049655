"""Models and the work unit take short turns, so that a slow spell of the machine falls on all alike.

This gives what moisture and tracers add to a step, and the cost of a step on a machine that others share.
"""

import time
from typing import Any, NamedTuple

import numpy as np
from runs import bubble_model, report
from work_unit import samples

from parrecov.runtime.timers import timers

ROUNDS = 20


class Case(NamedTuple):
    model: Any
    dt: float
    steps: int  # in a turn


class Cost(NamedTuple):
    """Of a step, per 20,000 cells."""

    step: float
    tracers: float  # which is part of the step's


def with_tracers(count: int) -> Any:
    model = bubble_model((200, 100), 100)
    for index in range(count):
        model.add_tracer(f"q{index}", lambda x, z, index=index: z < 1e3 + 300 * index, "theta")
    return model


def take_turn(case: Case) -> Cost:
    """In seconds."""
    scale = 20_000 / case.model.cell_count / case.steps
    in_tracers = timers.seconds["tracers"]
    start = time.perf_counter()
    for _ in range(case.steps):
        case.model.step(case.dt)
    return Cost(scale * (time.perf_counter() - start), scale * (timers.seconds["tracers"] - in_tracers))


def measure() -> dict[str, Any]:
    cases = {
        "dry": Case(bubble_model((200, 100), 100), dt=1.0, steps=10),
        "moist": Case(bubble_model((200, 100), 100, moist=True), dt=1.0, steps=10),
        "tracers: 1": Case(with_tracers(1), dt=1.0, steps=10),
        "tracers: 10": Case(with_tracers(10), dt=1.0, steps=10),
        "3D": Case(bubble_model((100, 100, 50), 200), dt=2.0, steps=1),
    }
    seconds: dict[str, list[Cost]] = {name: [] for name in cases}
    units = []
    for turn in range(ROUNDS + 1):
        for name, case in cases.items():
            units += samples(0.05)
            cost = take_turn(case)
            if turn > 0:  # The first compiles the kernels.
                seconds[name].append(cost)
    unit = float(np.mean(units))
    costs = {name: (np.mean(turns, axis=0) / unit).tolist() for name, turns in seconds.items()}
    return {"mean_unit": unit, "fastest_unit": min(units), "step_and_tracers": costs}


def table(results: dict[str, Any]) -> list[str]:
    costs = {name: Cost(*pair) for name, pair in results["step_and_tracers"].items()}
    title = f"In turns: means over the mean unit ({1e6 * results['mean_unit']:.0f} µs)"
    return [
        f"{title:<46}" + "".join(f"{name:>13}" for name in costs),
        f"{'  a step, per 20,000 cells':<46}" + "".join(f"{cost.step:13.0f}" for cost in costs.values()),
        f"{'    in tracers':<46}" + "".join(f"{cost.tracers:13.0f}" for cost in costs.values()),
        f"  A moist step is {costs['moist'].step / costs['dry'].step:.2f} dry ones, and ten tracers cost "
        f"{costs['tracers: 10'].tracers / costs['tracers: 1'].tracers:.1f} times one.",
    ]


if __name__ == "__main__":
    report(measure, table)
