"""The masses of the cells that hold tracers, and the flows between those, from the density and its crossings.

In θ's space a node stands for half of the layer on either side of it. That shifted cell takes half of their
masses and fluxes, so continuity holds for it too (Bendall, Wood, Thuburn and Cotter, 2023).
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..kernels.constants import unrolled
from ..kernels.kernel import kernel, part
from ..kernels.lanes import larger, smaller, where_positive
from ..kernels.spans import layers
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..mesh.mesh import Mesh
from ..runtime.errors import RunError
from ..runtime.ranges import greatest
from .mass_flux import Crossings

_MOST_OUTFLOW = 0.99  # of a cell's mass in one subcycle, so that the upwind step is monotone
_MOST_SUBCYCLES = 1000


class Flow(NamedTuple):
    """What all tracers of one space share in one subcycle, in kg, for the owned columns."""

    outward: np.ndarray  # (columns, sides, rows)
    upward: np.ndarray  # (columns, rows + 1)
    before: np.ndarray  # (columns, rows): one over the mass at the start
    after: np.ndarray  # and at the end


class _Step(NamedTuple):
    """The density at the start and at the end, and what crosses the faces between."""

    before: np.ndarray
    after: np.ndarray
    outward: np.ndarray
    upward: np.ndarray


@kernel
def _largest_outflows(mesh: Connectivity, geometry: Geometry, step: _Step, out: np.ndarray) -> None:
    """Raise `out` (layers,) to each cell's outflow over its least mass, or to infinity if that is not a number."""
    for cell in range(len(step.upward)):
        for k in layers(len(out)):
            outflow = larger(0.0, step.upward[cell, k + 1]) - smaller(0.0, step.upward[cell, k])
            for side in unrolled(2 * len(mesh.axes)):
                outflow += larger(0.0, step.outward[cell, side, k])
            least = smaller(step.before[cell, k], step.after[cell, k]) * (geometry.area[cell] * geometry.thickness[k])
            out[k] = larger(out[k], where_positive(least + 0 * outflow, outflow / least, math.inf))


@part
def _mass(geometry: Geometry, step: _Step, progress: float, cell: int, k: Any) -> Any:
    rho = (1 - progress) * step.before[cell, k] + progress * step.after[cell, k]
    return rho * (geometry.area[cell] * geometry.thickness[k])


@kernel
def _find_flow(
    mesh: Connectivity, geometry: Geometry, step: _Step, index: int, parts: int, below: float, out: Flow
) -> None:
    """For one of so many equal `parts` of the step. A row takes the share `below` from the layer below it."""
    start, end, own = index / parts, (index + 1) / parts, 1 - below
    for cell in range(len(out.upward)):
        for k in layers(out.before.shape[-1]):
            for side in unrolled(2 * len(mesh.axes)):
                crossing = own * step.outward[cell, side, k] + below * step.outward[cell, side, k - 1]
                out.outward[cell, side, k] = crossing * (1 / parts)
            out.upward[cell, k] = (own * step.upward[cell, k] + below * step.upward[cell, k - 1]) * (1 / parts)
            out.before[cell, k] = 1 / (
                own * _mass(geometry, step, start, cell, k) + below * _mass(geometry, step, start, cell, k - 1)
            )
            out.after[cell, k] = 1 / (
                own * _mass(geometry, step, end, cell, k) + below * _mass(geometry, step, end, cell, k - 1)
            )


class Flows:
    """Splits a step into equal parts, none of which empties a cell."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._room: dict[str, Flow] = {}  # by space

    def __call__(self, space: str, flux: Crossings, before: np.ndarray, after: np.ndarray) -> Iterator[Flow]:
        """For the `flux` that takes the density on the owned columns from `before` to `after`. Collective.

        Each Flow holds until the next.
        """
        mesh, step = self._mesh, _Step(before, after, *flux)
        if space not in self._room:
            rows = mesh.layers + (space == "theta")
            shapes = (2 * mesh.dimension, rows), (rows + 1,), (rows,), (rows,)
            self._room[space] = Flow(*(np.zeros((mesh.columns, *shape)) for shape in shapes))
        # A shifted cell's outflow is at most the mean of its two layers', so the layers decide for both spaces.
        _largest_outflows(mesh.connectivity, mesh.geometry, step, shares := np.zeros(mesh.layers))
        if (share := greatest(mesh.comm, shares.max())) > _MOST_SUBCYCLES:
            raise RunError("the density that carries the tracers is zero or less, or nearly so")
        parts = max(math.ceil(share / _MOST_OUTFLOW), 1)
        for index in range(parts):
            below = 0.5 if space == "theta" else 0.0
            _find_flow(mesh.connectivity, mesh.geometry, step, index, parts, below, self._room[space])
            yield self._room[space]
