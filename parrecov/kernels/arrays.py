"""Arrays for kernels, and arithmetic on them that needs no temporary copy."""

import math
from typing import Any

import numpy as np

from ..runtime.startup import MPI
from .kernel import kernel
from .lanes import WIDTH, smaller
from .spans import layers, unmasked

_SUMS = 64  # into which a flat array is reduced, so that few wait for each other


def padded_zeros(shape: tuple[int, ...], precision: Any = np.float64, *, is_sent: bool = False) -> np.ndarray:
    """Zeros, with the last axis made longer so that it fills whole Lanes. Unmasked reads have room on either side.

    If rows are sent whole to other ranks, they fill the widest Lanes of any processor.
    """
    *outer, length = shape
    itemsize = np.dtype(precision).itemsize
    line = 64 // itemsize
    length += -length % (line if is_sent else WIDTH * 8 // itemsize)
    size = math.prod(outer) * length
    memory = np.zeros(size + 4 * line, precision)
    start = line + -memory.ctypes.data % 64 // itemsize
    return memory[start : start + size].reshape(*outer, length)


@kernel
def add_multiple(x: np.ndarray, factor: float, y: np.ndarray, out: np.ndarray) -> None:
    """out = x + factor * y, for flat arrays."""
    for k in layers(len(out)):
        out[k] = x[k] + factor * y[k]


@kernel
def multiply_rows(x: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    """out = x * factors, in the rows that `x` has. With one row of `factors`, numpy takes three times as long."""
    for row in range(len(x)):
        for k in layers(x.shape[-1]):
            out[row, k] = x[row, k] * factors[row, k]


@kernel
def _add_squares(x: np.ndarray, sums: np.ndarray) -> None:
    """`sums` is `padded_zeros`. Four rows go together, so that they do not wait for each other."""
    for row in range(0, len(x) - 3, 4):
        for k in layers(x.shape[-1]):
            a, b, c, d = x[row, k], x[row + 1, k], x[row + 2, k], x[row + 3, k]
            sums[unmasked(k)] += (a * a + b * b) + (c * c + d * d)
    for row in range(len(x) - len(x) % 4, len(x)):
        for k in layers(x.shape[-1]):
            sums[unmasked(k)] += x[row, k] * x[row, k]


def lane_norms(comm: Any, x: np.ndarray) -> np.ndarray:
    """The 2-norm of each lane of an array (rows, lanes) whose rows the ranks share out. Collective."""
    sums = padded_zeros(x.shape[1:], is_sent=True)
    _add_squares(x, sums)
    comm.Allreduce(MPI.IN_PLACE, sums, MPI.SUM)
    return np.sqrt(sums[: x.shape[1]])


def norm(comm: Any, x: np.ndarray) -> float:
    """The 2-norm of a flat array that the ranks share out. Collective."""
    whole = len(x) - len(x) % _SUMS
    sums = padded_zeros((_SUMS,))
    sums[: len(x) - whole] = x[whole:] ** 2
    _add_squares(x[:whole].reshape(-1, _SUMS), sums)
    total = sums.sum(keepdims=True)
    comm.Allreduce(MPI.IN_PLACE, total, MPI.SUM)
    return math.sqrt(total[0])


@kernel
def _lower(x: np.ndarray, least: np.ndarray) -> None:
    """Lower each of `least` to the rows of `x`. Where those are not finite, it becomes NaN and stays so."""
    for row in range(len(x)):
        for k in layers(len(least)):
            least[k] = smaller(x[row, k], least[k]) + 0 * x[row, k]


def least_if_finite(x: np.ndarray) -> float:
    """The least value of a flat array, or NaN unless all are finite. It reads the array only once."""
    whole = len(x) - len(x) % _SUMS
    least = np.full(_SUMS, np.inf)
    _lower(x[:whole].reshape(-1, _SUMS), least)
    _lower(x[None, whole:], least[: len(x) - whole])
    return float(least.min())
