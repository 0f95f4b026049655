"""Arrays for kernels, and arithmetic on them that needs no temporary copy."""

import math
from typing import Any

import numpy as np

from ..runtime.startup import MPI
from .kernel import kernel
from .lanes import WIDTH, layers, spread


def padded_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros, with the last axis made longer where that lets each row begin on a cache line.

    There is room on either side for unmasked reads.
    """
    *outer, length = shape
    if length > WIDTH:
        length += -length % WIDTH
    size = math.prod(outer) * length
    memory = np.zeros(size + 32)
    to_cache_line = -memory.ctypes.data % 64 // memory.itemsize
    start = 8 + to_cache_line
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
    total = spread(0.0)
    for k in layers(len(x)):
        total += x[k] * x[k]
    for k in layers(WIDTH):
        sums[k] = total


def norm(comm: Any, x: np.ndarray) -> float:
    """The 2-norm of a flat array that the ranks share out. Collective."""
    sums = np.empty(WIDTH)  # one for each lane
    _add_squares(x, sums)
    comm.Allreduce(MPI.IN_PLACE, sums, MPI.SUM)
    return math.sqrt(sum(sums.tolist()))
