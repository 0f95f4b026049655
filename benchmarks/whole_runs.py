"""The bubble's whole run as a user starts it: what long steps save and change, and what the output adds."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from runs import run_driver
from tables import layout, with_quartiles
from turns import ratio, spread, take_turns

from parrecov.pictures.sections import nearest_snapshot, read_section

FLAGS = {"default": "", "--cfl 0.7": "--cfl 0.7"}
MOST_ROUNDS = 4
OUTPUT_TIMERS = "diagnostics", "output", "checkpoints", "pictures"


def top(folder: Path) -> dict[str, Any]:
    """The greatest height in m of θ′ = 0.5 K at the end."""
    section = read_section(nearest_snapshot(folder, 1e9), "theta_prime")
    warmest = section.values.max(axis=1)
    z = 1e3 * section.up[:, 0]
    k = np.flatnonzero(warmest >= 0.5)[-1]
    return {"top": float(np.interp(0.5, warmest[[k + 1, k]], z[[k + 1, k]]))}


def output_share(run: dict[str, Any]) -> float:
    return sum(run["timers"].get(name, 0) for name in OUTPUT_TIMERS) / run["wall"]


def measure(rounds: int) -> dict[str, Any]:
    run_driver("bubble", "--dx 1000 --tmax 20 --cfl 0.7 --no-plot")  # compiles the kernels
    contenders = {name: functools.partial(run_driver, "bubble", flags, top) for name, flags in FLAGS.items()}
    runs = take_turns(contenders, min(rounds, MOST_ROUNDS))
    seconds = {name: [run["wall"] for run in repeats] for name, repeats in runs.items()}
    return {
        name: {
            "seconds": spread(seconds[name]),
            "over_default": ratio(seconds[name], seconds["default"]),
            "output_share": spread(map(output_share, repeats)),
            **{key: repeats[0][key] for key in ("steps", "w_min", "w_max", "top")},
        }
        for name, repeats in runs.items()
    }


def table(results: dict[str, Any]) -> list[str]:
    heads = "", "steps", "seconds", "over the default", "in output", "w in m/s", "the bubble's top"
    rows = [
        [
            name,
            str(run["steps"]),
            with_quartiles(run["seconds"]),
            with_quartiles(run["over_default"]),
            f"{run['output_share']['median']:.0%}",
            f"{run['w_min']:.2f} to {run['w_max']:.2f}",
            f"{run['top']:.0f} m",
        ]
        for name, run in results.items()
    ]
    return layout("The whole run of the 200 × 100 bubble, with its start and its output", heads, rows)
