"""The scheme for a density on quadrilaterals in one layer, such as the sphere's surface.

One layer leaves no work for the lanes along a column, and nothing that varies up a cell. So here DG1 has only the four
corners of each cell, which lie side by side and are the lanes. The formulas are those of `lift.py` and `upwind.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.constants import unrolled
from ..kernels.kernel import kernel, part
from ..kernels.lanes import larger, where_positive
from ..kernels.quartets import gathered, load, rearranged, store, total
from ..kernels.sparse import SparseRows, row_sum
from ..mesh.connectivity import side_corners
from ..mesh.halos import Halo, exchange
from ..spaces.local import LocalArray
from .mass_flux import Crossings
from .recovery import averages
from .scheme import Transported


class _Cells(NamedTuple):
    """Flat tables of the owned cells, with four numbers in each entry."""

    vertices: np.ndarray
    mean: np.ndarray
    facets: np.ndarray
    inward: np.ndarray  # by side: 1 where the facet points into the cell, and else -1
    facing: np.ndarray  # an entry for each axis: where in DG1 the neighbour along it has each corner
    beyond: np.ndarray  # the same by side, with an entry for each of its two ends
    inverse_mass: np.ndarray  # an entry for each of its columns


@kernel
def _recover(average: SparseRows, q: np.ndarray, out: np.ndarray) -> None:
    for vertex in range(len(out)):
        out[vertex] = row_sum(average, vertex, q, 0)


@kernel
def _lift(
    cells: _Cells, q: np.ndarray, recovered: np.ndarray, fluxes: np.ndarray, inflows: np.ndarray, out: np.ndarray
) -> None:
    """J q, and the `inflows` through each side."""
    for cell in range(len(cells.mean) // 4):
        corners = gathered(recovered, cells.vertices, cell)
        store(out, cell, q[cell] + (corners - total(load(cells.mean, cell) * corners)))
        store(inflows, cell, load(cells.inward, cell) * gathered(fluxes, cells.facets, cell))


@part
def _along(inflow: Any, own: Any, outside: Any, partners: tuple[int, ...]) -> Any:
    """Δq_a, where each corner is the node a of its line, and the corner that `partners` names is the node b."""
    jump = larger(inflow + inflow, 0.0) * (outside - own)
    return inflow * (own - rearranged(own, partners)) + (2 * jump - rearranged(jump, partners))


@kernel
def _stage(
    cells: _Cells,
    inflows: np.ndarray,
    dt: float,
    is_conservative: bool,
    start: np.ndarray,
    q: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = start + Δq."""
    for cell in range(len(cells.mean) // 4):
        inflow, own = load(inflows, cell), load(q, cell)
        change = _along(rearranged(inflow, (0, 1, 0, 1)), own, gathered(q, cells.facing, 2 * cell), (1, 0, 3, 2))
        change += _along(rearranged(inflow, (2, 2, 3, 3)), own, gathered(q, cells.facing, 2 * cell + 1), (2, 3, 0, 1))
        if is_conservative:
            change += total(inflow) * own
        result = 0.0
        for corner in unrolled(4):
            result += load(cells.inverse_mass, 4 * cell + corner) * rearranged(change, (corner, corner, corner, corner))
        store(out, cell, load(start, cell) + dt * result)


@kernel
def _last_stage(
    cells: _Cells,
    inflows: np.ndarray,
    dt: float,
    is_conservative: bool,
    per_volume: np.ndarray,
    q: np.ndarray,
    outward: np.ndarray,
    out: np.ndarray,
) -> None:
    """`out` is the mean of Δq. What leaves through each side is added to `outward`, unless that is empty."""
    for cell in range(len(per_volume)):
        inflow, own = dt / 2 * load(inflows, cell), load(q, cell)
        inside = rearranged(own, (0, 1, 0, 2)) + rearranged(own, (2, 3, 1, 3))  # the sum on each side
        outside = gathered(q, cells.beyond, 2 * cell) + gathered(q, cells.beyond, 2 * cell + 1)
        reference = 0.0 if is_conservative else 0.5 * total(own)
        flows = inflow * (where_positive(inflow, outside, inside) - reference)
        out[cell] = per_volume[cell] * total(flows)
        if len(outward):
            store(outward, cell, load(outward, cell) - flows)


class SurfaceScheme:
    """P (A - 1) J for a field in ρ's space, on a mesh that it `suits`. Collective."""

    @staticmethod
    def suits(field: LocalArray) -> bool:
        return field.space.name == "rho" and field.mesh.layers == 1 and field.mesh.dimension == 2

    def __init__(self, member: Transported) -> None:
        self._field, self._is_conservative = member.field, member.form == "conservative"
        self._mesh = mesh = member.field.mesh
        tables, geometry = mesh.connectivity, mesh.geometry
        side = 2 * np.arange(2)[:, None] + (np.arange(4) >> np.arange(2)[:, None] & 1)  # by axis and corner
        facing = 4 * tables.neighbours[:, side] + tables.facing
        beyond = facing[:, np.arange(4) // 2, side_corners(2).T]
        inverse_mass = geometry.inverse_mass.swapaxes(1, 2) * geometry.per_metre
        by_cell = tables.vertices, geometry.mean, tables.facets, -tables.outward, facing, beyond, inverse_mass
        self._cells = _Cells(*(table[: mesh.columns].ravel() for table in by_cell))
        self._per_volume = geometry.per_metre / geometry.area[: mesh.columns]
        self._average = averages(mesh, member.wall_recovery)
        self._recovered, self._work = np.zeros(len(mesh.vertices)), np.zeros((4, 4 * len(mesh.cells)))
        self._halo = Halo(mesh.cell_ties, 4)

    def advect(self, wind: LocalArray, dt: float, crossings: Crossings | None, out: LocalArray) -> None:
        """Set the owned values of `out` to the change. The other arguments are as for `RecoveredScheme.advect`."""
        cells, (inflows, lifted, first, second) = self._cells, self._work
        _recover(self._average, self._field.columns, self._recovered)
        _lift(cells, self._field.data, self._recovered, wind.faces.sides.ravel(), inflows, lifted)
        exchange([(self._halo, lifted)])
        for weight, before, after in (1 / 3, lifted, first), (1 / 2, first, second):  # Horner's rule
            _stage(cells, inflows, weight * dt, self._is_conservative, lifted, before, after)
            exchange([(self._halo, after)])
        outward = crossings.outward.ravel() if crossings else np.zeros(0)
        _last_stage(cells, inflows, dt, self._is_conservative, self._per_volume, second, outward, out.data)
