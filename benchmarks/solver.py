"""How the solver's work changes with the ranks, the mesh and the step. Counts may be taken on shared cores.

Work is the multiply-adds of the kernels within the KSP, for each cell of the busiest rank.
"""

import collections
import json
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from runs import driver, launch
from tables import layout, with_quartiles
from turns import ratio, take_turns

import parrecov as pr
from parrecov.dynamics import linear_solver
from parrecov.kernels.kernel import Kernel
from parrecov.runtime.launcher import CROWDED
from parrecov.runtime.startup import MPI
from parrecov.runtime.timers import timers
from parrecov.solvers import krylov, multigrid

LAYERS, STEPS = 12, 5
SOUND_SPEED = 347.0  # m/s, at the ground


class Case(NamedTuple):
    columns: int  # along each axis
    width: float = 20e3  # m
    dt: float = 20.0  # s
    ranks: int = 1


SIDES = 48, 96, 192, 384
CASES = {
    **{f"96², on {ranks} ranks": Case(96, ranks=ranks) for ranks in (1, 4, 16)},
    **{f"{side}², a wider box": Case(side, width=20e3 * side / 96) for side in SIDES},
    **{f"{side}², finer cells": Case(side, dt=20 * 96 / side) for side in SIDES},
}


def _sparse_work(matrices: Any, stretches: np.ndarray, lanes: int) -> float:
    """A stretch weighs K and N once, and each row then takes one product for each entry."""
    stencils = matrices.stencils
    entries = np.diff(stencils.starts) * len(stencils.K) / stencils.starts[-1]
    return lanes * (entries * (1.0 + np.diff(stencils.firsts)))[stretches].sum()


def _substitution_work(pattern: Any, *others: Any) -> float:
    *_, first_needed, x, out = others
    backward = len(pattern.columns) - pattern.starts[first_needed] + len(x) - first_needed
    return out.shape[1] * (len(pattern.columns) + len(x) + backward)


# By kernel, from its arguments. Any other takes about four for each value that it writes.
WORK: dict[str, Callable[..., float]] = {
    "shifted._iterate": lambda matrices, rows, lanes, *_: _sparse_work(matrices, rows, lanes),
    "shifted._multiply": lambda matrices, rows, x, out: _sparse_work(matrices, rows, out.shape[1]),
    "shifted._finish": lambda matrices, rows, middle, b, x, out: _sparse_work(matrices, rows, out.shape[1]),
    "shifted._begin": lambda matrices, step, b, *_: 2 * b.size,
    "sparse.multiply": lambda matrix, q, out: len(matrix.weights) * out.shape[1],
    "products._multiply": lambda *arguments: arguments[-1].size * arguments[-1].shape[1],
    "cholesky.substitute": _substitution_work,
    "arrays._add_squares": lambda x, sums: x.size,
}


def _usual_work(*arguments: Any) -> float:
    out = arguments[-1]
    return 4 * (sum(part.size for part in out) if isinstance(out, tuple) else out.size)


def bubble(case: Case) -> Any:
    mesh = pr.box_mesh(case.width, case.width, 10e3, case.columns, case.columns, LAYERS)
    model, warm_bubble = pr.CompressibleEuler(mesh, pr.Isentropic()), driver("bubble").warm_bubble
    model.perturb_theta(lambda x, y, z: warm_bubble(x - case.width / 2, y - case.width / 2, z))
    model.step(case.dt)
    return model


def count(case: Case) -> dict[str, float]:
    """In a step: the solves, the KSP's iterations, those of multigrid, and the work for each cell. Collective."""
    model, call, run_ksp = bubble(case), Kernel.__call__, linear_solver.LinearSolver._run_ksp
    totals: dict[str, float] = collections.defaultdict(float)

    def counted_call(kernel: Kernel, *arguments: Any) -> Any:
        name = f"{kernel.function.__module__.rpartition('.')[2]}.{kernel.function.__name__}"
        totals["work"] += float(WORK.get(name, _usual_work)(*arguments)) / (model.mesh.columns * LAYERS)
        return call(kernel, *arguments)

    def counted_solve(*arguments: Any) -> None:
        totals["solves"] += 1
        with mock.patch.object(Kernel, "__call__", counted_call):
            run_ksp(*arguments)

    def counted_cycles(*arguments: Any) -> None:
        totals["cycles"] += krylov.solve(*arguments)

    with (
        mock.patch.object(linear_solver.LinearSolver, "_run_ksp", counted_solve),
        mock.patch.object(multigrid, "solve", counted_cycles),
    ):
        for _ in range(STEPS):
            model.step(case.dt)
            totals["iterations"] += model.diagnostics()["solver_iterations"]
    names = "solves", "iterations", "cycles", "work"
    return {name: model.comm.allreduce(totals[name], MPI.MAX) / STEPS for name in names}


def _timed_solves(case: Case) -> Callable[[], float]:
    """A turn, which gives the seconds of one solve, with its share of the residuals that needed none."""
    model = bubble(case)

    def turn() -> float:
        before = timers.seconds["solve"]
        model.step(case.dt)
        return float((timers.seconds["solve"] - before) / model.diagnostics()["solver_iterations"])

    return turn


def measure(rounds: int) -> dict[str, Any]:
    yielding = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", **CROWDED}
    counts = {
        name: json.loads(launch(__file__, json.dumps(case), ranks=case.ranks, **yielding)["printed"])
        for name, case in CASES.items()
    }
    steps = {courant: Case(96, dt=courant * 20e3 / 96 / SOUND_SPEED) for courant in (3, 10, 30)}
    seconds = take_turns({courant: _timed_solves(case) for courant, case in steps.items()}, rounds)
    return {"counts": counts, "by_courant": {courant: ratio(seconds[courant], seconds[3]) for courant in steps}}


def table(results: dict[str, Any]) -> list[str]:
    rows = [
        [name, *(f"{case[key]:.1f}" for key in ("solves", "iterations", "cycles")), f"{case['work']:.0f}"]
        for name, case in results["counts"].items()
    ]
    courant = math.floor(SOUND_SPEED * Case(96).dt * 96 / Case(96).width)
    title = f"The solver in a step, on {LAYERS} layers at an acoustic Courant number of {courant}"
    lines = layout(title, ["columns", "solves", "iterations", "multigrid cycles", "work for each cell"], rows)
    rows = [[str(courant), with_quartiles(cost)] for courant, cost in results["by_courant"].items()]
    return lines + layout("The time of a solve on 96² columns", ["acoustic Courant number", "over that at 3"], rows)


if __name__ == "__main__":
    counted = count(Case(*json.loads(sys.argv[1])))
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(counted), end="")
