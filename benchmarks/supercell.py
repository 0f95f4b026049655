"""An hour of the supercell in parrecov and in CM1, at the same time, each on a core and at a step of its own."""

from pathlib import Path
from typing import Any

import numpy as np
import storms
from cores import side_by_side
from storms import DURATION, Storm
from tables import layout

FIRST_MINUTE = 60.0  # s. A run of this length shows what starting costs.
ONSET_W = 10.0  # m/s
CLOCKS = "cpu", "wall"


def both_storms(executable: Path, duration: float) -> tuple[Storm, Storm, str]:
    """parrecov's storm after `duration` in s, CM1's, and CM1's precision."""
    ours, its = side_by_side(lambda: storms.run_parrecov(duration), lambda: storms.run_cm1(executable, duration))
    return ours, *its


def onset(storm: Storm) -> float | None:
    """The time in s at which w first passes ONSET_W, if it does."""
    passed = np.flatnonzero(storm.greatest_w > ONSET_W)
    if not len(passed):
        return None
    step = slice(passed[0] - 1, passed[0] + 1)
    return float(np.interp(ONSET_W, storm.greatest_w[step], storm.times[step]))


def mature_w(storm: Storm) -> float:
    """The mean of the greatest w over the second half of the run. It is a mean over time, since the steps vary."""
    return float(np.interp(np.linspace(DURATION / 2, DURATION, 1801), storm.times, storm.greatest_w).mean())


def describe(storm: Storm, start: Storm) -> dict[str, Any]:
    return {
        "steps": int(np.count_nonzero(storm.times)),
        "start": {clock: getattr(start, clock) for clock in CLOCKS},
        "rest": {clock: getattr(storm, clock) - getattr(start, clock) for clock in CLOCKS},
        "onset": onset(storm),
        "mature_w": mature_w(storm),
        "rain_fallen": float(storm.rain_fallen),
        **{name: getattr(storm, name).round(3).tolist() for name in ("times", "greatest_w", "w", "rainfall")},
    }


def compare(executable: Path) -> dict[str, Any]:
    our_start, its_start, precision = both_storms(executable, FIRST_MINUTE)
    ours, its, _ = both_storms(executable, DURATION)
    return {
        "executable": executable.name,
        "precision": precision,
        "cfl": storms.CFL,
        "parrecov": describe(ours, our_start),
        "cm1": describe(its, its_start),
    }


def measure(executables: list[Path]) -> list[dict[str, Any]]:
    storms.run_parrecov(FIRST_MINUTE)  # compiles the kernels
    return [compare(executable) for executable in executables]


def figures(run: dict[str, Any]) -> dict[str, tuple[float | None, str]]:
    """A column of the table: each row's name, value and format."""
    return {
        "steps": (run["steps"], "{}"),
        "start-up and first minute, CPU": (run["start"]["cpu"], "{:.1f} s"),
        "start-up and first minute, wall": (run["start"]["wall"], "{:.1f} s"),
        "the rest of the hour, CPU": (run["rest"]["cpu"], "{:.1f} s"),
        "the rest of the hour, wall": (run["rest"]["wall"], "{:.1f} s"),
        f"w first passes {ONSET_W:g} m/s": (run["onset"] and run["onset"] / 60, "{:.1f} min"),
        "mean of the greatest w, 30 to 60 min": (run["mature_w"], "{:.1f} m/s"),
        "fallen rain": (run["rain_fallen"], "{:.2e} kg"),
    }


def table(results: list[dict[str, Any]]) -> list[str]:
    lines = []
    for pair in results:
        rows, its_figures = [], figures(pair["cm1"])
        for name, (ours, form) in figures(pair["parrecov"]).items():
            its, _ = its_figures[name]
            values = ["never" if value is None else form.format(value) for value in (ours, its)]
            rows.append([name, *values, f"{ours / its:.2f}" if ours and its else ""])
        title = f"An hour of the supercell, once, beside {pair['executable']} with its adaptive step"
        heads = "", f"parrecov, --cfl {pair['cfl']:g}", f"CM1, {pair['precision']}", "parrecov's over CM1's"
        lines += layout(title, heads, rows)
    return lines
