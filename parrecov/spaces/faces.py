"""The faces that carry the velocity: their areas, their walls, and the cells on either side."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.kernel import kernel
from ..kernels.spans import layers
from ..mesh.mesh import Mesh, once_per_mesh
from .space import function_space


class Faces(NamedTuple):
    """Values laid out like a velocity."""

    sides: np.ndarray  # (facets, layers)
    levels: np.ndarray  # (cells, layers + 1)

    @staticmethod
    def zeros(mesh: Mesh) -> "Faces":
        """With one row each, which serves a kernel for all."""
        return Faces(np.zeros((1, mesh.layers)), np.zeros((1, mesh.layers + 1)))


def owned_faces(mesh: Mesh, owned: np.ndarray) -> Faces:
    """Views of a flat array of owned values."""
    split = len(owned) - mesh.columns * (mesh.layers + 1)
    return Faces(owned[:split].reshape(-1, mesh.layers), owned[split:].reshape(mesh.columns, -1))


class Scale(NamedTuple):
    """A factor for each owned face: facets × layers on the sides, and cells × levels on the rest."""

    facets: np.ndarray
    layers: np.ndarray
    cells: np.ndarray
    levels: np.ndarray

    @staticmethod
    def ones(mesh: Mesh) -> "Scale":
        return Scale(
            facets=np.ones(mesh.facets.owned_count),
            layers=np.ones(mesh.layers),
            cells=np.ones(mesh.columns),
            levels=np.ones(mesh.layers + 1),
        )


@kernel
def rescale(scale: Scale, values: Faces, out: Faces) -> None:
    """out = scale × values, on the owned faces."""
    for facet in range(len(out.sides)):
        for k in layers(len(scale.layers)):
            out.sides[facet, k] = scale.facets[facet] * scale.layers[k] * values.sides[facet, k]
    for cell in range(len(out.levels)):
        for k in layers(len(scale.levels)):
            out.levels[cell, k] = scale.cells[cell] * scale.levels[k] * values.levels[cell, k]


def by_facet(mesh: Mesh, by_side: np.ndarray) -> np.ndarray:
    """Values (cells, sides, ...) as (facets, ...).

    Two cells may round a facet's value differently. The one behind it is the same on any partition, so it wins.
    """
    out = np.empty((len(mesh.facets), *by_side.shape[2:]), by_side.dtype)
    behind = mesh.connectivity.outward > 0
    for sides in ~behind, behind:
        out[mesh.connectivity.facets[sides]] = by_side[sides]
    return out


@once_per_mesh
def face_areas(mesh: Mesh) -> Scale:
    """What a velocity's owned values are divided by to give m/s: on level ground, the faces' areas."""
    lengths = by_facet(mesh, np.linalg.norm(mesh.geometry.normals, axis=2))[mesh.facets.owned]
    of_layers, of_levels = mesh.depths * mesh.widening(mesh.heights), mesh.widening(mesh.levels) ** 2
    return Scale(lengths, of_layers, mesh.geometry.area[: mesh.columns], of_levels)


def normal_speeds(mesh: Mesh, owned: np.ndarray) -> np.ndarray:
    """A velocity's owned values in m/s."""
    areas = face_areas(mesh)
    of_sides = np.outer(areas.facets, areas.layers)
    of_levels = np.outer(areas.cells, areas.levels)
    return owned / np.concatenate([of_sides.ravel(), of_levels.ravel()])


@once_per_mesh
def wall_faces(mesh: Mesh) -> np.ndarray:
    """Whether each local face is on the floor, the lid or a side wall, laid out like a velocity."""
    ends = np.arange(mesh.layers + 1) % mesh.layers == 0
    return np.concatenate([np.repeat(by_facet(mesh, mesh.walls), mesh.layers), np.tile(ends, len(mesh.cells))])


@once_per_mesh
def wall_indices(mesh: Mesh) -> np.ndarray:
    """The indices of the walls among a velocity's local values, ghosts included."""
    return np.flatnonzero(wall_faces(mesh))


def owned_walls(mesh: Mesh) -> np.ndarray:
    """The indices of the walls among a velocity's owned values."""
    return np.flatnonzero(wall_faces(mesh)[function_space(mesh, "velocity").owned])


def facet_difference(mesh: Mesh) -> Any:
    """The sparse matrix (local facets, local columns) that gives ahead minus behind, and zero on walls."""
    identity = sparse.identity(len(mesh.cells), format="csr")
    behind, ahead = mesh.connectivity.facet_cells.T
    return identity[ahead] - identity[behind]
