"""The kernels of flux-corrected transport (Zalesak, 1979), for mixing ratios q (cells, tracers, rows).

A face's mass flux carries the upwind cell's q, which is monotone, and as much of a second-order excess as
keeps each cell within the range of its neighbours. What leaves one cell enters the next, so mass is kept.
Only differences of q are moved, so a constant stays. A cell's faces are its sides, its bottom and its top.
"""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.constants import unrolled
from ..kernels.kernel import kernel, part
from ..kernels.lanes import larger, scratch, smaller, where_positive
from ..kernels.spans import layers, prefetch
from ..mesh.connectivity import Connectivity
from .flows import Flow
from .stencils import Stencils

# These keep rounding errors from carrying q past a bound, such as below zero.
_SAFETY, _TINY = 1 - 1e-14, 1e-100


class Rows(NamedTuple):
    """The vertical layout of one space."""

    reach: np.ndarray  # (bottom or top, rows): how far that face is above the node, over the span of the slope
    inside: np.ndarray  # (below or above, rows): 1 where there is a row there, and else 0


@kernel
def survey(stencil: Stencils, around: Stencils, rows: Rows, q: np.ndarray, ranges: np.ndarray, out: np.ndarray) -> None:
    """out[vertex, tracer] holds the recovered value, and the least and greatest of the cells there, below and above.

    `ranges` (least or greatest, rows) is room for those of one vertex in each row.
    """
    for vertex in range(len(out)):
        for tracer in range(q.shape[1]):
            for k in layers(q.shape[-1]):
                first = q[around.cells[around.starts[vertex]], tracer, k]
                value, least, greatest = first, first, first
                for entry in range(stencil.starts[vertex], stencil.starts[vertex + 1]):
                    value += stencil.weights[entry] * (q[stencil.cells[entry], tracer, k] - first)
                for entry in range(around.starts[vertex], around.starts[vertex + 1]):
                    other = q[around.cells[entry], tracer, k]
                    least, greatest = smaller(least, other), larger(greatest, other)
                out[vertex, tracer, 0, k], ranges[0, k], ranges[1, k] = value, least, greatest
            for k in layers(q.shape[-1]):
                least, greatest = ranges[0, k], ranges[1, k]
                for end in unrolled(2):
                    inside, j = rows.inside[end, k], k + (2 * end - 1)
                    least = where_positive(inside, smaller(least, ranges[0, j]), least)
                    greatest = where_positive(inside, larger(greatest, ranges[1, j]), greatest)
                out[vertex, tracer, 1, k], out[vertex, tracer, 2, k] = least, greatest


@part
def _upwind_step(mesh: Connectivity, flow: Flow, q: np.ndarray, cell: int, tracer: int, k: Any) -> Any:
    own = q[cell, tracer, k]
    change = larger(flow.upward[cell, k], 0.0) * (q[cell, tracer, k - 1] - own)
    change -= smaller(flow.upward[cell, k + 1], 0.0) * (q[cell, tracer, k + 1] - own)
    for side in unrolled(2 * len(mesh.axes)):
        change -= smaller(flow.outward[cell, side, k], 0.0) * (q[mesh.neighbours[cell, side], tracer, k] - own)
    return own + change * flow.after[cell, k]


@kernel
def find_monotone(mesh: Connectivity, flow: Flow, q: np.ndarray, out: np.ndarray) -> None:
    """The upwind step alone, which is of first order."""
    for cell in range(len(flow.after)):
        for tracer in range(q.shape[1]):
            for k in layers(q.shape[-1]):
                out[cell, tracer, k] = _upwind_step(mesh, flow, q, cell, tracer, k)


