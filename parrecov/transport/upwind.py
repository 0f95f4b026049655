"""One Runge-Kutta stage of upwind DG1 (section 3.2.1).

With an RT0 wind, the weak form is a sum of 1D operators, one along each line of nodes. On a line
from node a to node b, let i be the flux into the cell at a node and j = max(i, 0)(outside - q). Then

    Δq_a = i_a (q_a - q_b) + 4 j_a - 2 j_b,

and likewise for b. The conservative form adds q times the net inflow. Geometry enters only at the end.

DG1 lies in a pool q (slots, corners, 2, layers) of `padded_zeros`, with the column `cell` in q[slots[cell]].
What is read beyond floor and lid is finite, and meets no flow.
"""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.constants import unrolled
from ..kernels.kernel import kernel, part
from ..kernels.lanes import larger, scratch
from ..kernels.spans import layers, unmasked
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..spaces.faces import Faces


class Motion(NamedTuple):
    """A step of `dt` seconds in a wind."""

    dt: float
    inflows: np.ndarray  # (columns, faces, layers) in m³/s, as `padded_zeros`: the sides, the bottom and the top
    upwinding: float  # 1, or 0 for the mean of a face's two sides, which only a last stage may take


class Form(NamedTuple):
    """What a stage is compiled for."""

    is_uniform: bool  # whether the inverse of the mass matrix is one over the area
    is_conservative: bool
    mixes: bool  # whether `mix` counts
    is_skewed: bool = False  # whether it is a velocity, on a base mesh that is not regular

    @property
    def variant(self) -> "Form":
        return self


class Stage(NamedTuple):
    """out = start + mix × (q - start) + weight × Δq. Each of the three arrays is given by its slots."""

    mix: float
    weight: float
    start: int
    q: np.ndarray
    out: int


@kernel
def find_inflows(mesh: Connectivity, wind: Faces, out: np.ndarray) -> None:
    """Those of a Motion, from fluxes with fresh near ghosts."""
    sides = 2 * len(mesh.axes)
    for cell in range(len(out)):
        for k in layers(wind.sides.shape[-1]):
            for side in unrolled(sides):
                out[cell, side, unmasked(k)] = -mesh.outward[cell, side] * wind.sides[mesh.facets[cell, side], k]
            out[cell, sides, unmasked(k)] = wind.levels[cell, k]
            out[cell, sides + 1, unmasked(k)] = -wind.levels[cell, k + 1]


@part
def has_even_w(form: Form) -> bool:
    """Whether w is the same all over a level, rather than one over the area element, as RT0 has it.

    On a cell that is no parallelogram the two differ at any resolution. A cell's mean hides that, but no flux does.
    """
    return bool(form.is_skewed) and not form.is_conservative


@part
def along_line(inflows: Any, upwind: Any, own: Any, outside: Any, change: Any) -> tuple[Any, Any]:
    """`change` plus Δq. Each argument is a pair, for the nodes a and b, and `upwind` is 2 max(i, 0)."""
    slope, jump_a, jump_b = own[0] - own[1], outside[0] - own[0], outside[1] - own[1]
    return (
        change[0] + inflows[0] * slope + 2 * upwind[0] * jump_a - upwind[1] * jump_b,
        change[1] - inflows[1] * slope + 2 * upwind[1] * jump_b - upwind[0] * jump_a,
    )


@part
def upwind_stage(
    mesh: Connectivity, geometry: Geometry, motion: Motion, form: Form, stage: Stage, cell: int, q: np.ndarray
) -> None:
    """Take `stage` in the column `cell`."""
    axes, corners = len(mesh.axes), 1 << len(mesh.axes)
    slot, factor = stage.q[cell], stage.weight * motion.dt
    if form.is_uniform:
        factor /= geometry.area[cell]
    inflow, change, upright = scratch(q), scratch(q), scratch(q)  # by face; by node, which is 2 corner + top
    for layer in layers(len(geometry.thickness), q):
        k, scale = unmasked(layer), factor * geometry.per_metre[layer]
        net = 0.0
        for face in unrolled(2 * axes + 2):
            inflow[face] = scale * motion.inflows[cell, face, k]
            net += inflow[face]

        vertical = inflow[2 * axes], inflow[2 * axes + 1]
        upwind = 2 * larger(vertical[0], 0.0), 2 * larger(vertical[1], 0.0)
        for corner in unrolled(corners):
            own = q[slot, corner, 0, k], q[slot, corner, 1, k]
            for top in unrolled(2):
                change[2 * corner + top] = _start(form, stage, q, slot, corner, top, k) if form.is_uniform else 0.0
                if form.is_conservative:
                    change[2 * corner + top] += net * own[top]
            outside = q[slot, corner, 1, k - 1], q[slot, corner, 0, k + 1]
            a, b = 2 * corner, 2 * corner + 1
            if has_even_w(form):
                upright[a], upright[b] = along_line(vertical, upwind, own, outside, (0.0, 0.0))
            else:
                change[a], change[b] = along_line(vertical, upwind, own, outside, (change[a], change[b]))

        for axis in unrolled(axes):
            behind, ahead = stage.q[mesh.neighbours[cell, 2 * axis]], stage.q[mesh.neighbours[cell, 2 * axis + 1]]
            inflows = inflow[2 * axis], inflow[2 * axis + 1]
            upwind = 2 * larger(inflows[0], 0.0), 2 * larger(inflows[1], 0.0)
            for line in unrolled(corners):
                first, top = line >> 1 << 1 - axis, line & 1  # the corner behind
                second = first + (1 << axis)
                own = q[slot, first, top, k], q[slot, second, top, k]
                outside = (
                    q[behind, mesh.facing[cell, axis, first], top, k],
                    q[ahead, mesh.facing[cell, axis, second], top, k],
                )
                a, b = 2 * first + top, 2 * second + top
                change[a], change[b] = along_line(inflows, upwind, own, outside, (change[a], change[b]))

        for node in unrolled(2 * corners):
            corner, top, result = node >> 1, node & 1, change[node]
            if not form.is_uniform:
                result = _start(form, stage, q, slot, corner, top, k)
                if has_even_w(form):
                    result += upright[node] * (1 / geometry.area[cell])
                for other in unrolled(corners):
                    result += geometry.inverse_mass[cell, corner, other] * change[2 * other + top]
            q[stage.out, corner, top, k] = result


@part
def _start(form: Form, stage: Stage, q: np.ndarray, slot: int, corner: int, top: int, k: Any) -> Any:
    start = q[stage.start, corner, top, k]
    return start + stage.mix * (q[slot, corner, top, k] - start) if form.mixes else start
