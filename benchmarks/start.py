"""Seconds from the command to the end of the bubble's first step, with and without compiled kernels in the cache."""

import tempfile
from typing import Any

from runs import DRIVERS, launch
from tables import layout, with_quartiles
from turns import spread

MOST_ROUNDS = 3  # since each compiles the kernels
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


def measure(rounds: int) -> dict[str, Any]:
    cold, warm, imports = [], [], []
    for _ in range(min(rounds, MOST_ROUNDS)):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(to_first_step(cache))
            warm.append(to_first_step(cache))
        job = launch("-c", IMPORTS)
        imports.append(float(job["printed"]) - job["began"])
    return {"cold cache": spread(cold), "warm cache": spread(warm), "only the dependencies and MPI": spread(imports)}


def table(results: dict[str, Any]) -> list[str]:
    rows = [[name, with_quartiles(seconds)] for name, seconds in results.items()]
    return layout("From the command to the end of the first step", ["", "seconds"], rows)