@kernel
def find_excess(
    mesh: Connectivity, mean: np.ndarray, rows: Rows, flow: Flow, q: np.ndarray, vertices: np.ndarray, out: np.ndarray
) -> None:
    """out[cell, tracer, face] is the outflow there, times the lifted value half a step on, less the cell's own."""
    sides, corners = 2 * len(mesh.axes), 1 << len(mesh.axes)
    outflow, departure = scratch(), scratch()
    for cell in range(len(flow.before)):
        for tracer in range(q.shape[1]):
            for k in layers(q.shape[-1]):
                own, first, centre = q[cell, tracer, k], vertices[mesh.vertices[cell, 0], tracer, 0, k], 0.0
                for side in unrolled(sides):
                    outflow[side], departure[side] = flow.outward[cell, side, k], 0.0
                for corner in range(1, corners):
                    value = vertices[mesh.vertices[cell, corner], tracer, 0, k] - first
                    centre += mean[cell, corner] * value
                    for axis in unrolled(len(mesh.axes)):
                        departure[2 * axis + (corner >> axis & 1)] += value * (2 / corners)
                for side in unrolled(sides):
                    departure[side] -= centre
                rise = rows.inside[0, k] * (own - q[cell, tracer, k - 1])
                rise += rows.inside[1, k] * (q[cell, tracer, k + 1] - own)
                departure[sides], departure[sides + 1] = rows.reach[0, k] * rise, rows.reach[1, k] * rise
                outflow[sides], outflow[sides + 1] = -flow.upward[cell, k], flow.upward[cell, k + 1]

                drift = 0.0
                for face in unrolled(sides + 2):
                    drift += outflow[face] * departure[face]
                drift *= 0.5 * flow.before[cell, k]
                for face in unrolled(sides + 2):
                    out[cell, tracer, face, k] = larger(outflow[face], 0.0) * (departure[face] - drift)


@kernel
def find_room(
    mesh: Connectivity,
    flow: Flow,
    q: np.ndarray,
    vertices: np.ndarray,
    excess: np.ndarray,
    monotone: np.ndarray,
    room: np.ndarray,
) -> None:
    """The `monotone` step, and the shares room[cell, tracer] of its gains and of its losses that it can take."""
    sides = 2 * len(mesh.axes)
    for cell in range(len(monotone)):
        for tracer in range(q.shape[1]):
            for k in layers(q.shape[-1]):
                own = q[cell, tracer, k]
                down = excess[cell, tracer, sides, k] - excess[cell, tracer, sides + 1, k - 1]
                up = excess[cell, tracer, sides + 1, k] - excess[cell, tracer, sides, k + 1]
                gain, loss = -smaller(down, 0.0) - smaller(up, 0.0), larger(down, 0.0) + larger(up, 0.0)
                for side in unrolled(sides):
                    neighbour = mesh.neighbours[cell, side]
                    leaving = excess[cell, tracer, side, k] - excess[neighbour, tracer, mesh.far_sides[cell, side], k]
                    gain, loss = gain - smaller(leaving, 0.0), loss + larger(leaving, 0.0)

                least, greatest = own, own
                for corner in unrolled(1 << len(mesh.axes)):
                    least = smaller(least, vertices[mesh.vertices[cell, corner], tracer, 1, k])
                    greatest = larger(greatest, vertices[mesh.vertices[cell, corner], tracer, 2, k])

                after = flow.after[cell, k]
                monotone[cell, tracer, k] = moved = _upwind_step(mesh, flow, q, cell, tracer, k)
                above, below = larger(greatest - moved - _TINY, 0.0), larger(moved - least - _TINY, 0.0)
                room[cell, tracer, 0, k] = smaller(_SAFETY * above / (gain * after + _TINY), 1.0)
                room[cell, tracer, 1, k] = smaller(_SAFETY * below / (loss * after + _TINY), 1.0)


@kernel
def correct(
    mesh: Connectivity, flow: Flow, excess: np.ndarray, monotone: np.ndarray, room: np.ndarray, out: np.ndarray
) -> None:
    """Add to the monotone step the share of each face's excess for which both of its cells have room."""
    sides = 2 * len(mesh.axes)
    for cell in range(len(monotone)):
        for tracer in range(out.shape[1]):
            prefetch(excess[mesh.neighbours[min(cell + 1, len(monotone) - 1), sides - 1], tracer])
            for k in layers(out.shape[-1]):
                for_gain, for_loss, lost = room[cell, tracer, 0, k], room[cell, tracer, 1, k], 0.0
                for face in unrolled(sides + 2):
                    other, far, j = cell, face ^ 1, k + (2 * (face & 1) - 1)
                    if face < sides:
                        other, far, j = int(mesh.neighbours[cell, face]), int(mesh.far_sides[cell, face]), k
                    leaving = excess[cell, tracer, face, k] - excess[other, tracer, far, j]
                    lost += larger(leaving, 0.0) * smaller(for_loss, room[other, tracer, 0, j])
                    lost += smaller(leaving, 0.0) * smaller(for_gain, room[other, tracer, 1, j])
                out[cell, tracer, k] = monotone[cell, tracer, k] - lost * flow.after[cell, k]
