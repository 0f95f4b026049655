"""Sums over a distributed array that depend on where each value is, but not on the partition."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..runtime.noise import mix
from ..runtime.startup import MPI
from ..spaces.layout import Distributed

_VALUES_AT_ONCE = 2**14  # which bounds the memory of temporaries


def _pieces(dataset: Distributed) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The owned values in flat pieces, each with the mixed global indices of its values."""
    numbers = dataset.points.numbers[dataset.points.owned]
    rows = dataset.owned_rows
    length = int(np.prod(rows.shape[1:]))
    stride = max(_VALUES_AT_ONCE // length, 1)
    for first in range(0, len(numbers), stride):
        indices = numbers[first : first + stride, None] * length + np.arange(length)
        yield rows[first : first + stride].ravel(), mix(indices.ravel().astype(np.uint64))


def checksum(comm: Any, dataset: Distributed) -> int:
    """The sum of mix(bits + mix(index)) over all values, modulo 2⁶⁴. Collective."""
    total = sum(int(mix(values.view(np.uint64) + keys).sum()) for values, keys in _pieces(dataset))
    return comm.allreduce(total) % 2**64


class Fingerprint(NamedTuple):
    """Two sums that are equal to round-off for equal fields."""

    weighted: float  # with a random weight from -1 to 1 for each place
    magnitude: float  # of the absolute values

    def differs_from(self, other: "Fingerprint", chance: float = 0.0) -> bool:
        """`chance` is the standard deviation of such a sum, if the field was drawn at random."""
        rounding = 1e-11 * max(self.magnitude, other.magnitude)
        if chance and abs(self.magnitude - other.magnitude) > rounding + 8 * chance:  # A smooth change adds up here.
            return True
        return abs(self.weighted - other.weighted) > rounding + 8 * chance


def fingerprint(comm: Any, dataset: Distributed) -> Fingerprint:
    """Collective."""
    sums = np.zeros(2)
    for values, keys in _pieces(dataset):
        sums += np.sum(values * (keys / 2**63 - 1)), np.abs(values).sum()
    comm.Allreduce(MPI.IN_PLACE, sums, MPI.SUM)
    return Fingerprint(*sums.tolist())
