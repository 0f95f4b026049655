"""Whether the Cholesky factors pay: each use of them, beside the iterations that could take its place."""

import timeit
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from tables import layout, with_quartiles
from turns import ratio, take_turns

import parrecov as pr
from parrecov.dynamics.horizontal import AlongLine, OnSurface
from parrecov.solvers.cholesky import Scaling
from parrecov.solvers.matrices import Ghosted, on_points
from parrecov.solvers.schwarz import Schwarz
from parrecov.solvers.screened import Tolerance
from parrecov.solvers.shifted import Bounds, Shifted, Shifts
from parrecov.spaces.mass import side_mass_matrix

Pair = tuple[Callable[[], Any], Callable[[], Any]]  # by factors, and by iterations


def mass() -> Pair:
    """The velocity's mass matrix on 100 × 100 × 50 cells. Eight of Chebyshev's iterations leave 5e-5."""
    mesh = pr.box_mesh(100.0, 100.0, 50.0, 100, 100, 50)
    matrix, identity = side_mass_matrix(mesh), sparse.identity(len(mesh.facets))
    b, out = np.random.default_rng(0).random((2, len(mesh.facets), mesh.layers))
    ones, zeros = np.ones(len(b)), np.zeros(mesh.layers)
    factors = Schwarz(mesh, mesh.facets, matrix, identity, 0, np.float32)
    factors.factorise(np.zeros((1, 1)))
    rows = Ghosted.of(mesh.comm, *(on_points(mesh, mesh.facets, part) for part in (matrix, identity)))
    bounds = Bounds(matrix.diagonal(), ones, np.array([[0.5, 1.5], [1, 1]]))
    iteration = Shifted(mesh.comm, rows, bounds, 0 * ones, np.float32)
    iteration.shift(Shifts(zeros, zeros))
    plan = iteration.plan(iteration.lowest, np.full(mesh.layers, 8))
    return lambda: factors.solve(Scaling(ones, ones, zeros + 1), b, out), lambda: iteration.iterate(plan, b)


def modes() -> Pair:
    """The vertical modes of a slice of 200 × 100 cells at an acoustic Courant number of 3.5, to 1e-4."""
    line = AlongLine(pr.slice_mesh(200.0, 100.0, 200, 100), np.float32)
    surface = OnSurface(pr.box_mesh(200.0, 1.0, 100.0, 200, 1, 100), np.float32)
    g = 4 * np.sin(np.pi * np.arange(100) / 200) ** 2
    for problems in line, surface:
        problems.prepare(Shifts((2 / 3.5) ** 2 + g / (1 - g / 6), 0 * g))
    b, out = np.random.default_rng(0).random((200, 100), np.float32), np.zeros((200, 100))
    return lambda: line.solve(b, out, None), lambda: surface.solve(b, out, Tolerance(0.0, 1e-4))


def measure(rounds: int) -> dict[str, Any]:
    results = {}
    for name, pair in {"the mass matrix in 3D": mass(), "the modes of a slice": modes()}.items():
        turns = {index: lambda solve=solve: timeit.timeit(solve, number=5) for index, solve in enumerate(pair)}
        take_turns(turns, 1)  # compiles the kernels
        by_factors, by_iterations = take_turns(turns, rounds).values()
        results[name] = ratio(by_iterations, by_factors)
    return results


def table(results: dict[str, Any]) -> list[str]:
    rows = [[name, with_quartiles(cost)] for name, cost in results.items()]
    return layout("Iterations in place of Cholesky factors", ["", "times as long"], rows)
