"""How the cost of a cell changes with the size of a slice, as Δx and Δt shrink together."""

import contextlib
from typing import Any

from bubbles import SLICE, Bubble
from tables import layout, with_quartiles
from turns import ratio, spread, take_turns
from worker import Worker

CASES = (
    SLICE,
    Bubble((640, 320), dx=31.25, dt=0.3125, steps_in_turn=4),
    Bubble((2000, 1000), dx=10.0, dt=0.1, steps_in_turn=1),
)


def measure(rounds: int) -> dict[str, Any]:
    with contextlib.ExitStack() as jobs:
        workers = {bubble: jobs.enter_context(Worker(bubble)) for bubble in CASES}
        seconds = take_turns({bubble: worker.take_turn for bubble, worker in workers.items()}, rounds)
    per_cell = {bubble: [step / bubble.cells for step in steps] for bubble, steps in seconds.items()}
    return {
        bubble.name: {
            "cells": bubble.cells,
            "seconds_per_cell": spread(per_cell[bubble]),
            "over_smallest": ratio(per_cell[bubble], per_cell[CASES[0]]),
            "last_iterations": worker.diagnostics["solver_iterations"],
        }
        for bubble, worker in workers.items()
    }


def table(results: dict[str, Any]) -> list[str]:
    rows = [
        [
            name,
            f"{1e9 * size['seconds_per_cell']['median']:.0f} ns",
            with_quartiles(size["over_smallest"]),
            f"{size['last_iterations']:g}",
        ]
        for name, size in results.items()
    ]
    heads = "", "for each cell", "over the smallest", "iterations in the last step"
    return layout("A step, as the slice is refined", heads, rows)
