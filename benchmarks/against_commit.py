"""Today's code and that of an earlier commit take turns on the same bubbles, on one rank."""

import dataclasses
import tempfile
from pathlib import Path
from typing import Any

import commits
from bubbles import BOX, BOX_LONG_STEPS, SLICE, Bubble
from tables import layout, milliseconds, with_quartiles
from turns import ratio, spread, take_turns
from worker import Worker

CASES = BOX, BOX_LONG_STEPS, SLICE, dataclasses.replace(BOX, moist=True), dataclasses.replace(SLICE, moist=True)


def compare(bubble: Bubble, earlier_source: Path, rounds: int) -> dict[str, Any]:
    with Worker(bubble, source=earlier_source) as earlier, Worker(bubble) as today:
        seconds = take_turns({"earlier": earlier.take_turn, "today": today.take_turn}, rounds)
    return {
        "earlier": spread(seconds["earlier"]),
        "today": spread(seconds["today"]),
        "speed_up": ratio(seconds["earlier"], seconds["today"]),
        # This shows whether both have computed the same flow.
        "w_max": {"earlier": earlier.diagnostics["w_max"], "today": today.diagnostics["w_max"]},
    }


def measure(commit: str, rounds: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        commits.export(commit, Path(folder))
        cases = {bubble.name: compare(bubble, Path(folder), rounds) for bubble in CASES}
    return {"commit": commit, "cases": cases}


def table(results: dict[str, Any]) -> list[str]:
    commit = results["commit"]
    rows = [
        [
            name,
            milliseconds(case["earlier"]),
            milliseconds(case["today"]),
            with_quartiles(case["speed_up"]),
            f"{case['w_max']['today'] / case['w_max']['earlier'] - 1:+.2%}",
        ]
        for name, case in results["cases"].items()
    ]
    heads = "", commit, "today", "times as fast", "change in the greatest w"
    return layout(f"A step on one rank, beside commit {commit}", heads, rows)
