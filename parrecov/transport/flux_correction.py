"""The kernels of flux-corrected transport (Zalesak, 1979), for mixing ratios q (cells, tracers, rows).

A face's mass flux carries the upwind cell's q, which is monotone, and as much of a second-order excess as
keeps each cell within the range of its neighbours. What leaves one cell enters the next, so mass is kept.
Only differences of q are moved, so a constant stays. A cell's faces are its sides, its bottom and its top.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.constants import unrolled
from ..kernels.kernel import kernel
from ..kernels.lanes import larger, scratch, smaller
from ..kernels.spans import layers
from ..mesh.connectivity import Connectivity
from .stencils import Stencils

# These keep rounding errors from carrying q past a bound, such as below zero.
_SAFETY, _TINY = 1 - 1e-14, 1e-100


class Flow(NamedTuple):
    """What all tracers of one space share, in kg, for the owned columns."""

    outward: np.ndarray  # (columns, sides, rows)
    upward: np.ndarray  # (columns, rows + 1)
    before: np.ndarray  # (columns, rows): one over the mass at the start of the step
    after: np.ndarray  # and at its end


class Rows(NamedTuple):
    """The vertical layout of one space."""

    reach: np.ndarray  # (bottom or top, rows): how far that face is above the node, over the span of the slope
    inside: np.ndarray  # (below or above, rows): 1 where there is a row there, and else 0


@kernel
def survey(stencil: Stencils, around: Stencils, q: np.ndarray, out: np.ndarray) -> None:
    """out[vertex, tracer] holds the recovered value, and the least and greatest of the cells there."""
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
                out[vertex, tracer, 0, k], out[vertex, tracer, 1, k], out[vertex, tracer, 2, k] = value, least, greatest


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
    rows: Rows,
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
                change = larger(flow.upward[cell, k], 0.0) * (q[cell, tracer, k - 1] - own)
                change -= smaller(flow.upward[cell, k + 1], 0.0) * (q[cell, tracer, k + 1] - own)
                down = excess[cell, tracer, sides, k] - excess[cell, tracer, sides + 1, k - 1]
                up = excess[cell, tracer, sides + 1, k] - excess[cell, tracer, sides, k + 1]
                gain, loss = -smaller(down, 0.0) - smaller(up, 0.0), larger(down, 0.0) + larger(up, 0.0)
                for side in unrolled(sides):
                    neighbour = mesh.neighbours[cell, side]
                    change -= smaller(flow.outward[cell, side, k], 0.0) * (q[neighbour, tracer, k] - own)
                    leaving = excess[cell, tracer, side, k] - excess[neighbour, tracer, mesh.far_sides[cell, side], k]
                    gain, loss = gain - smaller(leaving, 0.0), loss + larger(leaving, 0.0)

                least, greatest = own, own
                for shift in range(-1, 2):
                    low, high = np.inf, -np.inf
                    for corner in unrolled(1 << len(mesh.axes)):
                        low = smaller(low, vertices[mesh.vertices[cell, corner], tracer, 1, k + shift])
                        high = larger(high, vertices[mesh.vertices[cell, corner], tracer, 2, k + shift])
                    if shift:  # Beyond floor and lid, the cell's own value stands in.
                        inside = rows.inside[(shift + 1) >> 1, k]
                        low, high = inside * low + (1 - inside) * own, inside * high + (1 - inside) * own
                    least, greatest = smaller(least, low), larger(greatest, high)

                after = flow.after[cell, k]
                monotone[cell, tracer, k] = moved = own + change * after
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
