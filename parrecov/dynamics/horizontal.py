"""The problem of each vertical mode on the base mesh: (Dᵀ M⁻¹ D + s) p = b, with each side over √area.

D takes differences across facets, and M is the velocity's mass matrix. Along a uniform line of cells, M is its lumped
form times 1 - g/6, with g minus the second difference. So on a grid, with N the product of those factors,
Dᵀ M⁻¹ D = N⁻¹K for a sparse and symmetric K. On other meshes N is 1, and K has a sparse stand-in for M⁻¹.
Vectors are (columns, modes), and the modes come in the order of their shifts s.
"""

import functools
import itertools
import math
import operator
from typing import Any

import numpy as np
from scipy import sparse

from ..mesh.mesh import Mesh, once_per_mesh
from ..runtime.ranges import greatest
from ..solvers.aggregation import priorities
from ..solvers.cholesky import Scaling
from ..solvers.matrices import on_points, row_sizes
from ..solvers.multigrid import Grid
from ..solvers.schwarz import Schwarz
from ..solvers.screened import Screened, Tolerance
from ..solvers.shifted import Bounds, Shifts
from ..spaces.faces import by_facet, facet_difference
from ..spaces.mass import lumped_mass, nearly_inverse_side_mass
from ..spaces.slopes import cell_squeeze


@once_per_mesh
def steepness(mesh: Mesh) -> float:
    """√(1/Δx² + 1/Δy²), where that is largest. Collective."""
    diagonal = facet_difference(mesh).power(2).T @ (1 / lumped_mass(mesh)[0]) / mesh.geometry.area  # of the Laplacian
    return math.sqrt(greatest(mesh.comm, diagonal[: mesh.columns].max()) / 2)


class _Problems:
    """K and N on the local columns. Collective."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        difference, identity = facet_difference(mesh), sparse.identity(len(mesh.cells))
        scaled_difference = difference @ sparse.diags(mesh.geometry.area**-0.5)
        self._gradient = sparse.diags(lumped_mass(mesh)[0] ** -0.5) @ scaled_difference
        self._laplacian = self._gradient.T @ self._gradient
        self._departures = cell_squeeze(mesh)[: mesh.columns] ** -2 - 1  # Squeezed layers are stiffer.
        if not mesh.grid:
            self._K, self._N = scaled_difference.T @ nearly_inverse_side_mass(mesh) @ scaled_difference, identity
        else:
            facet_axis = by_facet(mesh, np.indices(mesh.walls.shape)[1] // 2)
            self._axes = [facet_axis == axis for axis in range(mesh.dimension)]
            factors = [identity - difference[along].T @ difference[along] / 6 for along in self._axes]
            others = factors[::-1] if mesh.dimension == 2 else [identity]
            gradients = [self._gradient[along] for along in self._axes]
            K: Any = sum(gradient.T @ gradient @ other for gradient, other in zip(gradients, others, strict=True))
            self._K, self._N = (K + K.T) / 2, functools.reduce(operator.matmul, factors)


class AlongLine(_Problems):
    """In a slice, where the factors of each problem have no fill. Right sides have that `precision`."""

    def __init__(self, mesh: Mesh, precision: Any) -> None:
        super().__init__(mesh)
        self._precision = precision
        self._overlap: int | None = None  # of the subdomains, in columns

    def prepare(self, shifts: Shifts) -> None:
        mesh = self._mesh
        reach = steepness(mesh) / math.sqrt(shifts.fixed.min())  # in columns, over which a solution falls by e
        overlap = min(2 ** math.ceil(math.log2(12 + 16 * reach)), 1024) if mesh.comm.size > 1 else 0
        if overlap != self._overlap:
            self._solver, self._overlap = (
                Schwarz(mesh, mesh.cells, self._K, self._N, overlap, given=self._precision),
                overlap,
            )
            ones = np.ones(mesh.columns)
            self._unscaled = Scaling(self._solver.extend(ones), ones, np.ones(mesh.layers))
        departures = self._solver.extend(self._departures) if mesh.has_terrain else np.zeros(1)
        self._solver.factorise(shifts.fixed + np.outer(departures, shifts.varying))

    def solve(self, b: np.ndarray, out: np.ndarray, tolerance: Tolerance | None) -> None:
        """It meets any `tolerance`, but for what the overlap cuts off."""
        self._solver.solve(self._unscaled, b, out)
        self._solver.multiply_solution(out)


class OnSurface(_Problems):
    """On a base mesh of two dimensions, by iterations in that `precision`."""

    def __init__(self, mesh: Mesh, precision: Any) -> None:
        super().__init__(mesh)
        K, N, laplacian = (on_points(mesh, mesh.cells, matrix) for matrix in (self._K, self._N, self._laplacian))
        area = mesh.geometry.area[: mesh.columns]
        grid = Grid(K, N, laplacian, priorities(mesh.cells.numbers[: mesh.columns]), np.sqrt(area), self._departures)
        self._solver = Screened(mesh.comm, grid, self._bounds(), precision, "si_modes_")

    def _bounds(self) -> Bounds:
        mesh, ones = self._mesh, np.ones(self._mesh.columns)
        if not mesh.grid:  # Gershgorin's
            row_sums = row_sizes(self._K)[: mesh.columns]
            return Bounds(np.maximum(row_sums, 1e-30), ones, np.array([[0.0, 1.0], [1.0, 1.0]]))
        # A wave has a g for x and another, h, for y, each from 0 to 4. Its eigenvalues of K and N are linear in each.
        is_owned = np.zeros(len(mesh.facets), bool)
        is_owned[mesh.facets.owned] = True
        per_dx2, per_dy2 = (
            greatest(mesh.comm, (self._gradient[along & is_owned].data ** 2).max(initial=1e-30)) for along in self._axes
        )
        g, h = np.array(list(itertools.product([0, 4], repeat=2))).T
        of_K, of_N = per_dx2 * g * (1 - h / 6) + per_dy2 * h * (1 - g / 6), (1 - g / 6) * (1 - h / 6)
        return Bounds(of_K.max() * ones, ones, np.array([of_K / of_K.max(), of_N]))

    def prepare(self, shifts: Shifts) -> None:
        self._solver.prepare(shifts)

    def solve(self, b: np.ndarray, out: np.ndarray, tolerance: Tolerance | None) -> None:
        self._solver.solve(b, out, tolerance)
