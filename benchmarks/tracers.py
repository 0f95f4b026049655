"""What moisture and tracers add to a step of the 200 × 100 bubble."""

import contextlib
import dataclasses
from typing import Any

from bubbles import SLICE
from tables import layout, milliseconds, with_quartiles
from turns import ratio, spread, take_turns
from worker import Worker

CASES = {
    "dry": SLICE,
    "moist": dataclasses.replace(SLICE, moist=True),
    "dry, 1 tracer": dataclasses.replace(SLICE, tracers=1),
    "dry, 10 tracers": dataclasses.replace(SLICE, tracers=10),
}


def measure(rounds: int) -> dict[str, Any]:
    with contextlib.ExitStack() as jobs:
        contenders = {name: jobs.enter_context(Worker(bubble)).take_turn for name, bubble in CASES.items()}
        seconds = take_turns(contenders, rounds)
    return {
        name: {"seconds": spread(seconds[name]), "over_dry": ratio(seconds[name], seconds["dry"])} for name in CASES
    }


def table(results: dict[str, Any]) -> list[str]:
    rows = [[name, milliseconds(case["seconds"]), with_quartiles(case["over_dry"])] for name, case in results.items()]
    return layout("Moisture and tracers, on 200 × 100 cells", ["", "a step", "over the dry step"], rows)
