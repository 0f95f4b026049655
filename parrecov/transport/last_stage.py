"""What a projection needs of a last stage: means of its change Δq, or for a density the flows through the faces.

The stage is linear along each line of nodes, so the nodes are summed before it, and few lines are left. The arguments
are as in `upwind.py`. The results go to the rows of `out` (rows, layers), which is `padded_zeros`.
"""

from typing import Any

import numpy as np

from ..kernels.constants import unrolled
from ..kernels.kernel import part
from ..kernels.lanes import larger, scratch, where_positive
from ..kernels.spans import layers, unmasked
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from .upwind import Form, Motion, along_line, has_even_w


@part
def _upwind(motion: Motion, inflows: tuple[Any, Any]) -> tuple[Any, Any]:
    """2 max(i, 0), or with no upwinding i, at the two ends of a line."""
    a, b = inflows
    return a + motion.upwinding * larger(a, -a), b + motion.upwinding * larger(b, -b)


@part
def _across_side(
    mesh: Connectivity, slots: np.ndarray, cell: int, side: int, q: np.ndarray, top: int, k: Any
) -> tuple[Any, Any]:
    """The sums of the nodes on the bottom or top edge of a side: the cell's own, and its neighbour's."""
    axis, slot, neighbour = side >> 1, slots[cell], slots[mesh.neighbours[cell, side]]
    first = (side & 1) << axis
    own, outside = q[slot, first, top, k], q[neighbour, mesh.facing[cell, axis, first], top, k]
    if len(mesh.axes) == 1:
        return own, outside
    second = first + (2 >> axis)
    return own + q[slot, second, top, k], outside + q[neighbour, mesh.facing[cell, axis, second], top, k]


@part
def _on_level(mesh: Connectivity, slot: int, q: np.ndarray, top: int, k: Any) -> Any:
    """The sum of the nodes on a bottom or a top."""
    total = q[slot, 0, top, k] + q[slot, 1, top, k]
    return total if len(mesh.axes) == 1 else total + (q[slot, 2, top, k] + q[slot, 3, top, k])


