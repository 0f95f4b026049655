"""One Runge-Kutta stage of upwind DG1 (section 3.2.1), and the Courant number.

With an RT0 wind, the weak form is a sum of 1D operators, one along each line of nodes. On a line
from node a to node b, let i be the flux into the cell at a node and j = max(i, 0)(outside - q). Then

    Δq_a = i_a (q_a - q_b) + 4 j_a - 2 j_b,

and likewise for b. The conservative form adds q times the net inflow. Geometry enters only at the end.
"""

from typing import NamedTuple

import numpy as np

from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..runtime.kernel import kernel, part
from ..runtime.lanes import larger, layers, scratch
from ..runtime.startup import MPI
from ..spaces.local import LocalArray


class Motion(NamedTuple):
    """A step of `dt` seconds in a wind, given by its fluxes."""

    dt: float
    side_flux: np.ndarray
    level_flux: np.ndarray


@part
def upwind_stage(
    mesh: Connectivity,
    geometry: Geometry,
    motion: Motion,
    conservative: float,
    keep: float,
    start: np.ndarray,
    weight: float,
    q: np.ndarray,
    slots: np.ndarray,
    index: int,
    cell: int,
    out: np.ndarray,
) -> None:
    """out = keep * start + weight * (q + Δq - start), in the column `cell`. `conservative` and `keep` are 0 or 1.

    `start` and `out` have shape (corners, 2, layers), and so has q[slots[column], index] for each column.
    """
    corners, slot = 1 << len(mesh.axes), slots[cell]
    inflow, own, change = scratch(), scratch(), scratch()  # by side; by node, which is 2 corner + top
    for k in layers(len(geometry.thickness)):
        from_below, from_above = motion.level_flux[cell, k], -motion.level_flux[cell, k + 1]
        net = from_below + from_above
        for side in range(2 * len(mesh.axes)):
            inflow[side] = -mesh.outward[cell, side] * motion.side_flux[mesh.facets[cell, side], k]
            net += inflow[side]
        net *= conservative

        for corner in range(corners):
            a, b = q[slot, index, corner, 0, k], q[slot, index, corner, 1, k]
            j_a = larger(from_below, 0.0) * (q[slot, index, corner, 1, k - 1] - a)
            j_b = larger(from_above, 0.0) * (q[slot, index, corner, 0, k + 1] - b)
            own[2 * corner], own[2 * corner + 1] = a, b
            change[2 * corner] = net * a + from_below * (a - b) + 4 * j_a - 2 * j_b
            change[2 * corner + 1] = net * b - from_above * (a - b) + 4 * j_b - 2 * j_a

        for axis in range(len(mesh.axes)):
            for corner in range(corners):
                side = 2 * axis + (corner >> axis & 1)
                neighbour, facing = slots[mesh.neighbours[cell, side]], mesh.facing[cell, axis, corner]
                for top in range(2):
                    node, opposite = 2 * corner + top, 2 * (corner ^ 1 << axis) + top
                    j = larger(inflow[side], 0.0) * (q[neighbour, index, facing, top, k] - own[node])
                    change[node] = change[node] + inflow[side] * (own[node] - own[opposite]) + 4 * j
                    change[opposite] -= 2 * j

        for corner in range(corners):
            for top in range(2):
                delta = geometry.inverse_mass[cell, corner, 0] * change[top]
                for other in range(1, corners):
                    delta += geometry.inverse_mass[cell, corner, other] * change[2 * other + top]
                first = start[corner, top, k]
                moved = own[2 * corner + top] - first + motion.dt * geometry.per_metre[k] * delta
                out[corner, top, k] = keep * first + weight * moved


@kernel
def _fastest_in_each_layer(
    mesh: Connectivity, geometry: Geometry, side_flux: np.ndarray, level_flux: np.ndarray, out: np.ndarray
) -> None:
    for cell in range(len(level_flux)):
        for k in layers(len(out)):
            a, b = level_flux[cell, k], level_flux[cell, k + 1]
            total = larger(larger(a, -a), larger(b, -b))
            for axis in range(len(mesh.axes)):
                a, b = (side_flux[mesh.facets[cell, 2 * axis], k], side_flux[mesh.facets[cell, 2 * axis + 1], k])
                total += larger(larger(a, -a), larger(b, -b))
            out[k] = larger(out[k], total * (1 / geometry.area[cell]))


def courant_number(wind: LocalArray, dt: float) -> float:
    """The largest c_x + c_y + c_z of any cell, each from the faster of its two faces. Collective.

    The ghosts of `wind` must be fresh.
    """
    mesh, (side_flux, level_flux) = wind.mesh, wind.views
    fastest = np.zeros(mesh.layers)
    _fastest_in_each_layer(mesh.connectivity, mesh.geometry, side_flux, level_flux[: mesh.columns], fastest)
    return mesh.comm.allreduce(dt * float((fastest / mesh.geometry.thickness).max()), MPI.MAX)
