"""One Runge-Kutta stage of upwind DG1 (section 3.2.1).

With an RT0 wind, the weak form is a sum of 1D operators, one along each line of nodes. On a line
from node a to node b, let i be the flux into the cell at a node and j = max(i, 0)(outside - q). Then

    Δq_a = i_a (q_a - q_b) + 4 j_a - 2 j_b,

and likewise for b. The conservative form adds q times the net inflow. Geometry enters only at the end.
"""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.kernel import part
from ..kernels.lanes import larger, layers, scratch, spread, unmasked
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry


class Motion(NamedTuple):
    """A step of `dt` seconds in a wind, given by its fluxes."""

    dt: float
    side_flux: np.ndarray
    level_flux: np.ndarray


class Stage(NamedTuple):
    """out = keep × start + mix × (q - start) + weight × Δq."""

    keep: float
    mix: float
    weight: float
    conservative: bool


@part
def _add_line(change: Any, own: Any, a: int, b: int, inflows: tuple[Any, Any], outside: tuple[Any, Any]) -> None:
    (inflow_a, inflow_b), (outside_a, outside_b) = inflows, outside
    upwind_a, upwind_b = 2 * larger(inflow_a, 0.0), 2 * larger(inflow_b, 0.0)
    slope, jump_a, jump_b = own[a] - own[b], outside_a - own[a], outside_b - own[b]
    change[a] = change[a] + inflow_a * slope + 2 * upwind_a * jump_a - upwind_b * jump_b
    change[b] = change[b] - inflow_b * slope + 2 * upwind_b * jump_b - upwind_a * jump_a


@part
def upwind_stage(
    mesh: Connectivity,
    geometry: Geometry,
    motion: Motion,
    stage: Stage,
    start: np.ndarray,
    q: np.ndarray,
    slots: np.ndarray,
    index: int,
    cell: int,
    out: np.ndarray,
) -> None:
    """Take `stage` in the column `cell`.

    `start` and `out` have shape (corners, 2, layers), and so has q[slots[column], index] for each column.
    All lie in `padded_zeros`: what is read beyond floor and lid is finite, and meets no flow.
    """
    corners, slot, factor = 1 << len(mesh.axes), slots[cell], stage.weight * motion.dt
    is_uniform = not len(geometry.inverse_mass)
    is_plain = is_uniform and not stage.mix
    adds_to_start = is_plain and stage.keep == 1
    if is_uniform:
        factor /= geometry.area[cell]
    inflow, own, change = scratch(), scratch(), scratch()  # by side; by node, which is 2 corner + top
    for k in layers(len(geometry.thickness)):
        here, below, above, scale = unmasked(k), unmasked(k - 1), unmasked(k + 1), factor * geometry.per_metre[k]
        from_below, from_above = scale * motion.level_flux[cell, k], -scale * motion.level_flux[cell, k + 1]
        for side in range(2 * len(mesh.axes)):
            inflow[side] = -mesh.outward[cell, side] * scale * motion.side_flux[mesh.facets[cell, side], k]
        for node in range(2 * corners):
            own[node] = q[slot, index, node >> 1, node & 1, here]
            change[node] = start[node >> 1, node & 1, here] if adds_to_start else spread(0.0)
        if stage.conservative:
            net = from_below + from_above
            for side in range(2 * len(mesh.axes)):
                net += inflow[side]
            for node in range(2 * corners):
                change[node] += net * own[node]

        for corner in range(corners):
            outside = q[slot, index, corner, 1, below], q[slot, index, corner, 0, above]
            _add_line(change, own, 2 * corner, 2 * corner + 1, (from_below, from_above), outside)
        for axis in range(len(mesh.axes)):
            behind, ahead = slots[mesh.neighbours[cell, 2 * axis]], slots[mesh.neighbours[cell, 2 * axis + 1]]
            for line in range(corners):
                a, top = line >> 1 << 1 - axis, line & 1  # the corner behind
                b = a + (1 << axis)
                outside = (
                    q[behind, index, mesh.facing[cell, axis, a], top, here],
                    q[ahead, index, mesh.facing[cell, axis, b], top, here],
                )
                _add_line(change, own, 2 * a + top, 2 * b + top, (inflow[2 * axis], inflow[2 * axis + 1]), outside)

        if is_plain:
            for node in range(2 * corners):
                out[node >> 1, node & 1, k] = change[node]
            continue
        for node in range(2 * corners):
            first, delta = start[node >> 1, node & 1, here], change[node]
            if not is_uniform:
                delta = spread(0.0)
                for other in range(corners):
                    delta += geometry.inverse_mass[cell, node >> 1, other] * change[2 * other + (node & 1)]
            out[node >> 1, node & 1, k] = stage.keep * first + (stage.mix * (own[node] - first) + delta)