@part
def horizontal_means(
    mesh: Connectivity,
    geometry: Geometry,
    motion: Motion,
    form: Form,
    slots: np.ndarray,
    cell: int,
    q: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[top] is the mean of Δq over the cell's bottom or top."""
    sides, slot, inflow = 2 * len(mesh.axes), slots[cell], motion.inflows[cell]
    factor, change = motion.dt / (geometry.area[cell] * (1 << len(mesh.axes))), scratch(q)
    for layer in layers(len(geometry.thickness), q):
        k = unmasked(layer)
        own = _on_level(mesh, slot, q, 0, k), _on_level(mesh, slot, q, 1, k)
        outside = _on_level(mesh, slot, q, 1, k - 1), _on_level(mesh, slot, q, 0, k + 1)
        inflows = inflow[sides, k], inflow[sides + 1, k]
        change[0], change[1] = along_line(inflows, _upwind(motion, inflows), own, outside, (0.0, 0.0))
        net = inflows[0] + inflows[1]
        for axis in unrolled(len(mesh.axes)):
            behind = 2 * axis
            inflows = inflow[behind, k], inflow[behind + 1, k]
            upwind = _upwind(motion, inflows)
            net += inflows[0] + inflows[1]
            for top in unrolled(2):
                a, beyond_a = _across_side(mesh, slots, cell, behind, q, top, k)
                b, beyond_b = _across_side(mesh, slots, cell, behind + 1, q, top, k)
                jumps = upwind[0] * (beyond_a - a) + upwind[1] * (beyond_b - b)
                change[top] += (inflows[0] - inflows[1]) * (a - b) + jumps  # Δq_a + Δq_b
        scale = factor * geometry.per_metre[layer]
        for top in unrolled(2):
            out[top, k] = scale * (change[top] + net * own[top] if form.is_conservative else change[top])


@part
def _both_ends(q: np.ndarray, slot: int, corner: int, k: Any) -> Any:
    return q[slot, corner, 0, k] + q[slot, corner, 1, k]


@part
def vertical_means(
    mesh: Connectivity,
    geometry: Geometry,
    motion: Motion,
    form: Form,
    slots: np.ndarray,
    cell: int,
    q: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[corner] is the mean of Δq along the cell's upright edge there."""
    axes, corners, slot, inflow = len(mesh.axes), 1 << len(mesh.axes), slots[cell], motion.inflows[cell]
    factor = motion.dt / 2 / (geometry.area[cell] if form.is_uniform else 1.0)
    own, change, upright = scratch(q), scratch(q), scratch(q)
    for layer in layers(len(geometry.thickness), q):
        k = unmasked(layer)
        net = 0.0
        for face in unrolled(2 * axes + 2):
            net += inflow[face, k]
        inflows = inflow[2 * axes, k], inflow[2 * axes + 1, k]
        upwind = _upwind(motion, inflows)
        for corner in unrolled(corners):
            bottom, top = q[slot, corner, 0, k], q[slot, corner, 1, k]
            jumps = upwind[0] * (q[slot, corner, 1, k - 1] - bottom) + upwind[1] * (q[slot, corner, 0, k + 1] - top)
            own[corner], change[corner] = bottom + top, (inflows[0] - inflows[1]) * (bottom - top) + jumps
            if form.is_conservative:
                change[corner] += net * own[corner]
            if has_even_w(form):
                upright[corner], change[corner] = change[corner], 0.0
        for axis in unrolled(axes):
            behind, ahead = slots[mesh.neighbours[cell, 2 * axis]], slots[mesh.neighbours[cell, 2 * axis + 1]]
            inflows = inflow[2 * axis, k], inflow[2 * axis + 1, k]
            upwind = _upwind(motion, inflows)
            for line in unrolled(corners >> 1):
                a = line << 1 - axis
                b = a + (1 << axis)
                outside = (
                    _both_ends(q, behind, mesh.facing[cell, axis, a], k),
                    _both_ends(q, ahead, mesh.facing[cell, axis, b], k),
                )
                change[a], change[b] = along_line(inflows, upwind, (own[a], own[b]), outside, (change[a], change[b]))
        scale = factor * geometry.per_metre[layer]
        for corner in unrolled(corners):
            mean = change[corner]
            if not form.is_uniform:
                mean = upright[corner] * (1 / geometry.area[cell]) if has_even_w(form) else 0.0
                for other in unrolled(corners):
                    mean += geometry.inverse_mass[cell, corner, other] * change[other]
            out[corner, k] = scale * mean


@part
def _flow(motion: Motion, inflow: Any, own: Any, outside: Any) -> Any:
    """It has one product that rounds, so the two cells of a face find the same to the bit, in any precision."""
    upwind = where_positive(inflow, outside, own)
    return inflow * (motion.upwinding * upwind + (1 - motion.upwinding) / 2 * (own + outside))


@part
def face_flows(
    mesh: Connectivity, geometry: Geometry, motion: Motion, slots: np.ndarray, cell: int, q: np.ndarray, out: np.ndarray
) -> None:
    """out[face] is the flow of q into the cell there, times the number of nodes on a face."""
    sides, slot, inflow = 2 * len(mesh.axes), slots[cell], motion.inflows[cell]
    for layer in layers(len(geometry.thickness), q):
        k = unmasked(layer)
        for side in unrolled(sides):
            bottom, beyond_bottom = _across_side(mesh, slots, cell, side, q, 0, k)
            top, beyond_top = _across_side(mesh, slots, cell, side, q, 1, k)
            out[side, k] = _flow(motion, inflow[side, k], bottom + top, beyond_bottom + beyond_top)
        for end in unrolled(2):
            own, outside = _on_level(mesh, slot, q, end, k), _on_level(mesh, slot, q, 1 - end, k + (2 * end - 1))
            out[sides + end, k] = _flow(motion, inflow[sides + end, k], own, outside)
