"""Messages, bytes and reductions for each rank and step, as ranks and mesh grow together. Ranks may share cores.

PETSc's own counters give its messages and reductions, and the communicator counts the rest.
"""

import ctypes
import json
import math
import sys
from typing import Any

import numpy as np
from runs import driver, launch

import parrecov as pr
from parrecov.mesh import halos
from parrecov.runtime.launcher import CROWDED
from parrecov.runtime.startup import MPI, PETSc

RANKS = 1, 2, 4, 8, 16, 32
STEPS = 4
DX = 200.0  # m
TILES = {"slice": (40, 25), "3D": (20, 20, 25), "3D, long steps": (20, 20, 25)}  # each rank's cells
DT = {"slice": 2.0, "3D": 2.0, "3D, long steps": 10.0}  # s


class Counting(MPI.Intracomm):
    """A communicator that counts what this rank sends."""

    messages = bytes = reductions = 0

    def Isend(self, message: Any, *arguments: Any) -> Any:
        _, count, datatype = message
        Counting.messages += 1
        Counting.bytes += count * datatype.size
        return super().Isend(message, *arguments)

    def __getattribute__(self, name: str) -> Any:
        if name.lower() in ("allreduce", "allgather", "bcast", "barrier"):
            Counting.reductions += 1
        return super().__getattribute__(name)


def totals() -> np.ndarray:
    """This rank's messages, bytes and reductions so far."""
    library = ctypes.CDLL(PETSc.__file__)
    names = "isend_ct", "isend_len", "allreduce_ct"
    counts = [ctypes.c_double.in_dll(library, f"petsc_{name}").value for name in names]
    return np.add(counts, [Counting.messages, Counting.bytes, Counting.reductions])


def count(tile: tuple[int, ...], dt: float) -> dict[str, float]:
    """For the busiest rank, with a bubble on each rank's `tile`. A step includes its diagnostics. Collective."""
    comm = MPI.COMM_WORLD
    warm_bubble = driver("bubble").warm_bubble
    shape = np.multiply(tile, [*MPI.Compute_dims(comm.size, len(tile) - 1), 1]).tolist()
    make_mesh: Any = pr.slice_mesh if len(tile) == 2 else pr.box_mesh
    model = pr.CompressibleEuler(make_mesh(*(DX * n for n in shape), *shape), pr.Isentropic())

    def perturbation(*position: np.ndarray) -> np.ndarray:
        *horizontal, z = position
        offsets = [1.5 * (x % (DX * n) - 0.4 * DX * n) for x, n in zip(horizontal, tile, strict=False)]
        if len(offsets) == 1:
            return warm_bubble(*offsets, 0, z)
        return warm_bubble(*offsets, z)

    model.perturb_theta(perturbation)
    model.step(dt)  # makes the halos, for which PETSc wants a plain communicator
    model.comm = model.mesh.comm = Counting(comm)
    rows = []
    for _ in range(STEPS):
        before = totals()
        model.step(dt)
        iterations = model.diagnostics()["solver_iterations"]
        rows.append([*(totals() - before), iterations])
    busiest = np.max(comm.allgather(np.mean(rows, axis=0)), axis=0).tolist()
    # The balance of work on the bubble's own meshes, whose columns do not divide evenly
    mesh = make_mesh(*[1.0] * len(tile), *((200, 1) if len(tile) == 2 else (100, 100, 1)))

    def most_over_mean(own: int) -> float:
        by_rank = comm.allgather(own)
        return max(by_rank) / np.mean(by_rank)

    owned = most_over_mean(mesh.columns)
    held = most_over_mean(len(mesh.cells))
    names = "messages", "bytes", "reductions", "iterations"
    return {"ranks": comm.size, **dict(zip(names, busiest, strict=True)), "owned": owned, "held": held}


def measure(ranks: tuple[int, ...] = RANKS) -> dict[str, Any]:
    yielding = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", **CROWDED}
    jobs = [json.loads(launch(__file__, "--as-rank", ranks=size, **yielding)["printed"]) for size in ranks]
    return {
        name: {"cells_per_rank": math.prod(tile), "jobs": [job[name] for job in jobs]} for name, tile in TILES.items()
    }


def table(results: dict[str, Any]) -> list[str]:
    lines = []
    for name, case in results.items():
        title = f"Traffic, {' × '.join(map(str, TILES[name]))} cells on each rank, {DT[name]:g} s"
        lines.append(f"{title:<48}ranks  messages       kB  reductions  iterations  most over mean: owned, held")
        lines += [
            f"{job['ranks']:53}{job['messages']:10.0f}{job['bytes'] / 1e3:9.0f}{job['reductions']:12.0f}"
            f"{job['iterations']:12.1f}{job['owned']:23.2f}{job['held']:6.2f}"
            for job in case["jobs"]
        ]
    return lines


if __name__ == "__main__":
    if "--as-rank" not in sys.argv:
        print(*table(measure()), sep="\n")
    else:
        halos.private_copy = lambda comm: Counting(comm)
        counted = {name: count(tile, DT[name]) for name, tile in TILES.items()}
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(counted), end="")
