"""Today's code and CM1 take turns on the same meshes with the same Δt, on one core."""

import functools
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cm1
from bubbles import BOX, BOX_LONG_STEPS, SLICE, Bubble
from tables import layout, milliseconds, with_quartiles
from turns import ratio, spread, take_turns
from worker import Worker

CASES = SLICE, BOX, BOX_LONG_STEPS
TRIAL_ROUNDS = 3


def try_solvers(executable: Path, bubble: Bubble) -> dict[str, Any]:
    """Which of CM1's solvers is the faster depends on the mesh, the precision and the processor."""
    contenders = {solver: functools.partial(cm1.run, executable, bubble, solver) for solver in cm1.SOLVERS}
    runs = take_turns(contenders, TRIAL_ROUNDS)
    seconds = {solver: statistics.median(run.seconds_per_step for run in runs[solver]) for solver in runs}
    fastest = min(seconds, key=lambda solver: seconds[solver])
    return {"precision": runs[fastest][0].precision, "psolver": fastest, "trial_seconds": seconds}


def cm1_turn(executable: Path, bubble: Bubble, solver: int) -> float:
    return cm1.run(executable, bubble, solver).seconds_per_step


def compare(bubble: Bubble, executables: list[Path], rounds: int) -> list[dict[str, Any]]:
    trials = {executable: try_solvers(executable, bubble) for executable in executables}
    with Worker(bubble) as today:
        contenders: dict[str | Path, Callable[[], float]] = {"today": today.take_turn}
        for executable, trial in trials.items():
            contenders[executable] = functools.partial(cm1_turn, executable, bubble, trial["psolver"])
        seconds = take_turns(contenders, rounds)
    return [
        {
            "executable": executable.name,
            **trial,
            "cm1": spread(seconds[executable]),
            "today": spread(seconds["today"]),
            "today_over_cm1": ratio(seconds["today"], seconds[executable]),
        }
        for executable, trial in trials.items()
    ]


def measure(executables: list[Path], rounds: int) -> dict[str, Any]:
    return {bubble.name: compare(bubble, executables, rounds) for bubble in CASES}


def table(results: dict[str, Any]) -> list[str]:
    rows = [
        [
            name,
            build["executable"],
            build["precision"],
            cm1.SOLVERS[build["psolver"]],
            milliseconds(build["cm1"]),
            milliseconds(build["today"]),
            with_quartiles(build["today_over_cm1"]),
        ]
        for name, builds in results.items()
        for build in builds
    ]
    heads = "", "executable", "precision", "its acoustic steps", "CM1", "parrecov", "parrecov's time over CM1's"
    return layout("A step on one core, beside CM1 with 5th-order advection and no physics", heads, rows)
