"""Two ranks that share a mesh, against the same two when each runs half as many columns alone. They take turns."""

import json
import sys
import time
from typing import Any

import numpy as np
from runs import bubble_model, launch, report

from parrecov.runtime.startup import MPI
from parrecov.runtime.timers import timers

# The shape, Δx, and the turns and steps in each
CASES = {"100 m": ((200, 100), 100, 60, 10), "50 m": ((400, 200), 50, 40, 5), "3D": ((100, 50, 50), 200, 12, 1)}


def time_turns(shape: tuple[int, ...], dx: float, turns: int, steps: int) -> dict[str, float]:
    """Collective. A turn lasts until the slower rank has finished."""
    world = MPI.COMM_WORLD
    models = bubble_model(shape, dx), bubble_model((shape[0] // 2, *shape[1:]), dx, comm=MPI.COMM_SELF)
    seconds = np.zeros((turns + 1, 2))
    for turn in range(turns + 1):
        if turn == 1:  # The first compiles the kernels.
            timers.seconds.clear()
        for index, model in enumerate(models):
            world.Barrier()
            start = time.perf_counter()
            for _ in range(steps):
                model.step(dx / 100)
            seconds[turn, index] = world.allreduce(time.perf_counter() - start, MPI.MAX) / steps
    (together, alone), halos = seconds[1:].mean(axis=0), world.allreduce(timers.seconds["halos"]) / (2 * turns * steps)
    return {"cells_per_rank": models[1].cell_count, "together": together, "alone": alone, "halos": halos}


def measure() -> dict[str, Any]:
    return json.loads(launch(__file__, "--as-rank", ranks=2)["printed"])


def table(results: dict[str, Any]) -> list[str]:
    return ["Two ranks    ms for a step  of that in halos  two halves alone  efficiency"] + [
        f"  {name:<10}{1e3 * case['together']:14.1f}{1e3 * case['halos']:18.1f}{1e3 * case['alone']:18.1f}"
        f"{case['alone'] / case['together']:12.0%}"
        for name, case in results.items()
    ]


if __name__ == "__main__":
    if "--as-rank" not in sys.argv:
        report(measure, table)
    else:
        timed = {name: time_turns(*case) for name, case in CASES.items()}
        print(json.dumps(timed) * (MPI.COMM_WORLD.rank == 0), end="")
