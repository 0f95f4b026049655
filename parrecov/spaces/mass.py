"""The velocity's mass matrix M, which is a matrix on the base mesh for the sides, and one along a column for w."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.kernel import kernel
from ..kernels.spans import layers
from ..kernels.sparse import EvenRows, even_sum
from ..mesh.geometry import Geometry, contract
from ..mesh.mesh import Mesh, once_per_mesh
from .faces import Faces, by_facet, owned_faces, wall_indices
from .local import LocalArray
from .slopes import make_flux_moments, upward_part


@once_per_mesh
def side_moments(mesh: Mesh) -> np.ndarray:
    """∫ I(ψ) φ, for each side's ψ and each corner's φ, in a layer of 1 m; shape (cells, sides, components, corners)."""
    moments = contract(mesh.geometry.basis.transpose(0, 2, 3, 1), mesh.geometry.mass[:, None])
    moments[np.abs(moments) < 1e-13 * np.abs(moments).max(axis=(2, 3), keepdims=True)] = 0  # Right angles, rounded
    return moments


def _mass_by_cell(mesh: Mesh) -> np.ndarray:
    by_cell = np.einsum("ncsi,ntic->nst", mesh.geometry.basis, side_moments(mesh))
    by_cell[np.abs(by_cell) < 1e-14 * np.abs(by_cell).max(axis=(1, 2), keepdims=True)] = 0  # Right angles, rounded
    return by_cell


def between_facets(mesh: Mesh, by_cell: np.ndarray) -> Any:
    """The sparse matrix on the local facets that is the sum of a matrix in each cell; (cells, sides, sides)."""
    facets = mesh.connectivity.facets.astype(int)
    rows, columns = np.broadcast_arrays(facets[:, :, None], facets[:, None, :])
    matrix = sparse.csr_matrix((by_cell.ravel(), (rows.ravel(), columns.ravel())))
    matrix.eliminate_zeros()
    return matrix


def mean_basis(mesh: Mesh) -> np.ndarray:
    """The mean of each side's I(ψ) over a cell; shape (cells, sides, components)."""
    return np.einsum("nc,ncsi->nsi", mesh.geometry.mean, mesh.geometry.basis, order="C")


@once_per_mesh
def side_mass_matrix(mesh: Mesh) -> Any:
    """∫ I(ψ)·I(φ) between the local facets, for a layer of 1 m, as a sparse matrix."""
    return between_facets(mesh, _mass_by_cell(mesh))


@once_per_mesh
def nearly_inverse_side_mass(mesh: Mesh) -> Any:
    """A matrix as sparse as that one, for fluxes that are zero on walls. It is right on the facets of owned cells.

    It is a weighted sum of the inverses in each cell, and so is exact for a uniform wind on equal cells, however
    skewed. The part that varies across a cell is made heavier, so that there short waves are off by a fifth at most.
    On unequal cells they are off by up to twice that.
    """
    by_cell, means = _mass_by_cell(mesh), mean_basis(mesh)
    shares = np.einsum("nss->ns", by_cell) / side_mass_matrix(mesh).diagonal()[mesh.connectivity.facets]
    uniform = np.einsum("n,nsi,nti->nst", mesh.geometry.area, means, means)
    is_open = ~(mesh.walls[:, :, None] | mesh.walls[:, None]) | np.eye(by_cell.shape[1], dtype=bool)
    inverses = np.linalg.inv(is_open * (uniform + 1.25 * (by_cell - uniform)))
    return between_facets(mesh, shares[:, :, None] * inverses * shares[:, None])


def column_mass(thickness: np.ndarray) -> np.ndarray:
    """The mass matrix of CG1 along a column of such layers, as bands (below, own or above, levels)."""
    below, above = np.pad(thickness, (1, 0)), np.pad(thickness, (0, 1))
    return np.array([below / 6, (below + above) / 3, above / 6])


