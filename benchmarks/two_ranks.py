"""Strong scaling: a job of one rank and a job of two take turns on the same mesh.

In a third turn, two jobs that share nothing each run half of it at once. That is the most that the machine can give.
In a fourth, the two halves wait for each other as ranks must, but send nothing. Free messages could give no more.
"""

import dataclasses
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from bubbles import BOX, BOX_LONG_STEPS, FINE_SLICE, SLICE, Bubble
from tables import layout, milliseconds, with_quartiles
from turns import ratio, spread, take_turns
from worker import Worker


class Sizes(NamedTuple):
    """The small mesh shows the fixed cost of a step, which `cost_model` needs."""

    large: Bubble
    small: Bubble


def narrowed(box: Bubble) -> Bubble:
    return dataclasses.replace(box, shape=(32, 32, 50), steps_in_turn=2 * box.steps_in_turn)


CASES = {
    "3D": Sizes(BOX, narrowed(BOX)),
    "3D, long steps": Sizes(BOX_LONG_STEPS, narrowed(BOX_LONG_STEPS)),
    "slice": Sizes(FINE_SLICE, SLICE),
}


def compare(bubble: Bubble, rounds: int) -> dict[str, Any]:
    # Both go through mpiexec, so that it binds both to cores in the same way.
    half = dataclasses.replace(bubble, shape=(bubble.shape[0] // 2, *bubble.shape[1:]))
    with (
        Worker(bubble, ranks=1) as one,
        Worker(bubble, ranks=2) as two,
        Worker(half) as left,
        Worker(half) as right,
        Worker(dataclasses.replace(half, in_lockstep=True), ranks=2) as lockstep,
        ThreadPoolExecutor(2) as threads,
    ):
        turns = {
            "one": one.take_turn,
            "two": two.take_turn,
            "halves": lambda: max(threads.map(Worker.take_turn, [left, right])),
            "lockstep": lockstep.take_turn,
        }
        seconds = take_turns(turns, rounds)
    return {
        "name": bubble.name,
        "cells": bubble.cells,
        "one_rank": spread(seconds["one"]),
        "two_ranks": spread(seconds["two"]),
        "speed_up": ratio(seconds["one"], seconds["two"]),
        "halves_speed_up": ratio(seconds["one"], seconds["halves"]),
        "lockstep_speed_up": ratio(seconds["one"], seconds["lockstep"]),
        "last_iterations": [job.diagnostics["solver_iterations"] for job in (one, two)],
    }


def measure(rounds: int) -> dict[str, Any]:
    return {
        name: {"large": compare(sizes.large, rounds), "small": compare(sizes.small, rounds)}
        for name, sizes in CASES.items()
    }


def table(results: dict[str, Any]) -> list[str]:
    cases = [sizes[size] for size in ("large", "small") for sizes in results.values()]
    rows = [
        [
            case["name"],
            milliseconds(case["one_rank"]),
            milliseconds(case["two_ranks"]),
            with_quartiles(case["speed_up"]),
            with_quartiles(case["halves_speed_up"]),
            with_quartiles(case["lockstep_speed_up"]),
            " and ".join(f"{count:g}" for count in case["last_iterations"]),
        ]
        for case in cases
    ]
    heads = "", "one rank", "two ranks", "times as fast", "two separate halves", "in lockstep", "last iterations"
    return layout("A step on two ranks, beside one", heads, rows)
