"""The injection I of a field into V1. Every DG1 array has shape (cells, components, corners, 2, layers)."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..kernels.kernel import kernel, part
from ..kernels.spans import layers
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..mesh.mesh import Mesh
from .faces import Faces
from .frames import speed_geometry
from .space import Space


@part
def horizontal_velocity(
    mesh: Connectivity, geometry: Geometry, side_flux: np.ndarray, cell: int, component: int, corner: int, k: Any
) -> Any:
    """In m/s, with the `speed_geometry`. It is the same at a cell's bottom and top."""
    u = 0.0
    for side in range(2 * len(mesh.axes)):
        u += geometry.basis[cell, corner, side, component] * side_flux[mesh.facets[cell, side], k]
    return u * geometry.per_depth[k]


@kernel
def _velocity_at_corners(
    mesh: Connectivity, geometry: Geometry, side_flux: np.ndarray, level_flux: np.ndarray, u: np.ndarray, w: np.ndarray
) -> None:
    for cell in range(len(w)):
        for k in layers(w.shape[-1]):
            w[cell, k] = level_flux[cell, k] * (1 / geometry.area[cell])
            for component in range(len(mesh.axes)):
                for corner in range(1 << len(mesh.axes)):
                    u[cell, component, corner, k] = horizontal_velocity(
                        mesh, geometry, side_flux, cell, component, corner, k
                    )


def _at_nodes(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """Values (cells, layers or levels), as a DG1 view."""
    column, layer = values.strides
    is_on_levels = values.shape[1] > mesh.layers
    bottom_to_top = layer if is_on_levels else 0
    shape = len(values), 1, mesh.corners, 2, mesh.layers
    return as_strided(values, shape, (column, 0, 0, bottom_to_top, layer))


def _velocity_at_nodes(mesh: Mesh, velocity: Faces) -> np.ndarray:
    """Its components in m/s along the `centre_axes` and upwards, as a DG1 array."""
    cells = len(mesh.cells)
    u, w = np.zeros((cells, mesh.dimension, mesh.corners, mesh.layers)), np.zeros((cells, mesh.layers + 1))
    _velocity_at_corners(mesh.connectivity, speed_geometry(mesh), *velocity, u, w)
    vertical = [_at_nodes(mesh, w / mesh.widening(mesh.levels) ** 2)] if mesh.extruded else []
    return np.concatenate([np.stack([u, u], axis=3), *vertical], axis=1)


def inject(space: Space, data: np.ndarray) -> np.ndarray:
    """The values of a local array at the nodes of DG1, on all local cells. For a scalar this is a view."""
    if space.name == "velocity":
        return _velocity_at_nodes(space.mesh, Faces(*space.views(data)))
    (columns,) = space.views(data)
    if space.name == "ground":  # It is the same all the way up.
        columns = np.broadcast_to(columns, (len(columns), space.mesh.layers))
    return columns if space.name == "dg1" else _at_nodes(space.mesh, columns)
