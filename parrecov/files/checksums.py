"""Sums over a distributed array that depend on where each value is, but not on the partition."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..runtime.startup import MPI
from .hdf5 import Distributed

_VALUES_AT_ONCE = 2**14  # which bounds the memory of temporaries


def _mix(words: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser (Steele, Lea and Flood, 2014). It is one to one, so any changed word shows."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        words = (words ^ words >> np.uint64(shift)) * np.uint64(factor)
    return words


def _pieces(dataset: Distributed) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The owned values in flat pieces, each with the mixed global indices of its values."""
    numbers = dataset.points.numbers[dataset.points.owned]
    rows = dataset.owned_rows
    length = int(np.prod(rows.shape[1:]))
    stride = max(_VALUES_AT_ONCE // length, 1)
    for first in range(0, len(numbers), stride):
        indices = numbers[first : first + stride, None] * length + np.arange(length)
        yield rows[first : first + stride].ravel(), _mix(indices.ravel().astype(np.uint64))


def checksum(comm: Any, dataset: Distributed) -> int:
    """The sum of mix(bits + mix(index)) over all values, modulo 2⁶⁴. Collective."""
    total = sum(int(_mix(values.view(np.uint64) + keys).sum()) for values, keys in _pieces(dataset))
    return comm.allreduce(total) % 2**64


class Fingerprint(NamedTuple):
    """Two sums that are equal to round-off for equal fields."""

    weighted: float  # with a random weight from -1 to 1 for each place
    magnitude: float  # of the absolute values

    def differs_from(self, other: "Fingerprint") -> bool:
        return abs(self.weighted - other.weighted) > 1e-11 * max(self.magnitude, other.magnitude)


def fingerprint(comm: Any, dataset: Distributed) -> Fingerprint:
    """Collective."""
    sums = np.zeros(2)
    for values, keys in _pieces(dataset):
        sums += np.sum(values * (keys / 2**63 - 1)), np.abs(values).sum()
    comm.Allreduce(MPI.IN_PLACE, sums, MPI.SUM)
    return Fingerprint(*sums.tolist())
