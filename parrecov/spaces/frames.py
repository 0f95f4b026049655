"""The directions in which a velocity's components are given.

On the sphere, the fluxes stand for Cartesian vectors, and users give and get eastward and northward components.
Between the two, a cell's DG1 values are along the axes at its centre, which near a pole differ from those at its nodes.
On a plane all these are the same.
"""

from collections.abc import Sequence

import numpy as np

from ..mesh.geometry import Geometry, unit_corners
from ..mesh.mesh import Mesh, once_per_mesh


def _axes_at(mesh: Mesh, xi: np.ndarray) -> np.ndarray:
    """Those of the horizontal coordinates at the points `xi` of all local cells; (cells, n, axes, components)."""
    positions = tuple(each[..., None] for each in mesh.positions(xi, np.zeros(()), slice(None)))
    directions = np.broadcast_to(np.eye(count := mesh.coordinates.shape[2]), (len(mesh.cells), len(xi), count, count))
    return np.stack(mesh.local_components(directions, positions), axis=2)


@once_per_mesh
def centre_axes(mesh: Mesh) -> np.ndarray:
    """East and north, or x and y, at the centre of each local cell; shape (cells, axes, components)."""
    return _axes_at(mesh, np.full((1, mesh.dimension), 0.5))[:, 0]


@once_per_mesh
def upward(mesh: Mesh) -> np.ndarray:
    """The unit normal of each local cell of a base mesh with two dimensions; shape (cells, 3)."""
    if not mesh.on_sphere:
        return np.tile([0.0, 0.0, 1.0], (len(mesh.cells), 1))
    return np.cross(*centre_axes(mesh).swapaxes(0, 1))


@once_per_mesh
def speed_geometry(mesh: Mesh) -> Geometry:
    """The mesh's, with a `basis` and a `per_depth` that give true m/s along the `centre_axes`."""
    if not mesh.on_sphere:
        return mesh.geometry
    basis = np.einsum("ncsi,nai->ncsa", mesh.geometry.basis, centre_axes(mesh), order="C")
    return mesh.geometry._replace(basis=basis, per_depth=mesh.geometry.per_depth / mesh.widening(mesh.heights))


def turned(
    mesh: Mesh, parts: Sequence[np.ndarray], xi: np.ndarray | None = None, *, back: bool = False
) -> list[np.ndarray]:
    """A velocity's `parts` (columns, n, ...), from the axes at `xi` (or the corners) to the centres', or `back`."""
    if not mesh.on_sphere:
        return list(parts)
    owned, (u, v, *w) = slice(mesh.columns), parts
    there = _axes_at(mesh, unit_corners(2) if xi is None else xi)[owned]
    matrix = np.einsum("nai,npbi->banp" if back else "nai,npbi->abnp", centre_axes(mesh)[owned], there)
    return [*(from_u * u + from_v * v for from_u, from_v in matrix.reshape(*matrix.shape, *[1] * (u.ndim - 2))), *w]


def as_carried(mesh: Mesh, q: np.ndarray) -> np.ndarray:
    """A velocity's owned DG1 array, as the Cartesian components of s u, and then any s² w."""
    if not mesh.on_sphere:
        return q
    horizontal = np.einsum("nai,nactk->nictk", centre_axes(mesh)[: len(q)], q[:, :2]) * mesh.widening(mesh.heights)
    return np.concatenate([horizontal, q[:, 2:] * mesh.widening(np.array([mesh.levels[:-1], mesh.levels[1:]])) ** 2], 1)
