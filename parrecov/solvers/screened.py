"""The screened Poisson problems (N⁻¹K + s) p = b on a base mesh of two dimensions, with a shift s for each lane.

The lanes come in the order of their shifts. Most shifts are large, and a few of Chebyshev's iterations then do.
Only the first few lanes reach so far that they need multigrid.
"""

import math
from typing import Any

import numpy as np

from ..kernels.arrays import lane_norms
from .matrices import Ghosted
from .multigrid import Grid, Multigrid
from .shifted import Bounds, Shifted, Shifts, convergence_rate

_MOST_CONDITION = 100  # Above this condition number, multigrid is quicker.
_LINEAR_GAIN = 1e-3  # what is left of a residual where no tolerance is given


class Screened:
    """On `grid`, whose spectrum has those `bounds`. Chebyshev's iteration works in `precision`. Collective."""

    def __init__(self, comm: Any, grid: Grid, bounds: Bounds, precision: Any, prefix: str) -> None:
        self._comm = comm
        self._near = Shifted(comm, Ghosted.of(comm, grid.K, grid.N), bounds, grid.departures, precision)
        self._far = Multigrid(comm, grid, bounds, prefix)
        self._least_gain = 10 * np.finfo(precision).eps

    def prepare(self, shifts: Shifts) -> None:
        near = self._near
        near.shift(shifts)
        is_far = near.highest > _MOST_CONDITION * near.lowest
        count = np.flatnonzero(is_far).max(initial=-1) + 1
        self._far_lanes = min(count + -count % 4, near.lanes)  # Fewer than four would cost the same.
        if self._far_lanes:
            self._far.prepare(shifts.first(self._far_lanes))

    def solve(self, b: np.ndarray, out: np.ndarray, tolerance: float | None, least_share: float) -> None:
        """Both are (owned points, lanes).

        The residual's norm falls to `tolerance`, or to that `least_share` of b's. With no tolerance, this is linear.
        """
        near, far = self._near, self._far_lanes
        gains, far_tolerance = np.full(near.lanes, _LINEAR_GAIN), None
        if tolerance is not None:
            norms = lane_norms(self._comm, b)
            tolerance = max(tolerance, least_share * math.hypot(*norms))
            far_tolerance = max(tolerance / math.sqrt(2), 1e-13 * math.hypot(*norms[:far]))
            gains = np.maximum(tolerance / math.sqrt(2 * near.lanes) / np.fmax(norms, 1e-300), self._least_gain)
        if far < near.lanes:
            gains = np.minimum(gains, 1.0) / near.finishing_gain
            counts = np.ceil(np.log(gains / 2) / np.log(convergence_rate(near.lowest, near.highest)))
            counts[gains >= 1] = counts[:far] = 0
            near.finish(b, near.iterate(near.plan(near.lowest, counts.astype(int)), b), out)
        if far:
            self._far.solve(b[:, :far], out[:, :far], far_tolerance)
