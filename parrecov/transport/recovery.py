"""The recovery operator R: V0 → Ṽ1 (section 2.3), which averages at vertices and mends the walls."""

import numpy as np

from ..kernels.kernel import kernel
from ..kernels.lanes import layers, spread
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import contract, unit_corners
from ..mesh.mesh import Mesh, once_per_mesh
from .stencils import Stencils, stencils

_OWN = 2  # In `_least_gradient`, the weights for the floor and the lid come first, and then those for the cell's own.


@once_per_mesh
def _least_gradient(mesh: Mesh) -> np.ndarray:
    """What the paper's rule adds to linear extrapolation at floor and lid, as weights (cells, 3, corners, corners).

    The three are for the recovered values one level in from the floor, from the lid, and for the cell's own.
    The rule minimises ∫|∇q|² over a rectangular cell. Each horizontal mode has at the wall a multiple γ of
    its inner amplitude; in a slice γ = (a² - 2)/(a² + 4), with a = Δx/Δz. On a linear field these terms
    cancel between equal neighbours, so they are left out across side walls, and on all but slices and boxes.
    """
    if not mesh.grid:
        return np.zeros((0, 3, mesh.corners, mesh.corners))
    ends = unit_corners(mesh.dimension)
    stiffness = 12 * ends @ [(axis.cells / axis.length) ** 2 for axis in mesh.grid]
    ratio = stiffness * mesh.geometry.thickness[[0, -1], None] ** 2
    is_sloping = ends.any(axis=1)  # by mode; the mean needs nothing
    factors = np.where(is_sloping, np.vstack([1 + (6 - ratio) / (6 + 2 * ratio), -np.ones(mesh.corners)]), 0.0)
    crosses_wall = mesh.walls[:, 2 * np.arange(mesh.dimension) + ends.astype(int)] @ ends.T > 0  # by corner and mode
    modes = (-1.0) ** (ends @ ends.T)
    return contract(factors[:, None] * np.where(crosses_wall, 0.0, modes)[:, None], modes) / mesh.corners


@kernel
def _average(stencil: Stencils, q: np.ndarray, out: np.ndarray) -> None:
    """out (vertices, components, levels) is the weighted mean of the nodes of the DG1 array `q` that meet there."""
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
    stencil: Stencils,
    around: Stencils,
    least_gradient: np.ndarray,
    q: np.ndarray,
    out: np.ndarray,
) -> None:
    """Replace the averages in `out` on floor and lid by linear extrapolation, plus `least_gradient` if it has rows."""
    count = q.shape[-1]
    for vertex in range(len(out)):
        for component in range(out.shape[1]):
            for lid in range(2):
                k, inner = (count - 1, count - 1) if lid else (0, 1)
                value = -out[vertex, component, inner]
                for entry in range(stencil.starts[vertex], stencil.starts[vertex + 1]):
                    cell, corner = stencil.cells[entry], stencil.corners[entry]
                    line = q[cell, component, corner, 0, k] + q[cell, component, corner, 1, k]
                    value += stencil.weights[entry] * line
                if len(least_gradient):
                    for entry in range(around.starts[vertex], around.starts[vertex + 1]):
                        cell, corner, node = around.cells[entry], around.corners[entry], 0.0
                        for other in range(1 << len(mesh.axes)):
                            line = q[cell, component, other, 0, k] + q[cell, component, other, 1, k]
                            node += least_gradient[cell, _OWN, corner, other] * line
                            known = out[mesh.vertices[cell, other], component, inner]
                            node += least_gradient[cell, lid, corner, other] * known
                        value += around.weights[entry] * node
                out[vertex, component, count if lid else 0] = value


def recover(mesh: Mesh, q: np.ndarray, out: np.ndarray, wall_recovery: bool, *, has_end_nodes: bool) -> None:
    """R of a field, given at DG1's nodes on all local cells.

    `out` has shape (vertices, components, levels), and is right on the vertices of owned cells.
    θ and w have nodes on floor and lid, so they need nothing more there.
    """
    stencil = stencils(mesh, wall_recovery)
    _average(stencil, q, out)
    if wall_recovery and not has_end_nodes and mesh.layers > 1:
        _mend_floor_and_lid(mesh.connectivity, stencil, stencils(mesh, False), _least_gradient(mesh), q, out)
