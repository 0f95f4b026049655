"""The screened Poisson problems (N⁻¹K + s) p = b on a base mesh of two dimensions, with a shift s for each lane.

The lanes come in the order of their shifts. Most shifts are large, and a few of Chebyshev's iterations then do.
Only the first few lanes reach so far that they need multigrid.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..kernels.arrays import lane_norms
from .matrices import Ghosted
from .multigrid import Grid, Multigrid
from .shifted import Bounds, Shifted, Shifts

_MOST_CONDITION = 100  # Above this condition number, multigrid is quicker.
_LINEAR_GAIN = 1e-3  # what is left of a residual where no tolerance is given


class Tolerance(NamedTuple):
    """A residual's norm need fall only to the larger of these. The second is a share of the right side's norm."""

    absolute: float
    relative: float


class Screened:
    """On `grid`, whose spectrum has those `bounds`. Chebyshev's iteration works in `precision`. Collective."""

    def __init__(self, comm: Any, grid: Grid, bounds: Bounds, precision: Any, prefix: str) -> None:
        self._comm = comm
        self._near = Shifted(comm, Ghosted.of(comm, grid.K, grid.N), bounds, grid.departures, precision)
        self._far = Multigrid(comm, grid, bounds, prefix)
        self._least_gain = 10 * np.finfo(precision).eps

    def prepare(self, shifts: Shifts) -> None:
        near = self._near
        lowest, highest = near.spectrum(shifts)
        count = np.flatnonzero(highest > _MOST_CONDITION * lowest).max(initial=-1) + 1
        self._far_lanes = far = min(count + -count % 4, len(lowest))  # Fewer than four would cost the same.
        if far:
            self._far.prepare(shifts.of_lanes(slice(far)))
        near.shift(shifts.of_lanes(slice(far, None)))

    def solve(self, b: np.ndarray, out: np.ndarray, tolerance: Tolerance | None) -> None:
        """Both are (owned points, lanes). With no `tolerance`, the result is linear in b."""
        near, far = self._near, self._far_lanes
        gains = np.full(near.lanes, _LINEAR_GAIN)  # the share of each lane's residual that may be left
        far_tolerance = None
        if tolerance:
            norms = lane_norms(self._comm, b)
            allowed = max(tolerance.absolute, tolerance.relative * math.hypot(*norms))
            if far and near.lanes:
                allowed /= math.sqrt(2)
            far_tolerance = max(allowed, 1e-12 * math.hypot(*norms[:far]))
            gains = np.fmax(allowed / np.fmax(norms[far:] * math.sqrt(near.lanes), 1e-300), self._least_gain)
        if far:
            self._far.solve(b[:, :far], out[:, :far], far_tolerance)
        if near.lanes:
            plan = near.plan(near.lowest, near.iterations_for(np.minimum(gains, 1.0) / near.finishing_gain))
            near.finish(b[:, far:], near.iterate(plan, b[:, far:]), out[:, far:])
