"""Tridiagonal systems along the columns."""

import numpy as np

from ..kernels.kernel import kernel

_IN_PLACE = np.zeros((0, 0))


@kernel
def _factorise(bands: np.ndarray) -> None:
    """Turn `bands` (3, columns, levels) into the factors of `_substitute`."""
    for first in range(0, bands.shape[1], 8):  # A sweep waits for each result in turn, so columns go together.
        for k in range(bands.shape[2]):
            for column in range(first, min(first + 8, bands.shape[1])):
                below, own, above = bands[0, column, k], bands[1, column, k], bands[2, column, k]
                inverse = 1 / (own + below * bands[2, column, k - 1] if k else own)
                bands[0, column, k] = inverse
                bands[1, column, k], bands[2, column, k] = -below * inverse, -above * inverse


@kernel
def _substitute(
    factors: np.ndarray, is_shared: bool, scales: np.ndarray, right_side: np.ndarray, out: np.ndarray
) -> None:
    """The Thomas algorithm's two sweeps. With an empty `right_side`, `out` is solved in place.

    The three `factors` multiply the right side, the value below on the way up, and that above on the way down.
    """
    q, last = right_side if len(right_side) else out, len(out) - 1
    own, below, above = 0, 1, 2
    for first in range(0, len(out), 4):
        A, B, C, D = first, min(first + 1, last), min(first + 2, last), min(first + 3, last)
        E, F, G, H = (0, 0, 0, 0) if is_shared else (A, B, C, D)  # the rows of their factors
        a = b = c = d = 0.0
        for k in range(out.shape[1]):
            a = factors[below, E, k] * a + factors[own, E, k] * q[A, k]
            b = factors[below, F, k] * b + factors[own, F, k] * q[B, k]
            c = factors[below, G, k] * c + factors[own, G, k] * q[C, k]
            d = factors[below, H, k] * d + factors[own, H, k] * q[D, k]
            out[A, k], out[B, k], out[C, k], out[D, k] = a, b, c, d
        for k in range(out.shape[1] - 1, -1, -1):
            a, b = factors[above, E, k] * a + scales[A] * out[A, k], factors[above, F, k] * b + scales[B] * out[B, k]
            c, d = factors[above, G, k] * c + scales[C] * out[C, k], factors[above, H, k] * d + scales[D] * out[D, k]
            out[A, k], out[B, k], out[C, k], out[D, k] = a, b, c, d


class Tridiagonal:
    """The inverse of a matrix in each column, times that column's number in `scales`.

    `bands` are (below, own or above, levels) for all columns, or (3, columns, levels), which it then takes over.
    """

    def __init__(self, bands: np.ndarray, scales: np.ndarray) -> None:
        self._is_shared, self._scales = bands.ndim == 2, scales
        self._factors = bands[:, None].copy() if self._is_shared else bands
        _factorise(self._factors)

    def solve(self, right_side: np.ndarray, out: np.ndarray) -> None:
        """Both have shape (columns, levels), and may be one and the same array."""
        # A kernel's output must not overlap its other arguments.
        given = _IN_PLACE if right_side is out else right_side
        _substitute(self._factors, self._is_shared, self._scales, given, out)
