"""Where a column's neighbours lie, and the horizontal gradients that follow from their values."""

from typing import Any

import numpy as np

from ..mesh.connectivity import side_corners
from ..mesh.mesh import Mesh, once_per_mesh


@once_per_mesh
def to_neighbours(mesh: Mesh) -> np.ndarray:
    """From each local column's centre to that across each side, in m; shape (cells, sides, components).

    It goes by way of the side, so a periodic end makes no jump. At a wall it is zero.
    """
    corners, tables = mesh.coordinates, mesh.connectivity
    to_side = corners[:, side_corners(mesh.dimension)].mean(axis=2) - corners.mean(axis=1, keepdims=True)
    return to_side - to_side[tables.neighbours, tables.far_sides]


@once_per_mesh
def _gradient_weights(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The columns (owned, n) within two steps of each, and the weights (owned, axes, n) of their excess over it.

    Those give the slope of the quadratic that fits them best, and best near the column. So walls lose no order.
    """
    first, steps = mesh.connectivity.neighbours[: mesh.columns], to_neighbours(mesh)
    own = steps[: mesh.columns]
    columns = np.hstack([first, mesh.connectivity.neighbours[first].reshape(mesh.columns, -1)])
    offsets = np.hstack([own, (own[:, :, None] + steps[first]).reshape(mesh.columns, -1, mesh.dimension)])
    corners = mesh.coordinates[: mesh.columns, side_corners(mesh.dimension)].mean(axis=2)
    per_cell = np.linalg.inv(corners[:, 1::2] - corners[:, ::2])  # Narrow cells count as square ones.
    xi = offsets @ per_cell
    a, b = np.triu_indices(mesh.dimension)
    terms, squares = np.concatenate([xi, xi[..., a] * xi[..., b]], axis=2), (xi**2).sum(axis=2)
    closeness = np.where(squares > 1e-12, 1 / np.maximum(squares, 0.25) ** 3, 0.0)
    slopes = np.linalg.pinv(closeness[..., None] * terms, rcond=1e-8)[:, : mesh.dimension] * closeness[:, None]
    return columns, per_cell @ slopes


def along_layers(mesh: Mesh, values: np.ndarray) -> Any:
    """The gradient (columns, axes, n) of `values` (cells, n) with fresh ghosts, on a flat base mesh."""
    (columns, weights), own = _gradient_weights(mesh), values[: mesh.columns]
    return sum(weights[:, :, n, None] * (values[columns[:, n]] - own)[:, None] for n in range(columns.shape[1]))


def upwards(mesh: Mesh, values: np.ndarray) -> np.ndarray:
    """∂/∂z of `values` (cells, layers), on the owned columns."""
    if mesh.layers == 1:
        return np.zeros((mesh.columns, 1))
    slopes = np.gradient(values[: mesh.columns], mesh.heights, axis=1, edge_order=2 if mesh.layers > 2 else 1)
    return slopes / (1 - mesh.centre_ground[: mesh.columns, None] / mesh.levels[-1])


def gradient(mesh: Mesh, values: np.ndarray) -> list[np.ndarray]:
    """∂/∂x, ∂/∂y if there is a y, and ∂/∂z, of `values` (cells, layers) with fresh ghosts.

    They are at the centres of the owned cells, to second order. The first are at a fixed height, not along the layers.
    """
    vertical, slopes = upwards(mesh, values), along_layers(mesh, mesh.centre_ground[:, None]) * mesh.decay(mesh.heights)
    return [*(along_layers(mesh, values) - slopes * vertical[:, None]).swapaxes(0, 1), vertical]
