"""Messages that bring ghost values up to date."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..runtime.startup import MPI
from ..runtime.timers import timers


class Halo(NamedTuple):
    """A PetscSF that ties ghosts to their owners, and the MPI type of what each holds."""

    forest: Any
    unit: Any = MPI.DOUBLE


@functools.cache
def row_type(values: int) -> Any:
    return MPI.DOUBLE.Create_contiguous(values).Commit()


def exchange(transfers: Sequence[tuple[Halo, np.ndarray]], source: np.ndarray | None = None) -> None:
    """Refresh the ghosts of each local array, all in flight at once, from its owned values or `source`. Collective."""
    if transfers[0][0].forest.comm.size == 1:  # There are none.
        return
    with timers("halos"):
        for (forest, unit), data in transfers:
            forest.bcastBegin(unit, data if source is None else source, data, MPI.REPLACE)
        for (forest, unit), data in transfers:
            forest.bcastEnd(unit, data if source is None else source, data, MPI.REPLACE)


def add_to_owners(halo: Halo, data: np.ndarray) -> None:
    """Add the ghost values of a local array to their owners' values. Collective."""
    with timers("halos"):
        halo.forest.reduceBegin(halo.unit, data, data, MPI.SUM)
        halo.forest.reduceEnd(halo.unit, data, data, MPI.SUM)
