"""The velocity's mass matrix M, which is a matrix on the base mesh for the sides, and one along a column for w."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.kernel import kernel, part
from ..kernels.lanes import layers, spread
from ..mesh.geometry import Geometry, contract
from ..mesh.mesh import Mesh, once_per_mesh
from .faces import Faces, by_facet, owned_faces, wall_indices
from .local import LocalArray
from .slopes import make_flux_moments, upward_part

NO_DRAG = np.zeros((0, 0))


@once_per_mesh
def side_moments(mesh: Mesh) -> np.ndarray:
    """∫ I(ψ) φ, for each side's ψ and each corner's φ, in a layer of 1 m; shape (cells, sides, components, corners)."""
    return contract(mesh.geometry.basis.transpose(0, 2, 3, 1), mesh.geometry.mass[:, None])


@once_per_mesh
def side_mass_matrix(mesh: Mesh) -> Any:
    """∫ I(ψ)·I(φ) between the local facets, for a layer of 1 m, as a sparse matrix."""
    facets = mesh.connectivity.facets.astype(int)
    by_cell = np.einsum("ncsi,ntic->nst", mesh.geometry.basis, side_moments(mesh))
    by_cell[np.abs(by_cell) < 1e-14 * np.abs(by_cell).max(axis=(1, 2), keepdims=True)] = 0  # Right angles, rounded
    rows, columns = np.broadcast_arrays(facets[:, :, None], facets[:, None, :])
    sides = sparse.csr_matrix((by_cell.ravel(), (rows.ravel(), columns.ravel())))
    sides.eliminate_zeros()
    return sides


def column_mass(mesh: Mesh) -> np.ndarray:
    """The mass matrix of CG1 along a column, as bands (below, own or above, levels)."""
    below, above = np.pad(mesh.geometry.thickness, (1, 0)), np.pad(mesh.geometry.thickness, (0, 1))
    return np.array([below / 6, (below + above) / 3, above / 6])


def lumped_mass(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The diagonals that act on a smooth velocity as those two matrices do: for the local facets, and the levels."""
    return 1.5 * side_mass_matrix(mesh).diagonal(), 1.5 * column_mass(mesh)[1]


class MassTables(NamedTuple):
    """The owned rows of `side_mass_matrix` as CSR, and the bands of `column_mass`."""

    starts: np.ndarray
    facets: np.ndarray
    weights: np.ndarray
    bands: np.ndarray


@once_per_mesh
def mass_tables(mesh: Mesh, closed: bool) -> MassTables:
    """If `closed`, the rows of faces on walls are zero."""
    rows = sparse.csr_matrix(sparse.diags(1.0 - closed * by_facet(mesh, mesh.walls)) @ side_mass_matrix(mesh))
    rows, bands = rows[mesh.facets.owned], column_mass(mesh)
    bands[:, [0, -1]] *= not closed
    return MassTables(rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data, bands)


@part
def mass_on_side(mass: MassTables, geometry: Geometry, v: Faces, owned_facet: int, k: Any) -> Any:
    total = spread(0.0)
    for entry in range(mass.starts[owned_facet], mass.starts[owned_facet + 1]):
        total += mass.weights[entry] * v.sides[mass.facets[entry], k]
    return total * geometry.per_metre[k]


@part
def mass_on_level(mass: MassTables, geometry: Geometry, drag: np.ndarray, v: Faces, cell: int, k: Any) -> Any:
    """`drag` (cells, levels), unless it has no rows, is added to the diagonal band."""
    own = mass.bands[1, k] + drag[cell, k] if len(drag) else mass.bands[1, k]
    total = (
        mass.bands[0, k] * v.levels[cell, k - 1] + own * v.levels[cell, k] + mass.bands[2, k] * v.levels[cell, k + 1]
    )
    return total * (1 / geometry.area[cell])


@kernel
def _multiply(mass: MassTables, geometry: Geometry, drag: np.ndarray, v: Faces, out: Faces) -> None:
    for facet in range(len(out.sides)):
        for k in layers(out.sides.shape[-1]):
            out.sides[facet, k] = mass_on_side(mass, geometry, v, facet, k)
    for cell in range(len(out.levels)):
        for k in layers(out.levels.shape[-1]):
            out.levels[cell, k] = mass_on_level(mass, geometry, drag, v, cell, k)


class Mass:
    """M for a velocity, or if `closed` for fluxes that are zero on walls. Collective."""

    def __init__(self, mesh: Mesh, *, closed: bool) -> None:
        self.mesh, self.closed, self.is_sloping = mesh, closed, closed and mesh.has_terrain
        self._tables, self._product = mass_tables(mesh, closed and not self.is_sloping), LocalArray(mesh, "velocity")

    def times(self, v: LocalArray, drag: np.ndarray = NO_DRAG) -> np.ndarray:
        """The owned values of M v, until the next call. `v` needs fresh ghosts."""
        mesh, (sides, levels), product = self.mesh, v.faces, self._product
        velocity = Faces(sides, upward_part(v) if self.is_sloping else levels)
        _multiply(self._tables, mesh.geometry, drag, velocity, owned_faces(mesh, product.owned))
        if self.is_sloping:
            make_flux_moments(product)
            product.data[wall_indices(mesh)] = 0
        return product.owned
