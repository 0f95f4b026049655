"""The memory that each further cell takes, from short runs of the driver on a small and a large mesh."""

from typing import Any

from runs import run_driver
from tables import layout

SMALL_BOX, LARGE_BOX = "--dx 1000 --ny 20", "--dx 200 --ny 100"
# The flags of the small and of the large run. Long steps may need more Krylov vectors.
CASES = {
    "slice": ("--dx 1000 --tmax 20", "--dx 20 --dt 0.2 --tmax 4"),
    "3D, Δt = 2 s": (f"{SMALL_BOX} --tmax 20", f"{LARGE_BOX} --dt 2 --tmax 20"),
    "3D, Δt = 10 s": (f"{SMALL_BOX} --tmax 20", f"{LARGE_BOX} --dt 10 --tmax 100"),
}


def second_run(flags: str) -> dict[str, Any]:
    """The first run may compile kernels, and the compiler's memory must not count."""
    run_driver("bubble", f"{flags} --no-plot")
    return run_driver("bubble", f"{flags} --no-plot")


def compare(small_flags: str, large_flags: str) -> dict[str, float]:
    small, large = second_run(small_flags), second_run(large_flags)
    return {
        "cells": large["cells"],
        "bytes": large["bytes"],
        "bytes_per_further_cell": (large["bytes"] - small["bytes"]) / (large["cells"] - small["cells"]),
        # The mesh and the model are made before any timer runs.
        "set_up_seconds": large["wall"] - sum(large["timers"].values()) + large["timers"]["set-up"],
    }


def measure() -> dict[str, Any]:
    return {name: compare(*flags) for name, flags in CASES.items()}


def table(results: dict[str, Any]) -> list[str]:
    rows = [
        [
            name,
            f"{case['cells']:,}",
            f"{case['bytes'] / 1e6:.0f} MB",
            f"{case['bytes_per_further_cell'] / 1e3:.2f} kB",
            f"{case['set_up_seconds']:.1f} s",
        ]
        for name, case in results.items()
    ]
    return layout("Memory, on one rank", ["", "cells", "peak", "each further cell", "start and set-up"], rows)
