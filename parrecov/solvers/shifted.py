"""The matrices K + sN on the points of a base mesh, with a shift s for each lane, and Chebyshev's iteration for them.

That needs no inner product and no factors, so it does the same work and gives the same result on any partition.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..kernels.arrays import padded_zeros
from ..kernels.kernel import kernel, part
from ..kernels.lanes import scratch
from ..kernels.spans import layers, unmasked
from ..mesh.halos import Halo, begin_exchange, end_exchange
from ..runtime.startup import MPI
from .matrices import Ghosted
from .stretches import Stencils, find_stencils, product, reach_beyond, weigh

_BAND = 8  # lanes that begin their iteration together, whatever the processor


class Shifts(NamedTuple):
    """At a point, the shift is `fixed` + `varying` × that point's departure. Each has a value for each lane."""

    fixed: np.ndarray
    varying: np.ndarray

    def of_lanes(self, lanes: slice) -> "Shifts":
        return Shifts(self.fixed[lanes], self.varying[lanes])


class Bounds(NamedTuple):
    """What is known of the spectrum. Over their diagonal scales, K and N have eigenvalues that come in pairs.

    Every pair is a weighted mean of the `extremes`, so those bound the eigenvalues of K + sN for any s.
    """

    K_scale: np.ndarray  # (owned points,)
    N_scale: np.ndarray
    extremes: np.ndarray  # (K or N, pairs)


class _Matrices(NamedTuple):
    """K and N, their scales and the departure in each stretch, and the shifts."""

    stencils: Stencils
    K_scale: np.ndarray
    N_scale: np.ndarray
    departures: np.ndarray
    fixed: np.ndarray
    varying: np.ndarray

    @property
    def variant(self) -> Any:
        return self.fixed.dtype


@part
def _rows(A: _Matrices, stretch: int) -> range:
    return range(np.int64(A.stencils.firsts[stretch]), np.int64(A.stencils.firsts[stretch + 1]))


@part
def _shift(A: _Matrices, stretch: int, k: Any) -> Any:
    return A.fixed[k] + A.departures[stretch] * A.varying[k]


