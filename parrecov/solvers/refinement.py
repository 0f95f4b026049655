"""Conjugate gradients within one rank, for a few matrices at once, where their factors are incomplete."""

from typing import NamedTuple

import numpy as np

from ..kernels.kernel import kernel
from ..kernels.lanes import larger
from ..kernels.spans import layers, unmasked


class Shifted(NamedTuple):
    """The matrices K + sN, with K and N as CSR. An entry's shift is the mean of its row's and its column's."""

    starts: np.ndarray
    columns: np.ndarray
    K: np.ndarray
    N: np.ndarray
    shifts: np.ndarray  # (rows, lanes), or one row for all


@kernel
def begin_descent(
    scales: np.ndarray, first_rows: np.ndarray, last_rows: np.ndarray, r: np.ndarray, x: np.ndarray, p: np.ndarray
) -> None:
    """Start from zero, with `scales` times those rows as the right side."""
    for i in range(len(r)):
        right_side, row = (first_rows, i) if i < len(first_rows) else (last_rows, i - len(first_rows))
        for k in layers(r.shape[-1]):
            r[i, k], x[i, k], p[i, k] = scales[i] * right_side[row, k], 0.0, 0.0


@kernel
def descend(
    matrix: Shifted,
    z: np.ndarray,
    p: np.ndarray,
    q: np.ndarray,
    r: np.ndarray,
    x: np.ndarray,
    rz: np.ndarray,
    rr: np.ndarray,
) -> None:
    """One step for the solution `x`, from its residual `r` and that preconditioned, `z`.

    The arrays (rows, lanes) are `padded_zeros`. The direction `p` and the product `rz` carry over from the step
    before; at first `rz` is infinite. `rr` becomes the square of the residual's norm in each lane.
    """
    for k in layers(len(rz)):
        lanes, latest, curvature, square = unmasked(k), 0.0, 0.0, 0.0
        for i in range(len(x)):
            latest += r[i, lanes] * z[i, lanes]
        beta, rz[k] = latest / larger(rz[k], 1e-300), latest
        for i in range(len(x)):
            p[i, k] = z[i, lanes] + beta * p[i, lanes]
        for i in range(len(x)):
            fixed, shifted, own = 0.0, 0.0, matrix.shifts[i, k]
            for entry in range(matrix.starts[i], matrix.starts[i + 1]):
                j = matrix.columns[entry]
                fixed += matrix.K[entry] * p[j, lanes]
                shifted += matrix.N[entry] * (own + matrix.shifts[j, k]) * p[j, lanes]
            q[i, k] = product = fixed + 0.5 * shifted
            curvature += product * p[i, lanes]
        alpha = latest / larger(curvature, 1e-300)
        for i in range(len(x)):
            x[i, k] = x[i, lanes] + alpha * p[i, lanes]
            r[i, k] = residual = r[i, lanes] - alpha * q[i, lanes]
            square += residual * residual
        rr[k] = square
