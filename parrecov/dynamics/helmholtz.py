"""The Helmholtz problem that is left for the pressure when the velocity is eliminated.

On level ground it separates: each vertical mode obeys an equation of its own on the base mesh. Solving
those is as quick for thin cells as for square ones. Over terrain the modes are those of a mean column.
"""

import math
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..air.thermodynamics import C_P, cell_mean
from ..kernels.arrays import multiply_rows, norm
from ..kernels.products import Panels
from ..solvers.matrices import assemble
from ..solvers.screened import Tolerance
from ..solvers.shifted import Shifts
from ..spaces.faces import facet_difference
from ..spaces.mass import lumped_mass
from ..spaces.slopes import cell_squeeze
from ..spaces.space import function_space
from .columns import Columns
from .horizontal import AlongLine, OnSurface, steepness
from .linearisation import Linearisation, Reference


def _real_modes(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvalues, eigenvectors and their inverse, for a matrix that is nearly symmetric."""
    values, vectors = linalg.eig(matrix)
    vectors = np.where(values.imag < 0, vectors.imag, vectors.real)  # Two close eigenvalues may turn into a pair.
    order = np.argsort(values.real)
    values, vectors = values[order], vectors[:, order]
    return values.real, vectors, linalg.inv(vectors)


def _sound_speed_squared(reference: Reference) -> np.ndarray:
    """In each layer of the mean column. Aloft in a shell it counts for less, as sound crosses fewer cells."""
    mesh, loaded, stiffness = reference.mesh, reference.loaded_theta, reference.stiffness
    return C_P * cell_mean(reference.mean(loaded)) * reference.mean(stiffness) * (mesh.depths / mesh.geometry.thickness)


def acoustic_courant(linear: Linearisation) -> float:
    """The most columns that sound crosses in τ. Collective."""
    return steepness(linear.reference.mesh) * linear.tau * math.sqrt(_sound_speed_squared(linear.reference).max())


class VerticalModes:
    """Nearly the inverse of the Schur complement, for the pressure as `linear.compression` measures it. Collective."""

    def __init__(self, reference: Reference, precision: Any) -> None:
        self._mesh = mesh = reference.mesh
        self._problems = (AlongLine if mesh.dimension == 1 else OnSurface)(mesh, precision)
        self.tolerance: Tolerance | None = None  # With none, the result is linear.
        # The amplitudes stay in double precision: in a thin layer, the residual of their rounding errors is far larger.
        self._sources, self._amplitudes = (np.zeros((mesh.columns, mesh.layers), kind) for kind in (precision, float))
        self._columns: Columns | None = None
        # The mean column
        self._rho, self._theta = reference.mean(reference.rho), reference.mean(reference.cell_theta)
        self._stiffness, self._loaded = reference.mean(reference.stiffness), reference.mean(reference.loaded_theta)
        # Over terrain, a column's equation is brought near to the mean one by factors on either side.
        rho_theta = (reference.rho * reference.cell_theta)[: mesh.columns] / (self._rho * self._theta)
        weight = np.average(rho_theta, axis=1, weights=self._rho * mesh.geometry.thickness)[:, None]
        # On any mesh of unequal cells, the root of their area makes the modes' problems symmetric.
        mean_area = mesh.comm.allreduce(mesh.geometry.area[: mesh.columns].sum()) / mesh.cells.total
        root = 1.0 if mesh.is_uniform else np.sqrt(mesh.geometry.area[: mesh.columns, None] / mean_area)
        self._root = root
        self._before, self._after = (
            root * rho_theta / weight,
            self._stiffness / reference.stiffness[: mesh.columns] / root,
        )

    def _vertical_operator(self, theta_gradient: np.ndarray, bands: np.ndarray) -> np.ndarray:
        """The expansion by the w that a pressure drives in the mean column, over τ²; shape (layers, layers)."""
        mesh, stiffness = self._mesh, np.diag(self._stiffness)
        below, own, above = bands
        force = np.pad(-C_P * self._loaded[1:-1, None] * np.diff(stiffness, axis=0), [(1, 1), (0, 0)])
        w = linalg.solve_banded((1, 1), [np.roll(above, 1), own, np.roll(below, -1)], force)
        outflow = np.diff(np.pad(cell_mean(self._rho), 1)[:, None] * w, axis=0)
        cooling = cell_mean(theta_gradient * w.T) / self._theta
        return outflow / (self._rho * mesh.geometry.thickness)[:, None] + cooling.T

    def prepare(self, linear: Linearisation, bands: np.ndarray) -> None:
        """Find the modes, and factorise their problems. `bands` are those of w's equation in the mean column."""
        mesh, tau = self._mesh, linear.tau
        c_squared = _sound_speed_squared(linear.reference)
        vertical = self._vertical_operator(linear.reference.mean(linear.theta_gradient), bands) / c_squared[:, None]
        balance = np.sqrt(self._rho * self._theta * mesh.geometry.thickness * c_squared * self._stiffness)
        matrix = balance[:, None] * (np.diag(1 / (tau**2 * c_squared)) + vertical) / balance
        eigenvalues, modes, inverse = mesh.comm.bcast(_real_modes(matrix) if mesh.comm.rank == 0 else None)
        modes, inverse = modes / balance[:, None], inverse * balance
        self._to_modes, self._from_modes = (
            Panels((inverse / (tau**2 * c_squared)).T, self._sources.dtype),
            Panels(modes.T),
        )

        self._leak = leak = 2 * steepness(mesh) ** 2  # the diagonal of the horizontal Laplacian
        self._mean_leak = tau**2 * c_squared * leak  # d
        self._to_amplitudes = Panels(inverse.T)
        self._to_residual = Panels(((tau**2 * c_squared)[:, None] * modes).T)
        self._per_tolerance = 1 / float(np.linalg.norm(tau**2 * c_squared[:, None] * modes, 2))  # of a mode's residual
        from_sound = np.einsum("mk,k,km->m", inverse, 1 / (tau**2 * c_squared), modes)
        self._problems.prepare(shifts := Shifts(eigenvalues, varying=eigenvalues - from_sound))
        self._shifts = (
            leak + shifts.fixed + np.outer(cell_squeeze(mesh)[mesh.distinct][: mesh.columns] ** -2 - 1, shifts.varying)
        )

    def follow(self, linear: Linearisation, resistance: np.ndarray) -> None:
        """From now on, let each column's own operator be that of `linear`, which has that `resistance`."""
        if not self._columns:
            self._columns, self._work = Columns(self._mesh), np.zeros((2, *self._amplitudes.shape))
        air, owned = linear.reference, slice(self._mesh.columns)
        stiffer = air.stiffness[owned] / self._stiffness
        warmer = stiffer * cell_mean(air.loaded_theta[owned]) / cell_mean(self._loaded)  # c² over the mean column's
        self._kept = 1 / (1 + warmer * self._mean_leak)
        self._columns.prepare(linear, resistance, self._kept)
        self._before = stiffer * self._root
        self._after = warmer * self._kept / self._before

    def __call__(self, residual: np.ndarray, change: np.ndarray) -> None:
        """Both are flat arrays of owned values."""
        sources, amplitudes, is_uniform = self._sources, self._amplitudes, self._mesh.is_uniform
        residual, change = residual.reshape(sources.shape), change.reshape(sources.shape)
        if self._columns:
            self._between_columns(self._columns, residual, change)
            return
        self._to_modes.multiply(residual if is_uniform else residual * self._before, sources)
        tolerance = self.tolerance and self.tolerance._replace(absolute=self.tolerance.absolute * self._per_tolerance)
        self._problems.solve(sources, amplitudes, tolerance)
        self._from_modes.multiply(amplitudes, change)
        if not is_uniform:
            change *= self._after

    def _between_columns(self, columns: Columns, residual: np.ndarray, change: np.ndarray) -> None:
        """The modes, with a sweep of line relaxation before and after them; see columns.py."""
        amplitudes, (relaxed, work) = self._amplitudes, self._work
        np.multiply(residual, self._kept, out=change)
        columns.solve(change)
        self._to_amplitudes.multiply(np.multiply(change, self._before, out=work), relaxed)
        multiply_rows(relaxed, self._shifts, self._sources)
        tolerance = None
        if self.tolerance:  # It is relative to what the first sweep has left.
            left = self._leak * norm(self._mesh.comm, relaxed.ravel())
            tolerance = Tolerance(self.tolerance.relative * left, relative=0.0)
        self._problems.solve(self._sources, amplitudes, tolerance)
        amplitudes -= relaxed
        amplitudes *= self._shifts
        self._to_residual.multiply(amplitudes, work)
        work *= self._after
        columns.solve(work)
        change += work


def helmholtz_matrix(linear: Linearisation, bands: np.ndarray) -> Any:
    """The problem with M lumped, as a PETSc matrix for preconditioners of a user's. Collective."""
    reference, mesh = linear.reference, linear.reference.mesh
    space, shape = function_space(mesh, "rho"), (len(mesh.cells), mesh.layers)
    rho, theta, stiffness = (
        np.broadcast_to(q, shape).ravel() for q in (reference.rho, reference.cell_theta, reference.stiffness)
    )
    upward = sparse.eye(mesh.layers - 1, mesh.layers, 1) - sparse.eye(mesh.layers - 1, mesh.layers)
    difference = sparse.vstack(
        [
            sparse.kron(facet_difference(mesh), sparse.identity(mesh.layers)),
            sparse.kron(sparse.identity(len(mesh.cells)), upward),
        ]
    ).tocsr()
    sides, levels = lumped_mass(mesh)
    _, diagonal, _ = bands
    levels = (levels / 3 + diagonal)[1:-1]
    lumped = np.outer(sides, mesh.geometry.per_depth), np.outer(cell_squeeze(mesh) ** 2 / mesh.geometry.area, levels)
    face_theta, face_rho_theta = (abs(difference) @ q / 2 for q in (theta, rho * theta))
    conductance = C_P * linear.tau**2 * face_theta * face_rho_theta / np.concatenate([part.ravel() for part in lumped])
    cell_totals = rho * theta * np.outer(mesh.geometry.area, mesh.geometry.thickness).ravel()
    laplacian = (
        sparse.diags(1 / cell_totals) @ difference.T @ sparse.diags(conductance) @ difference @ sparse.diags(stiffness)
    )
    matrix = sparse.csr_matrix(sparse.identity(cell_totals.size) + laplacian)
    return assemble(mesh.comm, matrix[space.owned], space.local_to_global.indices)