@kernel
def _multiply(A: _Matrices, stretches: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    weights = scratch(x)
    for stretch in stretches:
        for k in layers(out.shape[-1], x):
            shift = _shift(A, stretch, unmasked(k))
            weigh(A.stencils, stretch, 1.0, shift, weights)
            for row in _rows(A, stretch):
                out[row, k] = product(A.stencils, stretch, 1.0, shift, weights, row, x, unmasked(k))


@kernel
def _begin(A: _Matrices, step: np.ndarray, b: np.ndarray, x: np.ndarray, earlier: np.ndarray) -> None:
    """The first iteration, from zero."""
    for stretch in range(len(A.departures)):
        for lane in layers(len(step), x):
            k = unmasked(lane)
            of_residual = step[lane] / (A.K_scale[stretch] + _shift(A, stretch, k) * A.N_scale[stretch])
            for row in _rows(A, stretch):
                x[row, k], earlier[row, k] = of_residual * b[row, lane], 0.0


@kernel
def _iterate(
    A: _Matrices,
    stretches: np.ndarray,
    lanes: int,
    factors: np.ndarray,
    b: np.ndarray,
    x: np.ndarray,
    earlier: np.ndarray,
) -> None:
    """Overwrite the iterate before `x` with that after it. `factors` weigh the last change and the residual."""
    weights = scratch(x)
    for stretch in stretches:
        for lane in layers(lanes, x):
            k = unmasked(lane)
            shift = _shift(A, stretch, k)
            of_residual = factors[1, k] / (A.K_scale[stretch] + shift * A.N_scale[stretch])
            weigh(A.stencils, stretch, 1.0, shift, weights)
            for row in _rows(A, stretch):
                residual = b[row, lane] - product(A.stencils, stretch, 1.0, shift, weights, row, x, k)
                earlier[row, k] = x[row, k] + factors[0, k] * (x[row, k] - earlier[row, k]) + of_residual * residual


@kernel
def _finish(A: _Matrices, stretches: np.ndarray, middle: float, b: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = N x + step × (b - (K + sN) x)."""
    weights = scratch(x)
    for stretch in stretches:
        for k in layers(out.shape[-1], x):
            shift, stiffness = _shift(A, stretch, unmasked(k)), middle * A.K_scale[stretch]
            step = 1 / (shift + stiffness)
            of_K, of_N = -step, step * stiffness
            weigh(A.stencils, stretch, of_K, of_N, weights)
            for row in _rows(A, stretch):
                out[row, k] = step * b[row, k] + product(A.stencils, stretch, of_K, of_N, weights, row, x, unmasked(k))


class Shifted:
    """K + sN for the two matrices of `rows`, whose points have those `departures`. Collective.

    Call `shift` first. Vectors are (owned points, lanes). `work` is room for two more, with ghosts, in `precision`.
    """

    def __init__(
        self, comm: Any, rows: Ghosted, bounds: Bounds, departures: np.ndarray, precision: Any = np.float64
    ) -> None:
        self._rows, self._extremes, self._precision = rows, bounds.extremes, precision
        self.owned = rows.owned
        by_row = np.column_stack([bounds.K_scale, bounds.N_scale, departures])
        K, N = rows.matrices
        stencils = find_stencils(K, N, by_row, precision)
        by_stretch = np.array(by_row[stencils.firsts[:-1]].T, precision, order="C")
        self._with_shifts = functools.partial(_Matrices, stencils, *by_stretch)
        on_rim = reach_beyond(stencils)
        self._inside, self._rim = (np.flatnonzero(choice).astype(np.uint32) for choice in (~on_rim, on_rim))

        by_point = np.array([bounds.K_scale / bounds.N_scale, departures])
        ends = np.array([-by_point, by_point]).max(axis=2, initial=-np.inf)
        comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        self._stiffnesses, self._departures = (ends * [[-1], [1]]).T  # the least and the greatest of each
        self.lanes = 0

    def shift(self, shifts: Shifts) -> None:
        """Also sets `lowest` and `highest`, the ends of their `spectrum`."""
        lanes = len(shifts.fixed)
        padded = padded_zeros((2, lanes), self._precision)
        padded[0] = 1.0
        padded[:, :lanes] = shifts
        self._matrices = self._with_shifts(*padded)
        if lanes != self.lanes:
            self.lanes, self.work = lanes, [padded_zeros((self._rows.points, lanes), self._precision) for _ in range(2)]
            self._halos: dict[int, Halo] = {}  # by the number of lanes that are sent
        self.lowest, self.highest = self.spectrum(shifts)
        self._least_ratio, _ = self._ratios(shifts)

    def _ratios(self, shifts: Shifts) -> np.ndarray:
        """For each lane, the least and the greatest ratio of the shifted N's scale to K's."""
        at_ends = shifts.fixed + self._departures[:, None] * shifts.varying
        return np.array([at_ends.min(axis=0), at_ends.max(axis=0)]) / self._stiffnesses[::-1, None]

    def spectrum(self, shifts: Shifts) -> tuple[np.ndarray, np.ndarray]:
        """For each lane, bounds on the eigenvalues of K + sN over its scale."""
        (of_K, of_N), ratios = self._extremes[..., None, None], self._ratios(shifts)
        eigenvalues = (of_K + of_N * ratios) / (1 + ratios)
        return eigenvalues.min(axis=(0, 1)), eigenvalues.max(axis=(0, 1))

    def _on_stretches(self, x: np.ndarray, lanes: int, act: Callable[[np.ndarray], None]) -> None:
        """Call `act` for all stretches. Those that need no ghost of `x` go while its first `lanes` are sent."""
        if lanes not in self._halos:
            self._halos[lanes] = Halo(self._rows.ties, lanes, self._precision, padding=x.shape[1] - lanes)
        messages = begin_exchange([(self._halos[lanes], x)])
        act(self._inside)
        end_exchange(messages)
        if len(self._rim):
            act(self._rim)

    def load(self, x: np.ndarray) -> np.ndarray:
        """`x` in `work`."""
        self.work[0][: self.owned, : self.lanes] = x
        return self.work[0]

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        """out = (K + sN) x, for `x` in `work`."""
        self._on_stretches(x, self.lanes, lambda some: _multiply(self._matrices, some, x, out))

    def iterate(self, plan: "Plan", b: np.ndarray) -> np.ndarray:
        """Nearly (K + sN)⁻¹ b, in `work`."""
        x, earlier = self.work
        _begin(self._matrices, plan.factors[0, 1, : self.lanes], b, x, earlier)
        for lanes, factors in zip(plan.widths[1:], plan.factors[1:], strict=True):
            self._on_stretches(x, lanes, lambda some: _iterate(self._matrices, some, lanes, factors, b, x, earlier))  # noqa: B023
            x, earlier = earlier, x
        return x

    @property
    def _middle(self) -> float:
        """Of the spectrum of N⁻¹K, over K's scale."""
        return float((self._extremes[0] / self._extremes[1]).max() / 2)

    def finish(self, b: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
        """From nearly (K + sN)⁻¹ b in `work`, nearly (N⁻¹K + s)⁻¹ b: N x, and a Jacobi step for what that leaves.

        The step multiplies the residual by `finishing_gain` at most, which for a large shift is most of the solve.
        """
        self._on_stretches(x, self.lanes, lambda some: _finish(self._matrices, some, self._middle, b, x, out))

    @property
    def finishing_gain(self) -> np.ndarray:
        return self._middle / (self._middle + self._least_ratio)

    def iterations_for(self, gain: np.ndarray | float) -> np.ndarray:
        """How many each lane needs, to leave at most that share of its residual."""
        counts = np.ceil(np.log(gain / 2) / np.log(_convergence_rate(self.lowest, self.highest)))
        return np.where(gain < 1, counts, 0).astype(int)

    def plan(self, lowest: np.ndarray, counts: np.ndarray) -> "Plan":
        """To damp the spectrum from `lowest` up, with at least so many iterations in each lane. All end together."""
        # A kernel takes the first so many lanes, in whole bands. So a lane takes as many as any later one of any band.
        by_band = np.pad(counts, (0, -self.lanes % _BAND)).reshape(-1, _BAND).max(axis=1)
        counts = np.repeat(np.maximum.accumulate(by_band[::-1])[::-1], _BAND)[: self.lanes]
        total = max(int(counts[0]), 1)
        # How many each lane has done before each iteration, which is below zero while it waits
        done = np.arange(total)[:, None] - (total - counts)
        factors = padded_zeros((total, 2, self.lanes), self._precision)
        factors[:, 0, : self.lanes], factors[:, 1, : self.lanes] = _chebyshev_factors(lowest, self.highest, done)
        return Plan((done >= 0).sum(axis=1).tolist(), factors)


class Plan(NamedTuple):
    """For each of Chebyshev's iterations: how many of the first lanes take it, and its factors."""

    widths: list[int]
    factors: np.ndarray


def _convergence_rate(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
    """After n of Chebyshev's iterations for that spectrum, at most twice its nth power is left of a residual."""
    root = np.sqrt(highest / lowest)
    return np.maximum((root - 1) / (root + 1), 1e-3)


def _chebyshev_factors(lowest: np.ndarray, highest: np.ndarray, done: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the last change and of the scaled residual, after `done` iterations for that spectrum.

    They are ratios of Chebyshev polynomials outside their interval, written so that they cannot overflow.
    """
    square, n = _convergence_rate(lowest, highest) ** 2, np.maximum(done, 1)
    of_change = square * (1 + square ** (n - 1)) / (1 + square ** (n + 1))
    of_residual = (1 + square) * (1 + square**n) / (1 + square ** (n + 1))
    return np.where(done > 0, of_change, 0.0), np.where(done > 0, of_residual, done == 0) * 2 / (lowest + highest)
