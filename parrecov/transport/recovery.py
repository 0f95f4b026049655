"""The recovery operator R: V0 → Ṽ1 (section 2.3), which averages at vertices and mends the walls."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..mesh.connectivity import Connectivity
from ..mesh.geometry import unit_corners
from ..mesh.mesh import Mesh, once_per_mesh
from ..runtime.kernel import kernel
from ..runtime.lanes import layers, spread


class Stencils(NamedTuple):
    """Vertex `v` sums entries starts[v]:starts[v + 1], in the order of global cell numbers."""

    starts: np.ndarray
    cells: np.ndarray
    corners: np.ndarray
    weights: np.ndarray
    below: np.ndarray  # (levels,): the weight of the layer below; the layer above has the rest
    on_wall: np.ndarray  # (vertices,): whether it is on a side wall


@once_per_mesh
def stencils(mesh: Mesh, extrapolate: bool) -> Stencils:
    """The average over the cells at each vertex, and if asked its linear extrapolation to side walls."""
    by_number = np.argsort(mesh.cells.numbers)
    vertex = mesh.connectivity.vertices[by_number].astype(int).ravel()
    node = np.arange(len(vertex))

    def mean_over(nodes: np.ndarray) -> sparse.csr_matrix:
        weights = 1 / np.bincount(vertex[nodes])[vertex[nodes]]
        return sparse.csr_matrix((weights, (vertex[nodes], nodes)), (len(mesh.vertices), len(node)))

    # From a corner on a wall, a line runs through the cell to an inner corner.
    sides = 2 * np.arange(mesh.dimension) + unit_corners(mesh.dimension).astype(int)
    inner = node ^ (mesh.walls[by_number][:, sides] << np.arange(mesh.dimension)).sum(axis=2).ravel()
    on_wall = np.bincount(vertex, inner != node) > 0
    matrix = mean_over(node)
    if extrapolate:
        # The wall's value is twice the middle of that line, less the recovered value at its inner end.
        itself = sparse.identity(len(node), format="csr")
        lines = itself + itself[inner] - matrix[vertex[inner]]
        matrix = mean_over(node[~on_wall[vertex]]) + mean_over(node[inner != node]) @ lines
    matrix.sort_indices()
    cells, corners = np.divmod(matrix.indices, mesh.corners)
    # The nearer layer weighs more, which keeps second order on stretched layers.
    thickness = mesh.geometry.thickness
    below = np.concatenate([[0], thickness[1:] / (thickness[1:] + thickness[:-1]), [1]])
    starts, cells, corners = (index.astype(np.uint32) for index in (matrix.indptr, by_number[cells], corners))
    return Stencils(starts, cells, corners, matrix.data, below, on_wall)


@once_per_mesh
def _least_gradient(mesh: Mesh) -> np.ndarray:
    """G of shape (cells, floor or lid, corners, corners): wall values = 2 mean + G inner values.

    This minimises ∫|∇q|² over a rectangular cell. Each horizontal mode has at the wall a multiple γ of
    its inner amplitude; in a slice γ = (a² - 2)/(a² + 4), with a = Δx/Δz.
    """
    geometry, ends = mesh.geometry, unit_corners(mesh.dimension)
    facet_lengths = np.linalg.norm(geometry.normals, axis=2).reshape(-1, mesh.dimension, 2).mean(axis=2)
    stiffness = (12 * (facet_lengths / geometry.area[:, None])[:, None] ** 2 * ends).sum(axis=2)
    ratio = stiffness[:, None] * geometry.thickness[[0, -1], None] ** 2
    gamma = (6 - ratio) / (6 + 2 * ratio)
    gamma[..., 0] = -1  # The cell's mean is fixed.
    modes = (-1.0) ** (ends @ ends.T)
    return (gamma[..., None, None] * modes[:, :, None] * modes[:, None, :]).sum(axis=2) / mesh.corners


@kernel
def _average(stencil: Stencils, q: np.ndarray, out: np.ndarray) -> None:
    for vertex in range(len(out)):
        for component in range(out.shape[1]):
            for k in layers(out.shape[-1]):
                below, above = spread(0.0), spread(0.0)
                for entry in range(stencil.starts[vertex], stencil.starts[vertex + 1]):
                    cell, corner = stencil.cells[entry], stencil.corners[entry]
                    below += stencil.weights[entry] * q[cell, component, corner, 1, k - 1]
                    above += stencil.weights[entry] * q[cell, component, corner, 0, k]
                out[vertex, component, k] = above + stencil.below[k] * (below - above)


@kernel
def _mend_floor_and_lid(
    mesh: Connectivity,
    mean: np.ndarray,
    stencil: Stencils,
    least_gradient: np.ndarray,
    components: int,
    q: np.ndarray,
    out: np.ndarray,
) -> None:
    count = q.shape[-1]
    for vertex in range(len(out)):
        for component in range(components):
            for lid in range(2):
                k, inner = (count - 1, count - 1) if lid else (0, 1)
                value = 0.0
                for entry in range(stencil.starts[vertex], stencil.starts[vertex + 1]):
                    cell, corner = stencil.cells[entry], stencil.corners[entry]
                    if stencil.on_wall[vertex]:  # Here only extrapolation is exact for linear fields.
                        node = q[cell, component, corner, 0, k] + q[cell, component, corner, 1, k]
                        node -= out[vertex, component, inner]
                    else:
                        node = 0.0
                        for other in range(1 << len(mesh.axes)):
                            line = q[cell, component, other, 0, k] + q[cell, component, other, 1, k]
                            known = out[mesh.vertices[cell, other], component, inner]
                            node += mean[cell, other] * line + least_gradient[cell, lid, corner, other] * known
                    value += stencil.weights[entry] * node
                out[vertex, component, lid * count] = value


def recover(mesh: Mesh, space: str, q: np.ndarray, out: np.ndarray, wall_recovery: bool) -> None:
    """R of a field in `space`, given at DG1's nodes on all local cells.

    `out` has shape (vertices, components, levels), and is right on the vertices of owned cells.
    """
    stencil = stencils(mesh, wall_recovery)
    _average(stencil, q, out)
    # θ and the vertical velocity have nodes on floor and lid, so they need nothing more there.
    components = q.shape[1] - (space != "rho")
    if wall_recovery and components and mesh.layers > 1:
        _mend_floor_and_lid(mesh.connectivity, mesh.geometry.mean, stencil, _least_gradient(mesh), components, q, out)
