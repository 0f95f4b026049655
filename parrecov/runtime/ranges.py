"""Extrema over all ranks, in one message."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from .startup import MPI


def greatest(comm: Any, value: float) -> float:
    """Collective, and several times quicker than mpi4py's `allreduce` of any object."""
    buffer = np.array([value], float)
    comm.Allreduce(MPI.IN_PLACE, buffer, MPI.MAX)
    return buffer.item()


def ranges(comm: Any, arrays: Mapping[str, np.ndarray]) -> dict[str, float]:
    """NAME_min and NAME_max of each of `arrays`, over all ranks. Collective."""
    return joined_ranges(comm, arrays, np.array([(-values.min(), values.max()) for values in arrays.values()]))


def joined_ranges(comm: Any, names: Iterable[str], extremes: np.ndarray) -> dict[str, float]:
    """The same from this rank's `extremes`, a row (-least, greatest) for each name. Collective."""
    comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    measures: dict[str, float] = {}
    for name, (minus_least, most) in zip(names, extremes.tolist(), strict=True):
        measures[f"{name}_min"] = 0.0 - minus_least  # Negation would give -0.
        measures[f"{name}_max"] = most
    return measures
