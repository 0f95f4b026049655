"""The Helmholtz problem that is left for the pressure when the velocity is eliminated.

On level ground it separates: each vertical mode obeys an equation of its own on the base mesh. Solving
those is as quick for thin cells as for square ones. Over terrain the modes are those of a mean column.
"""

import functools
import math
import operator
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..air.thermodynamics import C_P, cell_mean
from ..kernels.products import Panels
from ..mesh.mesh import Mesh
from ..runtime.ranges import greatest
from ..solvers.matrices import assemble
from ..solvers.schwarz import Schwarz
from ..spaces.faces import by_facet, facet_difference
from ..spaces.mass import lumped_mass
from ..spaces.slopes import cell_squeeze
from ..spaces.space import function_space
from .linearisation import Linearisation, Reference


def _horizontal_operator(mesh: Mesh) -> tuple[Any, Any]:
    """Symmetric K and N on the local columns, such that N⁻¹K is nearly Dᵀ M⁻¹ D, each side over √area.

    Along a uniform line of cells, M is its lumped form times 1 - g/6, with g minus the second difference.
    On a grid N is the product of those factors, and the result is exact. On other meshes M is lumped.
    """
    difference, identity = facet_difference(mesh), sparse.identity(len(mesh.cells))
    gradient = sparse.diags(lumped_mass(mesh)[0] ** -0.5) @ difference @ sparse.diags(mesh.geometry.area**-0.5)
    if not mesh.grid:
        return gradient.T @ gradient, identity
    facet_axis = by_facet(mesh, np.indices(mesh.walls.shape)[1] // 2)
    axes = [facet_axis == axis for axis in range(mesh.dimension)]
    factors = [identity - difference[along].T @ difference[along] / 6 for along in axes]
    others = factors[::-1] if mesh.dimension == 2 else [identity]
    K: Any = sum(gradient[along].T @ gradient[along] @ other for along, other in zip(axes, others, strict=True))
    return (K + K.T) / 2, functools.reduce(operator.matmul, factors)


def _real_modes(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvalues, eigenvectors and their inverse, for a matrix that is nearly symmetric."""
    values, vectors = linalg.eig(matrix)
    vectors = np.where(values.imag < 0, vectors.imag, vectors.real)  # Two close eigenvalues may turn into a pair.
    order = np.argsort(values.real)
    values, vectors = values[order], vectors[:, order]
    return values.real, vectors, linalg.inv(vectors)


class VerticalModes:
    """Nearly the inverse of the Schur complement, for the pressure as `linear.compression` measures it. Collective."""

    def __init__(self, reference: Reference) -> None:
        self._mesh = mesh = reference.mesh
        self._K, self._N = _horizontal_operator(mesh)
        self._steepest = greatest(mesh.comm, self._K.diagonal()[: mesh.columns].max())
        self.tolerance: float | None = None  # for the norm of the residual; with none, the result is linear
        self._overlap: int | None = None  # of the subdomains, in columns
        self._amplitudes = np.zeros((mesh.columns, mesh.layers))
        # The mean column
        self._rho, self._theta = reference.mean(reference.rho), reference.mean(reference.cell_theta)
        self._stiffness, self._loaded = reference.mean(reference.stiffness), reference.mean(reference.loaded_theta)
        # Over terrain, a column's equation is brought near to the mean one by factors on either side.
        rho_theta = (reference.rho * reference.cell_theta)[: mesh.columns] / (self._rho * self._theta)
        self._before = rho_theta / np.average(rho_theta, axis=1, weights=self._rho * mesh.geometry.thickness)[:, None]
        self._after = self._stiffness / reference.stiffness[: mesh.columns]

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
        c_squared = C_P * cell_mean(self._loaded) * self._stiffness  # c is the speed of sound
        vertical = self._vertical_operator(linear.reference.mean(linear.theta_gradient), bands) / c_squared[:, None]
        balance = np.sqrt(self._rho * self._theta * mesh.geometry.thickness * c_squared * self._stiffness)
        matrix = balance[:, None] * (np.diag(1 / (tau**2 * c_squared)) + vertical) / balance
        eigenvalues, modes, inverse = mesh.comm.bcast(_real_modes(matrix) if mesh.comm.rank == 0 else None)
        modes, inverse = modes / balance[:, None], inverse * balance
        self._to_modes, self._from_modes = Panels((inverse / (tau**2 * c_squared)).T), Panels(modes.T)

        self._choose_subdomains(acoustic_courant=math.sqrt(self._steepest / 2 * tau**2 * c_squared.max()))
        growth = np.linalg.norm(
            tau**2 * c_squared[:, None] * modes, axis=0
        ).max()  # from a mode's residual to a layer's
        self._per_tolerance = math.sqrt(mesh.geometry.area.min() / mesh.comm.size) / growth
        shifts = eigenvalues[None]
        if mesh.has_terrain:  # Squeezed layers are stiffer.
            vertical_part = eigenvalues - np.einsum("mk,k,km->m", inverse, 1 / (tau**2 * c_squared), modes)
            shifts = shifts + np.outer(self._solver.extend(cell_squeeze(mesh)[: mesh.columns]) ** -2 - 1, vertical_part)
        self._solver.factorise(shifts)

    def _choose_subdomains(self, acoustic_courant: float) -> None:
        """They overlap, as otherwise the error gathers where ranks meet, and seeds any instability there."""
        mesh = self._mesh
        if mesh.comm.size == 1:
            overlap = 0
        elif mesh.dimension == 1:
            overlap = min(2 ** math.ceil(math.log2(1 + 16 * acoustic_courant)), 128)
        else:
            overlap = 8
        if overlap != self._overlap:
            self._solver, self._overlap = Schwarz(mesh, mesh.cells, self._K, self._N, overlap), overlap
            root = np.sqrt(mesh.geometry.area[: mesh.columns])
            self._scaling = self._solver.scaling(root, 1 / root, np.ones(mesh.layers))

    def __call__(self, residual: np.ndarray, change: np.ndarray) -> None:
        """Both are flat arrays of owned values."""
        amplitudes, has_terrain = self._amplitudes, self._mesh.has_terrain
        residual, change = residual.reshape(amplitudes.shape), change.reshape(amplitudes.shape)
        self._to_modes.multiply(residual * self._before if has_terrain else residual, amplitudes)
        tolerance = None if self.tolerance is None else self.tolerance * self._per_tolerance
        self._solver.solve(self._scaling, amplitudes, amplitudes, tolerance)
        self._from_modes.multiply(amplitudes, change)
        if has_terrain:
            change *= self._after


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
    lumped = np.outer(sides, mesh.geometry.per_metre), np.outer(cell_squeeze(mesh) ** 2 / mesh.geometry.area, levels)
    face_theta, face_rho_theta = (abs(difference) @ q / 2 for q in (theta, rho * theta))
    conductance = C_P * linear.tau**2 * face_theta * face_rho_theta / np.concatenate([part.ravel() for part in lumped])
    cell_totals = rho * theta * np.outer(mesh.geometry.area, mesh.geometry.thickness).ravel()
    laplacian = (
        sparse.diags(1 / cell_totals) @ difference.T @ sparse.diags(conductance) @ difference @ sparse.diags(stiffness)
    )
    matrix = sparse.csr_matrix(sparse.identity(cell_totals.size) + laplacian)
    return assemble(mesh.comm, matrix[space.owned], space.local_to_global.indices)