def lumped_mass(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The diagonals that act on a smooth velocity as those two matrices do: for the local facets, and the levels."""
    _, diagonal, _ = column_mass(mesh.w_thickness)
    return 1.5 * side_mass_matrix(mesh).diagonal(), 1.5 * diagonal


class MassTables(NamedTuple):
    """The owned rows of `side_mass_matrix`, and the bands of `column_mass`."""

    sides: EvenRows
    below: np.ndarray
    diagonal: np.ndarray
    above: np.ndarray

    @property
    def variant(self) -> Any:
        return self.sides.variant


@once_per_mesh
def mass_tables(mesh: Mesh, closed: bool) -> MassTables:
    """If `closed`, the rows of faces on walls are zero."""
    matrix, bands = side_mass_matrix(mesh), column_mass(mesh.w_thickness)
    if closed:
        matrix = sparse.diags(np.where(by_facet(mesh, mesh.walls), 0.0, 1.0)) @ matrix
        bands[:, [0, -1]] = 0
    rows = sparse.csr_matrix(matrix)[mesh.facets.owned]
    return MassTables(EvenRows.of(rows), *bands)


@kernel
def _add_product(
    mass: MassTables, geometry: Geometry, drag: np.ndarray, sign: float, v: Faces, known: Faces, out: Faces
) -> None:
    for facet in range(len(out.sides)):
        for k in layers(out.sides.shape[-1]):
            out.sides[facet, k] = known.sides[facet, k] + sign * geometry.per_depth[k] * even_sum(
                mass.sides, facet, v.sides, k
            )
    for cell in range(len(out.levels)):
        for k in layers(out.levels.shape[-1]):
            total = mass.below[k] * v.levels[cell, k - 1] + (mass.diagonal[k] + drag[cell, k]) * v.levels[cell, k]
            total += mass.above[k] * v.levels[cell, k + 1]
            out.levels[cell, k] = known.levels[cell, k] + sign / geometry.area[cell] * total


class Mass:
    """M for a velocity, or if `closed` for fluxes that are zero on walls. Collective.

    `v` needs fresh ghosts, and a `drag` (cells, levels) is added to the diagonal for w.
    A result is a flat array of owned values, and holds until the next call.
    """

    def __init__(self, mesh: Mesh, *, closed: bool) -> None:
        self.mesh, self.closed = mesh, closed
        self.is_sloping = closed and mesh.has_terrain  # The fluxes must then be turned into a velocity, and back.
        self._tables = mass_tables(mesh, closed and not self.is_sloping)
        self._result = LocalArray(mesh, "velocity")
        self._owned_faces, self._zero = owned_faces(mesh, self._result.owned), Faces.zeros(mesh)

    def _add(self, known: Faces, sign: float, v: Faces, drag: np.ndarray | None) -> None:
        drag = self._zero.levels if drag is None else drag
        _add_product(self._tables, self.mesh.geometry, drag, sign, v, known, self._owned_faces)

    def _as_flux_moments(self) -> np.ndarray:
        if self.is_sloping:
            make_flux_moments(self._result)
            self._result.data[wall_indices(self.mesh)] = 0
        return self._result.owned

    def times(self, v: LocalArray, drag: np.ndarray | None = None) -> np.ndarray:
        """M v."""
        self._add(self._zero, 1.0, Faces(v.faces.sides, upward_part(v)) if self.is_sloping else v.faces, drag)
        return self._as_flux_moments()

    def drag_alone(self, v: LocalArray, drag: np.ndarray) -> np.ndarray:
        """What `drag` adds to M v."""
        sides, levels = self._result.faces
        sides.fill(0.0)
        np.multiply(upward_part(v), drag / self.mesh.geometry.area[:, None], out=levels)
        return self._as_flux_moments()

    def subtracted_from(self, known: np.ndarray, v: LocalArray, drag: np.ndarray | None) -> np.ndarray:
        """known - M v."""
        if self.is_sloping:
            return np.subtract(known, self.times(v, drag), out=self._result.owned)
        self._add(owned_faces(self.mesh, known), -1.0, v.faces, drag)
        return self._result.owned
