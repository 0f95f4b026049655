"""The weights with which recovery gathers the nodes of DG1 at each vertex of the base mesh."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.sparse import entry_rows
from ..mesh.geometry import contract, unit_corners
from ..mesh.mesh import Mesh, once_per_mesh


class Stencils(NamedTuple):
    """Vertex `v` sums entries starts[v]:starts[v + 1], in the order of global cell numbers."""

    starts: np.ndarray
    cells: np.ndarray
    corners: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray  # from the vertex to the cell's centroid, unless the mesh is regular

    def by_node(self, mesh: Mesh) -> sparse.csr_matrix:
        """The weights as a matrix (vertices, cells × corners)."""
        nodes = self.cells.astype(int) * mesh.corners + self.corners
        return sparse.csr_matrix(
            (self.weights, nodes, self.starts), (len(mesh.vertices), len(mesh.cells) * mesh.corners)
        )

    def matrix(self, cells: int) -> sparse.csr_matrix:
        """The weights as a matrix (vertices, cells), for values that are constant across a cell."""
        return sparse.csr_matrix((self.weights, self.cells, self.starts), (len(self.starts) - 1, cells))


def centroids(mesh: Mesh) -> np.ndarray:
    """Of all local cells of the base mesh; shape (cells, components)."""
    return contract(mesh.geometry.mean[:, None], mesh.coordinates)[:, 0]


def _offsets(mesh: Mesh, rows: np.ndarray, nodes: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """From each of the vertices `rows` to the centroid of the cell of each of `nodes`.

    Nodes are the corners of all cells, in the order of global numbers. Each of `nodes` is at its row's vertex, or at
    the `inner` end of a line from there. The way goes through the cells, so that it may cross a periodic seam.
    """
    by_number = np.argsort(mesh.cells.numbers)
    vertex = mesh.connectivity.vertices[by_number].astype(int).ravel()
    places = mesh.coordinates[by_number].reshape(len(vertex), -1)
    offsets = centroids(mesh)[by_number[nodes // mesh.corners]] - places[nodes]
    lines, first = np.unique(vertex * len(mesh.vertices) + vertex[inner], return_index=True)
    is_far = vertex[nodes] != rows
    start = first[np.searchsorted(lines, (rows * len(mesh.vertices) + vertex[nodes])[is_far])]
    offsets[is_far] += places[inner[start]] - places[start]
    if mesh.on_sphere:  # Keep to the tangent plane.
        up = places[np.unique(vertex, return_index=True)[1]][rows] / mesh.radius
        offsets -= up * (offsets * up).sum(axis=1, keepdims=True)
    return offsets


def _linear_correction(mesh: Mesh, vertex: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The least change of `weights` that makes each vertex exact for the cell means of a linear field."""

    def total(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(mesh.vertices), *values.shape[1:]))
        np.add.at(sums, vertex, values)
        return sums

    scatter = offsets - total(offsets)[vertex] / np.bincount(vertex)[vertex, None]
    # Where the cells lie nearly in a line, as in a channel one cell wide, nothing is known across it.
    inverse = np.linalg.pinv(total(scatter[:, :, None] * scatter[:, None]), 1e-3)
    return -contract(scatter[:, None], contract(inverse, total(weights[:, None] * offsets)[..., None])[vertex]).ravel()


@once_per_mesh
def stencils(mesh: Mesh, extrapolate: bool, always_linear: bool = False) -> Stencils:
    """The average over the cells at each vertex, and if asked its linear extrapolation to side walls.

    On an irregular mesh it is exact for linear fields; on the sphere's surface only if `always_linear`.
    """
    by_number = np.argsort(mesh.cells.numbers)
    vertex = mesh.connectivity.vertices[by_number].astype(int).ravel()
    node = np.arange(len(vertex))

    def mean_over(nodes: np.ndarray) -> sparse.csr_matrix:
        weights = 1 / np.bincount(vertex[nodes])[vertex[nodes]]
        return sparse.csr_matrix((weights, (vertex[nodes], nodes)), (len(mesh.vertices), len(node)))

    # From a corner on a wall, a line runs through the cell to an inner corner.
    sides = 2 * np.arange(mesh.dimension) + unit_corners(mesh.dimension).astype(int)
    is_on_wall = mesh.walls[by_number][:, sides]  # (cells, corners, axes)
    inner = node ^ (is_on_wall << np.arange(mesh.dimension)).sum(axis=2).ravel()  # the other end of each such axis
    on_wall = np.bincount(vertex, inner != node) > 0
    matrix = mean_over(node)
    if extrapolate:
        # The wall's value is twice the middle of that line, less the recovered value at its inner end.
        itself = sparse.identity(len(node), format="csr")
        lines = itself + itself[inner] - matrix[vertex[inner]]
        matrix = mean_over(node[~on_wall[vertex]]) + mean_over(node[inner != node]) @ lines
    matrix.sort_indices()
    cells, corners = np.divmod(matrix.indices, mesh.corners)
    rows = entry_rows(matrix).astype(int)
    offsets = np.zeros((0, 0)) if mesh.is_regular else _offsets(mesh, rows, matrix.indices, inner)
    # On a grid the cells at a vertex balance each other, and the sphere's surface keeps the paper's average.
    if (mesh.extruded or always_linear) and not mesh.is_regular:
        correction = _linear_correction(mesh, rows, offsets, matrix.data)
        if not extrapolate:
            correction[on_wall[rows]] = 0
        matrix.data += correction
    return Stencils(
        starts=matrix.indptr.astype(np.uint32),
        cells=by_number[cells].astype(np.uint32),
        corners=corners.astype(np.uint32),
        weights=matrix.data,
        offsets=np.ascontiguousarray(offsets),  # Kernels are compiled for one layout.
    )
