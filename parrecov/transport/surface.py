"""The scheme for a density on quadrilaterals in one layer, such as the sphere's surface.

One layer leaves no work for the lanes along a column, and nothing that varies up a cell. So here the lanes run across
cells, and DG1 has only their four corners. Arrays are flat, in blocks of cells: a block holds the first number of each
of its cells, then the second, and so on.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..kernels.arrays import padded_zeros
from ..kernels.constants import unrolled
from ..kernels.kernel import kernel, part
from ..kernels.lanes import larger, scratch, where_positive
from ..kernels.spans import gathered, layers, unmasked
from ..kernels.sparse import SparseRows
from ..mesh.geometry import area_elements, gauss_rule
from ..mesh.halos import Halo, Ties, exchange
from ..spaces.local import LocalArray
from .mass_flux import Crossings
from .recovery import averages
from .scheme import Transported
from .upwind import along_line

_BLOCK = 8  # cells, which fill the widest Lanes
_FAR = 2 - math.sqrt(3)  # the weight of the farther node at a Gauss point, over that of the nearer


class _Cells(NamedTuple):
    """Tables of the owned cells in blocks, with four numbers for each cell."""

    vertices: np.ndarray
    mean: np.ndarray
    facets: np.ndarray
    inward: np.ndarray  # by side: 1 where the facet points into the cell, and else -1
    facing: np.ndarray  # for each axis, where in DG1 the neighbour along it has each corner
    beyond: np.ndarray  # where the neighbour has each side
    per_element: np.ndarray  # one over the volume element at each Gauss point, scaled for `_divide_by_element`


def _places(cells: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """Where in blocks those `cells` have those of their four `numbers`."""
    return (4 * (cells // _BLOCK) + numbers) * _BLOCK + cells % _BLOCK


def _in_blocks(table: np.ndarray) -> np.ndarray:
    """Of a `table` (cells, 4). Zeros fill the last block."""
    return np.pad(table, [(0, -len(table) % _BLOCK), (0, 0)]).reshape(-1, _BLOCK, 4).swapaxes(1, 2).ravel()


@part
def _at(block: int, number: int, k: Any) -> Any:
    return unmasked(k) + (4 * block + number) * _BLOCK


def _rows_in_blocks(matrix: SparseRows, order: np.ndarray) -> SparseRows:
    """The rows in that `order`, with `starts` by block. Zeros make each row of a block as long as its longest."""
    firsts, lengths = matrix.starts[order].astype(int), np.diff(matrix.starts)[order].astype(int)
    starts = np.cumsum([0, *_BLOCK * np.maximum.reduceat(lengths, np.arange(0, len(order), _BLOCK))])
    row, place = np.nonzero(np.arange(lengths.max()) < lengths[:, None])
    old, new = firsts[row] + place, starts[row // _BLOCK] + place * _BLOCK + row % _BLOCK
    blocks = SparseRows(starts, np.zeros(starts[-1], np.uint32), np.zeros(starts[-1]))
    blocks.columns[new], blocks.weights[new] = matrix.columns[old], matrix.weights[old]
    return blocks


@kernel
def _recover(average: SparseRows, q: np.ndarray, out: np.ndarray) -> None:
    for block in range(len(average.starts) - 1):
        for k in layers(_BLOCK):
            total = 0.0
            for entry in range(average.starts[block], average.starts[block + 1], _BLOCK):
                total += average.weights[unmasked(k) + entry] * gathered(q, average.columns, k + entry)
            out[unmasked(k) + block * _BLOCK] = total


@kernel
def _find_inflows(cells: _Cells, fluxes: np.ndarray, out: np.ndarray) -> None:
    for k in layers(len(cells.inward)):
        out[unmasked(k)] = cells.inward[unmasked(k)] * gathered(fluxes, cells.facets, k)


@kernel
def _lift(cells: _Cells, q: np.ndarray, recovered: np.ndarray, out: np.ndarray) -> None:
    """J q."""
    corners = scratch()
    for block in range(len(cells.mean) // (4 * _BLOCK)):
        for k in layers(_BLOCK):
            excess = q[k + block * _BLOCK]
            for number in unrolled(4):
                at = _at(block, number, k)
                corners[number] = gathered(recovered, cells.vertices, at)
                excess -= cells.mean[at] * corners[number]
            for corner in unrolled(4):
                out[_at(block, corner, k)] = corners[corner] + excess


@part
def _blend(values: Any, share: float) -> None:
    """Add to each of four `values` that `share` of its partner along one axis, and then along the other."""
    for line in unrolled(4):
        axis = line >> 1
        a = (line & 1) << 1 - axis
        b = a + (1 << axis)
        values[a], values[b] = values[a] + share * values[b], values[b] + share * values[a]


@part
def _divide_by_element(cells: _Cells, block: int, k: Any, values: Any) -> None:
    """Apply M⁻¹M̂. Both come from the four Gauss points, so that is to go there, divide, and come back."""
    _blend(values, _FAR)
    for point in unrolled(4):
        values[point] *= cells.per_element[_at(block, point, k)]
    _blend(values, -_FAR)


@kernel
def _stage(
    cells: _Cells,
    inflows: np.ndarray,
    dt: float,
    is_conservative: bool,
    by_side: bool,
    start: np.ndarray,
    q: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = start + Δq, at the corners, or `by_side` as the sum of the two corners on each."""
    inflow, change = scratch(), scratch()
    for block in range(len(cells.mean) // (4 * _BLOCK)):
        for k in layers(_BLOCK):
            for side in unrolled(4):
                inflow[side] = inflows[_at(block, side, k)]
            net = (inflow[0] + inflow[1]) + (inflow[2] + inflow[3])
            for corner in unrolled(4):
                change[corner] = net * q[_at(block, corner, k)] if is_conservative else 0.0
            for line in unrolled(4):
                axis = line >> 1
                a = (line & 1) << 1 - axis
                b = a + (1 << axis)
                ends, facing = (inflow[2 * axis], inflow[2 * axis + 1]), cells.facing[axis]
                upwind = 2 * larger(ends[0], 0.0), 2 * larger(ends[1], 0.0)
                own = q[_at(block, a, k)], q[_at(block, b, k)]
                outside = gathered(q, facing, _at(block, a, k)), gathered(q, facing, _at(block, b, k))
                change[a], change[b] = along_line(ends, upwind, own, outside, (change[a], change[b]))
            _divide_by_element(cells, block, k, change)
            for corner in unrolled(4):
                change[corner] = start[_at(block, corner, k)] + dt * change[corner]
            for number in unrolled(4):
                axis = number >> 1
                a = (number & 1) << axis
                out[_at(block, number, k)] = change[a] + change[a + (2 >> axis)] if by_side else change[number]


@kernel
def _last_stage(
    cells: _Cells,
    inflows: np.ndarray,
    dt: float,
    is_conservative: bool,
    per_volume: np.ndarray,
    q: np.ndarray,
    flows: np.ndarray,
    out: np.ndarray,
) -> None:
    """`out` is the mean of Δq, for `q` by side. `flows` gets what enters through each side."""
    for block in range(len(cells.mean) // (4 * _BLOCK)):
        for k in layers(_BLOCK):
            reference, total = 0.0 if is_conservative else 0.5 * (q[_at(block, 0, k)] + q[_at(block, 1, k)]), 0.0
            for side in unrolled(4):
                at = _at(block, side, k)
                inflow = dt / 2 * inflows[at]
                flow = inflow * (where_positive(inflow, gathered(q, cells.beyond, at), q[at]) - reference)
                total += flow
                flows[at] = flow  # Even if unused: behind a branch, LLVM fuses the sum at only some widths.
            out[k + block * _BLOCK] = per_volume[k + block * _BLOCK] * total


class SurfaceScheme:
    """P (A - 1) J for a field in ρ's space, on a mesh that it `suits`. Collective."""

    @staticmethod
    def suits(field: LocalArray) -> bool:
        return field.space.name == "rho" and field.mesh.layers == 1 and field.mesh.dimension == 2

    def __init__(self, member: Transported) -> None:
        self._field, self._is_conservative = member.field, member.form == "conservative"
        self._mesh = mesh = member.field.mesh
        tables, geometry, owned, corners = mesh.connectivity, mesh.geometry, slice(mesh.columns), np.arange(4)
        facing = [
            _places(tables.neighbours[owned, 2 * axis + (corners >> axis & 1)], tables.facing[owned, axis])
            for axis in range(2)
        ]
        gauss_points = gauss_rule(2, 2)[0][:, ::-1]  # in the order of the corners
        elements = area_elements(mesh.coordinates[owned], mesh.ground[owned] / mesh.levels[-1], gauss_points)
        # Vertices are numbered anew in the order of their first use, so that neighbours are near in memory.
        used, first_use, vertices = np.unique(tables.vertices[owned].ravel(), return_index=True, return_inverse=True)
        order = np.argsort(first_use)
        vertices = np.argsort(order).astype(np.uint32)[vertices].reshape(-1, 4)
        self._cells = _Cells(
            vertices=_in_blocks(vertices),
            mean=_in_blocks(geometry.mean[owned]),
            facets=_in_blocks(tables.facets[owned]),
            inward=_in_blocks(-tables.outward[owned]),
            facing=np.array([_in_blocks(table) for table in facing], np.uint32),
            beyond=_in_blocks(_places(tables.neighbours[owned], tables.far_sides[owned])),
            per_element=_in_blocks(geometry.per_metre / (elements * (1 - _FAR**2) ** 2)),
        )
        self._per_volume = geometry.per_metre / geometry.area[owned]
        self._average = _rows_in_blocks(averages(mesh, member.wall_recovery), used[order])
        self._recovered = np.zeros(len(used) + _BLOCK)
        self._work = padded_zeros((4, 4 * (len(mesh.cells) + _BLOCK)))
        comm, *by_rank = mesh.cell_ties
        ghosts, shared = ({rank: _places(c[:, None], corners).ravel() for rank, c in t.items()} for t in by_rank)
        self._halo = Halo(Ties(comm, ghosts, shared))

    def advect(self, wind: LocalArray, dt: float, crossings: Crossings | None, out: LocalArray) -> None:
        """Set the owned values of `out` to the change. The other arguments are as for `RecoveredScheme.advect`."""
        cells, (inflows, lifted, first, second) = self._cells, self._work
        _recover(self._average, self._field.data, self._recovered)
        _lift(cells, self._field.data, self._recovered, lifted)
        _find_inflows(cells, wind.faces.sides.ravel(), inflows)
        exchange([(self._halo, lifted)])
        for weight, before, after in (1 / 3, lifted, first), (1 / 2, first, second):  # Horner's rule
            _stage(cells, inflows, weight * dt, self._is_conservative, after is second, lifted, before, after)
            exchange([(self._halo, after)])
        flows = first[: len(cells.mean)]
        _last_stage(cells, inflows, dt, self._is_conservative, self._per_volume, second, flows, out.owned)
        if crossings:
            by_cell = flows.reshape(-1, 4, _BLOCK).swapaxes(1, 2).reshape(-1, 4, 1)
            crossings.outward[:] -= by_cell[: self._mesh.columns]
