"""Models and the work unit take short turns, so that a slow spell of the machine falls on all alike.

This gives what moisture and tracers add to a step, and the cost of a step on a machine that others share.
"""

import time
from typing import Any

import numpy as np
from runs import bubble_model, report
from work_unit import samples

from parrecov.runtime.timers import timers

ROUNDS = 20


def measure() -> dict[str, Any]:
    # The model, its Δt, and its steps in a turn
    cases = {name: (bubble_model((200, 100), 100, moist=name == "moist"), 1.0, 10) for name in ("dry", "moist")}
    for count in 1, 10:
        cases[f"tracers: {count}"] = (model := bubble_model((200, 100), 100)), 1.0, 10
        for index in range(count):
            model.add_tracer(f"q{index}", lambda x, z, index=index: z < 1e3 + 300 * index, "theta")
    cases["3D"] = bubble_model((100, 100, 50), 200), 2.0, 1
    seconds: dict[str, list[tuple[float, float]]] = {name: [] for name in cases}
    units = []
    for turn in range(ROUNDS + 1):  # The first compiles the kernels.
        for name, (model, dt, steps) in cases.items():
            units += samples(0.05)
            start, before, scale = time.perf_counter(), timers.seconds["tracers"], 20_000 / model.cell_count / steps
            for _ in range(steps):
                model.step(dt)
            if turn:
                seconds[name].append(
                    (scale * (time.perf_counter() - start), scale * (timers.seconds["tracers"] - before))
                )
    unit = float(np.mean(units))
    costs = {name: (np.mean(pairs, axis=0) / unit).tolist() for name, pairs in seconds.items()}
    return {"mean_unit": unit, "fastest_unit": min(units), "step_and_tracers": costs}


def table(results: dict[str, Any]) -> list[str]:
    steps = results["step_and_tracers"]
    title = f"In turns: means over the mean unit ({1e6 * results['mean_unit']:.0f} µs)"
    return [
        f"{title:<46}" + "".join(f"{name:>13}" for name in steps),
        *(
            f"  {label:<44}" + "".join(f"{pair[index]:13.0f}" for pair in steps.values())
            for index, label in enumerate(["a step, per 20,000 cells", "  in tracers"])
        ),
        f"  A moist step is {steps['moist'][0] / steps['dry'][0]:.2f} dry ones, and ten tracers cost "
        f"{steps['tracers: 10'][1] / steps['tracers: 1'][1]:.1f} times one.",
    ]


if __name__ == "__main__":
    report(measure, table)
