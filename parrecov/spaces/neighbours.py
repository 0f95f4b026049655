"""Where a column's neighbours lie, and the means and gradients at cells' centres that follow from their values."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from ..data.weights import polynomial
from ..kernels.sparse import Operator
from ..mesh.connectivity import side_corners
from ..mesh.mesh import Mesh, once_per_mesh
from .frames import centre_axes, speed_geometry
from .local import refresh
from .slopes import cell_squeeze

if TYPE_CHECKING:
    from .field import Field


@once_per_mesh
def cell_means(mesh: Mesh) -> list[Operator]:
    """Of each horizontal component, from the fluxes through the facets in a layer of 1 m."""
    weights, facets = (
        np.einsum("nc,ncsi->ins", mesh.geometry.mean, speed_geometry(mesh).basis),
        mesh.connectivity.facets,
    )
    starts, shape = np.arange(len(facets) + 1) * facets.shape[1], (len(facets), len(mesh.facets))
    return [Operator(sparse.csr_matrix((each.ravel(), facets.ravel(), starts), shape)) for each in weights]


def centre_velocity(velocity: "Field") -> list[np.ndarray]:
    """In m/s on all local columns: the cell means of u and any v, and w on the levels. Collective."""
    mesh, (sides, levels) = velocity.mesh, velocity.faces
    refresh(velocity)
    return [
        *(mean(sides) * speed_geometry(mesh).per_depth for mean in cell_means(mesh)),
        levels / np.outer(mesh.geometry.area, mesh.widening(mesh.levels) ** 2),
    ]


@once_per_mesh
def to_neighbours(mesh: Mesh) -> np.ndarray:
    """From each local column's centre to that across each side, in m; shape (cells, sides, components).

    It goes by way of the side, so a periodic end makes no jump. At a wall it is zero.
    """
    corners, tables = mesh.coordinates, mesh.connectivity
    to_side = corners[:, side_corners(mesh.dimension)].mean(axis=2) - corners.mean(axis=1, keepdims=True)
    return to_side - to_side[tables.neighbours, tables.far_sides]


@once_per_mesh
def _derivatives(mesh: Mesh) -> list[Operator]:
    """Along each of the `centre_axes` on the base mesh, from the local columns to the owned ones.

    Each is the slope of the quadratic that best fits the columns within two steps, and the nearest of them best of all.
    So walls lose no order.
    """
    first, steps = mesh.connectivity.neighbours[: mesh.columns], to_neighbours(mesh)
    own = steps[: mesh.columns]
    columns = np.hstack([first, mesh.connectivity.neighbours[first].reshape(mesh.columns, -1)])
    offsets = np.hstack([own, (own[:, :, None] + steps[first]).reshape(mesh.columns, -1, own.shape[2])])
    corners = mesh.coordinates[: mesh.columns, side_corners(mesh.dimension)].mean(axis=2)
    if mesh.on_sphere:  # As seen from above each column
        offsets, corners = (each @ centre_axes(mesh)[: mesh.columns].swapaxes(1, 2) for each in (offsets, corners))
    per_cell = np.linalg.inv(corners[:, 1::2] - corners[:, ::2])  # Narrow cells count as square ones.
    xi = offsets @ per_cell
    a, b = np.triu_indices(mesh.dimension)
    terms, squares = np.concatenate([xi, xi[..., a] * xi[..., b]], axis=2), (xi**2).sum(axis=2)
    counts = squares > 1e-12
    for later in range(1, xi.shape[1]):  # Two ways may lead to one column.
        counts[:, later] &= (np.abs(xi[:, :later] - xi[:, later, None]).max(axis=2) > 1e-6).all(axis=1)
    if mesh.is_regular:  # Each axis then has a formula of its own, which is that of a slice.
        counts &= np.count_nonzero(np.abs(xi) > 1e-6, axis=2) == 1
    closeness = np.where(counts, 1 / np.maximum(squares, 0.25) ** 3, 0.0)
    slopes = np.linalg.pinv(closeness[..., None] * terms, rcond=1e-8)[:, : mesh.dimension] * closeness[:, None]
    weights = per_cell @ slopes
    weights[np.abs(weights) < 1e-10 * np.abs(weights).max(axis=2, keepdims=True)] = 0
    columns = np.column_stack([columns, np.arange(mesh.columns)])
    starts, shape = np.arange(mesh.columns + 1) * columns.shape[1], (mesh.columns, len(mesh.cells))
    by_axis = np.concatenate([weights, -weights.sum(axis=2, keepdims=True)], axis=2).swapaxes(0, 1)
    matrices = [sparse.csr_matrix((each.ravel(), columns.ravel(), starts), shape, copy=True) for each in by_axis]
    for matrix in matrices:
        matrix.sum_duplicates()
    return [Operator(matrix) for matrix in matrices]


def along_layers(mesh: Mesh, values: np.ndarray) -> list[np.ndarray]:
    """The derivative along each horizontal axis of `values` (cells, n) with fresh ghosts, on the owned columns.

    It is per metre of the base mesh: in a shell, divide it by the widening.
    """
    return [derivative(values) for derivative in _derivatives(mesh)]


def as_cartesian(mesh: Mesh, vector: list[np.ndarray]) -> list[np.ndarray]:
    """The components of a horizontal `vector`, from those (columns, n) along the `centre_axes`."""
    if not mesh.on_sphere:
        return vector
    (u, v), (east, north) = vector, np.moveaxis(centre_axes(mesh)[: len(vector[0]), ..., None], 0, 2)
    return [u * a + v * b for a, b in zip(east, north, strict=True)]


def vector_along_layers(mesh: Mesh, vector: list[np.ndarray]) -> list[list[np.ndarray]]:
    """[i][j] is the true derivative along axis j of component i of a horizontal `vector` (cells, layers).

    The axes turn from column to column on the sphere, so there its Cartesian components are differentiated.
    """
    slopes = [along_layers(mesh, part) for part in as_cartesian(mesh, vector)]
    if not mesh.on_sphere:
        return slopes
    axes, narrowing = np.moveaxis(centre_axes(mesh)[: mesh.columns, ..., None], 0, 2), 1 / mesh.widening(mesh.heights)
    return [[sum(axis[c] * slopes[c][j] for c in range(3)) * narrowing for j in range(2)] for axis in axes]


@once_per_mesh
def ground_slopes(mesh: Mesh) -> list[np.ndarray]:
    """Along each horizontal axis, under the owned columns; shape (columns, 1)."""
    return along_layers(mesh, mesh.centre_ground[:, None])


def flattening(mesh: Mesh, heights: np.ndarray) -> np.ndarray:
    """The slope of the levels at `heights`, over that of the ground."""
    return mesh.decay(heights) / mesh.widening(heights)


def upwards(mesh: Mesh, values: np.ndarray, heights: np.ndarray | None = None) -> np.ndarray:
    """∂/∂z of `values` in the first so many columns, in their layers or at those `heights`."""
    heights = mesh.heights if heights is None else heights
    if len(heights) == 1:
        return np.zeros_like(values)
    slopes = values @ np.gradient(np.eye(len(heights)), heights, axis=1, edge_order=2 if len(heights) > 2 else 1)
    return slopes / cell_squeeze(mesh)[: len(values), None] if mesh.has_terrain else slopes


def velocity_along_layers(velocity: "Field") -> list[list[np.ndarray]]:
    """For each component, its derivatives along the layers and then ∂/∂z, at the owned cells' centres. Collective."""
    mesh, levels = velocity.mesh, velocity.mesh.levels
    *horizontal, w = centre_velocity(velocity)
    if mesh.has_terrain and len(levels) > 3:  # On the ground, w follows the lowest layer's wind, to first order only.
        w[:, 0] = w[:, 1:4] @ polynomial(levels[1:4], levels[:1], 3, None, 0.0).shares[0]
    stretching = np.diff(w[: mesh.columns]) / np.outer(cell_squeeze(mesh)[: mesh.columns], mesh.depths)
    w = (w[:, 1:] + w[:, :-1]) / 2
    of_wind, of_w = vector_along_layers(mesh, horizontal), along_layers(mesh, w)
    if mesh.on_sphere:  # The upward direction turns too.
        widening = mesh.widening(mesh.heights)
        for axis, u in enumerate(horizontal):
            of_wind[axis][axis] += w[: mesh.columns] / (mesh.radius * widening)
            of_w[axis] = (of_w[axis] - u[: mesh.columns] / mesh.radius) / widening
    rows = zip(of_wind, horizontal, strict=True)
    return [*([*along, upwards(mesh, u[: mesh.columns])] for along, u in rows), [*of_w, stretching]]


def at_fixed_height(mesh: Mesh, derivatives: list[np.ndarray]) -> list[np.ndarray]:
    """The true gradient, from `derivatives` along the layers and then ∂/∂z."""
    if not mesh.has_terrain:
        return derivatives
    *horizontal, vertical = derivatives
    pairs = zip(horizontal, ground_slopes(mesh), strict=True)
    return [*(along - slope * flattening(mesh, mesh.heights) * vertical for along, slope in pairs), vertical]


def scalar_gradient(field: "Field") -> list[np.ndarray]:
    """Of a field in ρ's space on a flat mesh, at the owned cells' centres. Collective."""
    refresh(field)
    mesh = field.mesh
    return at_fixed_height(mesh, [*along_layers(mesh, field.columns), upwards(mesh, field.owned_columns)])


def velocity_gradient(velocity: "Field") -> list[list[np.ndarray]]:
    """[i][j] is ∂uᵢ/∂xⱼ at the owned cells' centres, to second order, along their axes. Collective."""
    return [at_fixed_height(velocity.mesh, derivatives) for derivatives in velocity_along_layers(velocity)]
