"""Messages that bring ghost values up to date."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..mesh.plex import star_forest
from ..runtime.startup import MPI
from ..runtime.timers import timers


class Halo(NamedTuple):
    """A PetscSF that ties ghosts to their owners, and the MPI type of what each holds."""

    forest: Any  # None on one rank, which has no ghosts
    unit: Any = MPI.DOUBLE


def ghost_forest(comm: Any, roots: int, ghosts: Any, owners: np.ndarray, indices: np.ndarray) -> Any:
    """The `forest` of a Halo; the arguments are those of `star_forest`. Collective."""
    return star_forest(comm, roots, ghosts, owners, indices) if comm.size > 1 else None


@functools.cache
def row_type(values: int) -> Any:
    return MPI.DOUBLE.Create_contiguous(values).Commit()


def exchange(transfers: Sequence[tuple[Halo, np.ndarray]], source: np.ndarray | None = None) -> None:
    """Refresh the ghosts of each local array, all in flight at once, from its owned values or `source`. Collective."""
    if transfers[0][0].forest is None:
        return
    with timers("halos"):
        for (forest, unit), data in transfers:
            forest.bcastBegin(unit, data if source is None else source, data, MPI.REPLACE)
        for (forest, unit), data in transfers:
            forest.bcastEnd(unit, data if source is None else source, data, MPI.REPLACE)


def add_to_owners(halo: Halo, data: np.ndarray) -> None:
    """Add the ghost values of a local array to their owners' values. Collective."""
    if halo.forest is None:
        return
    with timers("halos"):
        halo.forest.reduceBegin(halo.unit, data, data, MPI.SUM)
        halo.forest.reduceEnd(halo.unit, data, data, MPI.SUM)
