"""Seconds from the command to the end of the bubble's first step, with and without compiled kernels in the cache."""

import tempfile
from typing import Any

from runs import DRIVERS, launch, report

IMPORTS = "import time, h5py, numba, scipy.linalg, scipy.sparse, mpi4py.MPI, petsc4py.PETSc; print(time.time())"
# The driver as it is, with a note of the time after each step
FIRST_STEP = """
import runpy, sys, time, parrecov as pr
step = pr.CompressibleEuler.step
pr.CompressibleEuler.step = lambda *arguments: (step(*arguments), print("stepped at", time.time()))
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


def to_first_step(cache: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        flags = "--tmax", 1, "--no-plot", "--output", folder
        job = launch("-c", FIRST_STEP, DRIVERS / "bubble.py", *flags, NUMBA_CACHE_DIR=cache)
    _, _, rest = job["printed"].partition("stepped at")
    stepped_at, *_others = rest.split()
    return float(stepped_at) - job["began"]


def measure() -> dict[str, Any]:
    times: dict[str, list[float]] = {"cold": [], "warm": [], "imports": []}
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            times["cold"].append(to_first_step(cache))
            times["warm"].append(to_first_step(cache))
        job = launch("-c", IMPORTS)
        times["imports"].append(float(job["printed"]) - job["began"])
    return {name: min(seconds) for name, seconds in times.items()}


def table(results: dict[str, Any]) -> list[str]:
    return [
        f"To the end of the first step: {results['warm']:.1f} s with a warm cache, and {results['cold']:.1f} s with a "
        f"cold one. Importing the dependencies and starting MPI takes {results['imports']:.1f} s."
    ]


if __name__ == "__main__":
    report(measure, table)
