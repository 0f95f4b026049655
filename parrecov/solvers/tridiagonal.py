"""Tridiagonal systems along the columns."""

import numpy as np

from ..kernels.kernel import kernel

_IN_PLACE = np.zeros((0, 0))


@kernel
def _substitute(factors: np.ndarray, scales: np.ndarray, right_side: np.ndarray, out: np.ndarray) -> None:
    """The Thomas algorithm's two sweeps. With an empty `right_side`, `out` is solved in place.

    `factors` (3, levels) multiply the right side, the value below on the way up, and that above on the way down.
    """
    q, last = right_side if len(right_side) else out, len(out) - 1
    for first in range(0, len(out), 4):  # A sweep waits for each result in turn, so four columns go together.
        A, B, C, D = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        a = b = c = d = 0.0
        for k in range(out.shape[1]):
            p, m = factors[0, k], factors[1, k]
            a, b, c, d = m * a + p * q[A, k], m * b + p * q[B, k], m * c + p * q[C, k], m * d + p * q[D, k]
            out[A, k], out[B, k], out[C, k], out[D, k] = a, b, c, d
        for k in range(out.shape[1] - 1, -1, -1):
            m = factors[2, k]
            a, b = m * a + scales[A] * out[A, k], m * b + scales[B] * out[B, k]
            c, d = m * c + scales[C] * out[C, k], m * d + scales[D] * out[D, k]
            out[A, k], out[B, k], out[C, k], out[D, k] = a, b, c, d


class Tridiagonal:
    """The inverse of a matrix with `bands` (below, own or above, levels), times each column's number in `scales`."""

    def __init__(self, bands: np.ndarray, scales: np.ndarray) -> None:
        below, diagonal, above = bands
        pivots = diagonal.copy()
        for k in range(1, len(pivots)):
            pivots[k] -= below[k] * above[k - 1] / pivots[k - 1]
        self._factors = np.array([np.ones(len(pivots)), -below, -above]) / pivots
        self._scales = scales

    def solve(self, right_side: np.ndarray, out: np.ndarray) -> None:
        """Both have shape (columns, levels), and may be one and the same array."""
        if right_side is out:  # A kernel's output must not overlap its other arguments.
            _substitute(self._factors, self._scales, _IN_PLACE, out)
        else:
            _substitute(self._factors, self._scales, right_side, out)


_TOGETHER = 8  # columns, so that a sweep need not wait for each result in turn


@kernel
def _factorise(bands: np.ndarray) -> None:
    """Turn `bands` (3, columns, levels) into what `_substitute` calls its factors."""
    for first in range(0, bands.shape[1], _TOGETHER):
        for k in range(bands.shape[2]):
            for column in range(first, min(first + _TOGETHER, bands.shape[1])):
                below, own, above = bands[0, column, k], bands[1, column, k], bands[2, column, k]
                inverse = 1 / (own + below * bands[2, column, k - 1] if k else own)
                bands[0, column, k], bands[1, column, k], bands[2, column, k] = (
                    inverse,
                    -below * inverse,
                    -above * inverse,
                )


@kernel
def _substitute_each(factors: np.ndarray, q: np.ndarray) -> None:
    for first in range(0, len(q), _TOGETHER):
        end = min(first + _TOGETHER, len(q))
        for column in range(first, end):
            q[column, 0] *= factors[0, column, 0]
        for k in range(1, q.shape[1]):
            for column in range(first, end):
                q[column, k] = factors[0, column, k] * q[column, k] + factors[1, column, k] * q[column, k - 1]
        for k in range(q.shape[1] - 2, -1, -1):
            for column in range(first, end):
                q[column, k] += factors[2, column, k] * q[column, k + 1]


class Tridiagonals:
    """The inverse of a matrix for each column. It takes over their `bands` (below, own or above, columns, levels)."""

    def __init__(self, bands: np.ndarray) -> None:
        _factorise(bands)
        self._factors = bands

    def solve(self, right_side: np.ndarray, out: np.ndarray) -> None:
        """As for `Tridiagonal`."""
        if right_side is not out:
            out[:] = right_side
        _substitute_each(self._factors, out)
