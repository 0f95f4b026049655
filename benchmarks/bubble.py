"""The cost of the rising bubble on one rank, as a user runs it. Run nothing else meanwhile."""

from pathlib import Path
from typing import Any

import numpy as np
from runs import STEP_TIMERS, report, run_driver
from work_unit import work_unit

from parrecov.pictures.sections import nearest_snapshot, read_section

CASES = {
    "slice": ("bubble", ""),
    "slice, --cfl 0.7": ("bubble", "--cfl 0.7"),
    "moist slice": ("moist_bubble", "--dx 100 --tmax 400 --no-plot"),
    "3D": ("bubble", "--dx 200 --ny 100 --tmax 40 --no-plot"),
}
OUTPUT_TIMERS = "diagnostics", "output", "checkpoints", "pictures"


def top(folder: Path) -> dict[str, Any]:
    """The greatest height in m of θ′ = 0.5 K at the end."""
    section = read_section(nearest_snapshot(folder, 1e9), "theta_prime")
    warmest = section.values.max(axis=1)
    z = 1e3 * section.up[:, 0]
    k = np.flatnonzero(warmest >= 0.5)[-1]
    return {"top": float(np.interp(0.5, warmest[[k + 1, k]], z[[k + 1, k]]))}


def digest(runs: list[dict[str, Any]], unit: float) -> dict[str, Any]:
    """The fastest of `runs`. A step is in work units per 20,000 cells."""
    best = min(runs, key=lambda run: run["seconds_per_step"])
    timers = best["timers"]
    scale = 20_000 / best["cells"] / unit
    output = sum(timers.get(name, 0) for name in OUTPUT_TIMERS)
    return {
        "step": scale * best["seconds_per_step"],
        "repeats": [scale * run["seconds_per_step"] for run in runs],
        "parts": {name: scale * timers.get(name, 0) / best["steps"] for name in STEP_TIMERS},
        "all_steps": (best["seconds_per_step"] * best["steps"] + timers["set-up"]) / unit,
        "output_share": output / (best["wall"] - output),
        "picture_share": timers.get("pictures", 0) / (best["wall"] - output),
        "bytes": max(run["bytes"] for run in runs),
        **{name: best.get(name) for name in ("cells", "steps", "iterations_per_step", "w_min", "w_max", "top")},
    }


def measure() -> dict[str, Any]:
    for name, flags in ("bubble", "--ny 8"), ("moist_bubble", ""):  # compiles the kernels
        run_driver(name, f"--dx 1000 --tmax 20 --no-plot {flags}")
    small_box = run_driver("bubble", "--dx 1000 --ny 20 --tmax 20 --no-plot")
    units = []
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in CASES}
    for _ in range(3):
        for name, (driver, flags) in CASES.items():
            units.append(work_unit())
            runs[name].append(run_driver(driver, flags, top if name.startswith("slice") else None))
    cases = {name: digest(found, min(units)) for name, found in runs.items()}
    per_cell = (cases["3D"]["bytes"] - small_box["bytes"]) / (cases["3D"]["cells"] - small_box["cells"])
    return {"unit": min(units), "cases": cases, "bytes_per_cell_in_3d": per_cell}


def table(results: dict[str, Any]) -> list[str]:
    cases = results["cases"]
    usual, long = cases["slice"], cases["slice, --cfl 0.7"]
    rows = {
        "a step": [f"{case['step']:.0f}" for case in cases.values()],
        **{f"  {name}": [f"{case['parts'][name]:.0f}" for case in cases.values()] for name in STEP_TIMERS},
        "each of three runs": [" ".join(f"{step:.0f}" for step in case["repeats"]) for case in cases.values()],
        "solver iterations in a step": [f"{case['iterations_per_step']:.1f}" for case in cases.values()],
        "peak memory in MB": [f"{case['bytes'] / 1e6:.0f}" for case in cases.values()],
    }
    title = f"Work units ({1e6 * results['unit']:.0f} µs) per 20,000 cells"
    return [
        f"{title:<38}" + "".join(f"{name:>18}" for name in cases),
        *(f"  {name:<36}" + "".join(f"{cell:>18}" for cell in cells) for name, cells in rows.items()),
        f"  --cfl 0.7: {long['steps']} steps and the solver's set-ups take {long['all_steps']:,.0f} work units. "
        f"w moves by {long['w_min'] / usual['w_min'] - 1:+.1%} and {long['w_max'] / usual['w_max'] - 1:+.1%}, "
        f"and the top by {long['top'] - usual['top']:+.0f} m.",
        f"  Default output adds {usual['output_share']:.1%} to the slice's run; "
        f"{usual['picture_share']:.1%} is its picture.",
        f"  Each further cell in 3D takes {results['bytes_per_cell_in_3d']:.0f} bytes.",
    ]


if __name__ == "__main__":
    report(measure, table)
