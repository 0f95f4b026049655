"""Two ranks that share a mesh, against the same two when each runs half as many columns alone. They take turns.

In a third turn the halves meet at a barrier in place of each exchange. That is the loss to the machine's noise alone.
"""

import contextlib
import json
import sys
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
from runs import bubble_model, launch, report

from parrecov.runtime.ranges import greatest
from parrecov.runtime.startup import MPI
from parrecov.runtime.timers import timers

# The shape, Δx, and the turns and steps in each
CASES = {"100 m": ((200, 100), 100, 60, 10), "50 m": ((400, 200), 50, 40, 5), "3D": ((100, 50, 50), 200, 12, 1)}


@contextlib.contextmanager
def barriers() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for module in "spaces.local", "solvers.schwarz", "transport.scheme":
            stack.enter_context(mock.patch(f"parrecov.{module}.exchange", lambda *_: MPI.COMM_WORLD.Barrier()))
        yield


def time_turns(shape: tuple[int, ...], dx: float, turns: int, steps: int) -> dict[str, float]:
    """Collective. A turn lasts until the slower rank has finished."""
    world = MPI.COMM_WORLD
    half = (shape[0] // 2, *shape[1:])
    models = {
        "together": bubble_model(shape, dx),
        "alone": bubble_model(half, dx, comm=MPI.COMM_SELF),
        "meeting": bubble_model(half, dx, comm=MPI.COMM_SELF),
    }

    def seconds_per_step(name: str) -> float:
        with barriers() if name == "meeting" else contextlib.nullcontext():
            world.Barrier()
            start = time.perf_counter()
            for _ in range(steps):
                models[name].step(dx / 100)
        return greatest(world, time.perf_counter() - start) / steps

    for name in models:  # compiles the kernels
        seconds_per_step(name)
    timers.seconds.clear()
    rounds = [{name: seconds_per_step(name) for name in models} for _ in range(turns)]
    means = {name: float(np.mean([seconds[name] for seconds in rounds])) for name in models}
    halos = world.allreduce(timers.seconds["halos"]) / (2 * turns * steps)
    return {"cells_per_rank": models["alone"].cell_count, **means, "halos": halos}


def measure() -> dict[str, Any]:
    return json.loads(launch(__file__, "--as-rank", ranks=2)["printed"])


def table(results: dict[str, Any]) -> list[str]:
    return ["Two ranks    ms for a step  of that in halos  two halves alone  efficiency  with bare barriers"] + [
        f"  {name:<10}{1e3 * case['together']:14.1f}{1e3 * case['halos']:18.1f}{1e3 * case['alone']:18.1f}"
        f"{case['alone'] / case['together']:12.0%}{case['alone'] / case['meeting']:20.0%}"
        for name, case in results.items()
    ]


if __name__ == "__main__":
    if "--as-rank" not in sys.argv:
        report(measure, table)
    else:
        timed = {name: time_turns(*case) for name, case in CASES.items()}
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(timed), end="")
