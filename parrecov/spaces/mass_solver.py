"""The inverse of the velocity's mass matrix."""

from typing import Any

import numpy as np
from scipy import sparse

from ..mesh.mesh import Mesh, once_per_mesh
from ..runtime.startup import PETSc
from ..solvers.cholesky import Scaling
from ..solvers.explicit import Explicit
from ..solvers.krylov import has_users_method, is_direct, krylov_solver, shell_matrix, solve, use_preconditioner
from ..solvers.schwarz import Schwarz
from ..solvers.tridiagonal import Tridiagonal
from .faces import Scale, by_facet, owned_faces, owned_walls
from .local import LocalArray, refresh
from .mass import Mass, column_mass, nearly_inverse_side_mass, side_mass_matrix
from .slopes import cell_squeeze

# On rectangles M⁻¹ falls by a factor of 3.7 from each face to the next. On other cells its factors are not exact.
_OVERLAP_ON_GRIDS, _OVERLAP = 12, 4


@once_per_mesh
def _side_solver(mesh: Mesh, closed: bool, precision: Any) -> Schwarz:
    matrix = side_mass_matrix(mesh)
    if closed:  # A wall's row keeps only its diagonal.
        on_wall = by_facet(mesh, mesh.walls)
        inside = sparse.diags(np.where(on_wall, 0.0, 1.0))
        matrix = inside @ matrix @ inside + sparse.diags(np.where(on_wall, matrix.diagonal(), 0.0))
    solver = Schwarz(
        mesh,
        mesh.facets,
        matrix,
        sparse.identity(len(mesh.facets)),
        _OVERLAP_ON_GRIDS if mesh.grid else _OVERLAP,
        precision,
    )
    solver.factorise(np.zeros((1, 1)))
    return solver


class MassInverse:
    """Nearly the inverse of `mass` with its `rows` and `columns` scaled. It leaves out the slopes. Collective.

    If it `is_sparse`, it is `nearly_inverse_side_mass` on the sides.
    """

    def __init__(self, mass: Mass, rows: Scale, columns: Scale, precision: Any, *, is_sparse: bool = False) -> None:
        self._mesh = mesh = mass.mesh
        self._closed, self._rows, self._columns = mass.closed, rows, columns
        self._sides = (
            Explicit(mesh, mesh.facets, nearly_inverse_side_mass(mesh), precision)
            if is_sparse
            else _side_solver(mesh, mass.closed, precision)
        )
        layers = mesh.depths / (rows.layers * columns.layers)
        self._scaling = Scaling(self._sides.extend(1 / rows.facets), 1 / columns.facets, layers)
        self._by_cell = mesh.geometry.area[: mesh.columns]
        if mass.is_sloping:
            self._by_cell = self._by_cell / cell_squeeze(mesh)[: mesh.columns] ** 2
        self.resist(0.0)

    def resist(self, extra: np.ndarray | float) -> None:
        """Add `extra` to the diagonal of the matrix along each column, in place of what was added before."""
        bands, rows, columns = column_mass(self._mesh.w_thickness), self._rows, self._columns
        below, diagonal, above = bands
        diagonal += extra
        if self._closed:  # Floor and lid are cut off from their neighbours.
            below[[1, -1]] = above[[0, -2]] = 0
        self.bands = bands
        scaled = bands * rows.levels * [np.roll(columns.levels, shift) for shift in (1, 0, -1)]
        self._scaled, self._scales = scaled, self._by_cell / (rows.cells * columns.cells)
        self._levels = Tridiagonal(scaled, self._scales)

    def resist_by_column(self, extra: np.ndarray) -> None:
        """The same for an `extra` (owned columns, levels) that differs between them. `bands` stay as they were."""
        bands = np.empty((3, *extra.shape))
        bands[0], bands[2] = self._scaled[0], self._scaled[2]
        _, diagonal, _ = column_mass(self._mesh.w_thickness)
        np.multiply(diagonal + extra, self._rows.levels * self._columns.levels, out=bands[1])
        self._levels = Tridiagonal(bands, self._scales)

    def __call__(self, right_side: np.ndarray, out: np.ndarray) -> None:
        """Both are flat arrays of owned values."""
        given, result = owned_faces(self._mesh, right_side), owned_faces(self._mesh, out)
        self._sides.solve(self._scaling, given.sides, result.sides)
        self._levels.solve(given.levels, result.levels)


class MassSolver:
    """A KSP for `mass`. It iterates only where the preconditioner is not direct. Collective."""

    def __init__(self, mass: Mass, prefix: str, rtol: float, precision: Any = np.float64) -> None:
        mesh, v = mass.mesh, LocalArray(mass.mesh, "velocity")

        def multiply(x: np.ndarray, out: np.ndarray) -> None:
            v.owned[:] = x
            refresh(v)
            out[:] = mass.times(v)

        matrix = shell_matrix(mesh.comm, len(v.owned), len(v.owned), multiply)
        self.ksp = krylov_solver((matrix, matrix), prefix, rtol, {"ksp_type": "cg", "pc_type": "none"})
        use_preconditioner(self.ksp, MassInverse(mass, Scale.ones(mesh), Scale.ones(mesh), precision))
        zero_rows = owned_walls(mesh) if mass.closed else np.zeros(0, int)
        if not has_users_method(prefix) and is_direct(self.ksp, zero_rows):
            self.ksp.setType("preonly")
        self._vectors = [PETSc.Vec().createWithArray(v.owned, comm=mesh.comm) for _ in range(2)]

    def solve(self, right_side: np.ndarray, out: np.ndarray) -> None:
        """Both are flat arrays of owned values."""
        vectors: list[Any] = self._vectors
        for vector, array in zip(vectors, (right_side, out), strict=True):
            vector.placeArray(array)
        try:
            solve(self.ksp, *vectors)
        finally:
            for vector in vectors:
                vector.resetArray()
