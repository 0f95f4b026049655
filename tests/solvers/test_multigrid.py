"""The problems of the vertical modes, against dense solves, and the iterations that they take."""

import numpy as np
import pytest
from helpers import ALONE, MESHES, WORLD, gather_rows
from hypothesis import given, strategies
from scipy import sparse

import parrecov as pr
from parrecov.dynamics.horizontal import OnSurface
from parrecov.mesh.halos import NO_TIES
from parrecov.solvers.aggregation import priorities
from parrecov.solvers.matrices import Ghosted
from parrecov.solvers.screened import Tolerance
from parrecov.solvers.shifted import Bounds, Shifted, Shifts
from parrecov.spaces.faces import by_facet, facet_difference
from parrecov.spaces.mass import side_mass_matrix

SHIFTS = np.logspace(-4, 3, 19)  # for cells of about 1 m
GRIDS = {
    "square": lambda comm: pr.box_mesh(17.0, 14.0, 1.0, 17, 14, 1, comm=comm),
    "narrow, with walls": lambda comm: pr.box_mesh(40.0, 21.0, 1.0, 6, 21, 1, walls=True, comm=comm),
    "two wide": lambda comm: pr.box_mesh(30.0, 2.0, 1.0, 30, 2, 1, walls="y", comm=comm),
}


def solved(mesh, precision, relative, shifts=SHIFTS):
    """The whole right side and solution, and the cycles of multigrid."""
    whole = np.random.default_rng(0).normal(size=(mesh.cells.total, len(shifts))).astype(precision)
    problems, out = OnSurface(mesh, precision), np.zeros((mesh.columns, len(shifts)))
    problems.prepare(Shifts(shifts, 0 * shifts))
    problems.solve(whole[mesh.cells.numbers[: mesh.columns]], out, Tolerance(0.0, relative))
    return whole, gather_rows(mesh, mesh.cells, out), problems._solver._far.ksp.getIterationNumber()


@pytest.mark.mpi
@pytest.mark.parametrize(("precision", "relative"), [(np.float32, 1e-4), (np.float64, 1e-9)])
@pytest.mark.parametrize("name", GRIDS)
def test_on_a_grid_the_residual_of_the_true_problem_meets_the_tolerance(name, precision, relative):
    b, p, _ = solved(GRIDS[name](WORLD), precision, relative)
    mesh = GRIDS[name](ALONE)
    inside = ~by_facet(mesh, mesh.walls)
    difference, mass = facet_difference(mesh).toarray()[inside], side_mass_matrix(mesh).toarray()[inside][:, inside]
    residual = b - SHIFTS * p - difference.T @ np.linalg.solve(mass, difference @ p) / mesh.geometry.area[0]
    assert 1e-4 * relative < np.linalg.norm(residual) / np.linalg.norm(b) < relative


@pytest.mark.mpi
@pytest.mark.parametrize(
    "make",
    [
        GRIDS["square"],
        lambda comm: pr.gmsh_mesh(MESHES / "square-40.msh", 1.0, 1, comm=comm),
        lambda comm: pr.sphere_mesh(4.0, 6, comm=comm),
    ],
    ids=["box", "gmsh", "sphere"],
)
def test_a_rough_solve_is_the_same_on_any_partition(make):
    (_, together, cycles), (_, alone, cycles_alone) = (solved(make(comm), np.float64, 1e-3) for comm in (WORLD, ALONE))
    assert 0 < cycles == cycles_alone < 8
    np.testing.assert_allclose(together, alone, rtol=0, atol=1e-7 * np.abs(alone).max())


@pytest.mark.parametrize("kind", ["box", "narrow box", "sphere"])
def test_the_cycles_do_not_grow_with_the_mesh_or_the_reach(kind):
    def mesh(n):
        if kind == "sphere":
            return pr.sphere_mesh(n / 4, n // 3, comm=ALONE)
        return pr.box_mesh(n, n * (10 if kind == "narrow box" else 1), 1.0, n, n, 1, comm=ALONE)

    cycles = [solved(mesh(n), np.float64, 1e-6, np.full(4, (6 / n) ** 2 / 10))[2] for n in (24, 96)]
    assert max(cycles) <= min(cycles[0] + 2, 10)


@given(strategies.integers(0, 2**31))
def test_no_two_points_have_one_priority(first):
    ranks = priorities(first + np.arange(3000))
    assert len(np.unique(ranks)) == 3000 and ranks.min() > 0


@given(strategies.integers(0, 2**31), strategies.integers(1, 14))
def test_rows_that_share_a_stencil_give_the_product_of_the_dense_matrix(seed, bands):
    """Banded matrices, in which a few rows differ in a weight, an entry or their departure, or are empty."""
    random, size, shifts = np.random.default_rng(seed), 40, Shifts(np.arange(1.0, 6), np.linspace(-1, 1, 5))
    K, N = (sum(random.normal() * np.eye(size, k=k - 2) for k in range(bands)) for _ in range(2))
    departures, (a, b, c, d) = np.zeros(size), random.integers(size, size=4)
    K[a] *= 1 + 1e-9
    N[b, 0], departures[c], K[d], N[d] = 1.0, 0.3, 0, 0
    rows = Ghosted([sparse.csr_matrix(K), sparse.csr_matrix(N)], size, NO_TIES)
    matrices = Shifted(ALONE, rows, Bounds(np.ones(size), np.ones(size), np.ones((2, 1))), departures)
    matrices.shift(shifts)
    x, out = random.normal(size=(size, 5)), np.zeros((size, 5))
    matrices.multiply(matrices.load(x), out)
    exact = K @ x + (shifts.fixed + departures[:, None] * shifts.varying) * (N @ x)
    np.testing.assert_allclose(out, exact, rtol=0, atol=1e-12)
