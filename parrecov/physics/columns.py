"""Diffusion along the columns, and the parts in which the rest of a step must be taken."""

import math

import numpy as np

from ..kernels.kernel import kernel
from ..runtime.errors import InputError

_MOST_PARTS = 1000


def explicit_parts(dt: float, rate: float) -> int:
    """Into how many a step must be cut, so that none takes over half of a value that is exchanged at that `rate`."""
    if not (needed := 2 * dt * rate) <= _MOST_PARTS:
        raise InputError(
            f"the viscosity or diffusivity needs {needed:.3g} explicit steps within one of {dt:g} s on this mesh. "
            f"Keep it times dt below {_MOST_PARTS / needed:.3g} of what it is."
        )
    return max(math.ceil(needed), 1)


@kernel
def _solve(masses: np.ndarray, exchanges: np.ndarray, work: np.ndarray, q: np.ndarray) -> None:
    """The Thomas algorithm, written with no subtraction: each result is a weighted mean, and keeps its sign."""
    top = q.shape[1] - 1
    for column in range(len(q)):
        first, last = 0, top  # Only the nodes that are coupled are touched.
        while first < top and exchanges[column, first] == 0:
            first += 1
        while last > first and exchanges[column, last - 1] == 0:
            last -= 1
        weight, total = 0.0, 0.0  # what the nodes below add to a node's mass, and to its content
        for k in range(first, last + 1 if last > first else 0):
            weight += masses[column, k]
            total += masses[column, k] * q[column, k]
            exchange = exchanges[column, k] if k < last else 0.0
            inverse = 1 / (weight + exchange)
            work[k], q[column, k] = exchange * inverse, total * inverse
            weight, total = weight * work[k], total * work[k]
        for k in range(last - 1, first - 1, -1):
            q[column, k] += work[k] * q[column, k + 1]


def mix_columns(masses: np.ndarray, exchanges: np.ndarray, q: np.ndarray) -> None:
    """A backward Euler step of `q` (columns, nodes), whose nodes have those `masses`.

    `exchanges` (columns, nodes - 1) is the mass that each pair of neighbours swaps in the step.
    """
    _solve(masses, exchanges, np.zeros(q.shape[1]), q)
