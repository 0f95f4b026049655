"""Messages that bring ghost values up to date."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..mesh.plex import star_forest
from ..runtime.startup import MPI
from ..runtime.timers import timers


@functools.cache
def _row_type(values: int) -> Any:
    return MPI.DOUBLE.Create_contiguous(values).Commit() if values > 1 else MPI.DOUBLE


class Halo:
    """A PetscSF from `ghost_forest`, for contiguous arrays with so many `values` on each of its points."""

    def __init__(self, forest: Any, values: int = 1) -> None:
        self.forest, self.unit = forest, _row_type(values)


def ghost_forest(comm: Any, roots: int, ghosts: Any, owners: np.ndarray, indices: np.ndarray) -> Any:
    """The `star_forest` that ties ghosts to their owners, or None on one rank, which has no ghosts. Collective."""
    return star_forest(comm, roots, ghosts, owners, indices) if comm.size > 1 else None


def exchange(transfers: Sequence[tuple[Halo, np.ndarray]], source: np.ndarray | None = None) -> None:
    """Refresh the ghosts of each local array, all in flight at once, from its owned values or `source`. Collective."""
    if transfers[0][0].forest is not None:
        with timers("halos"):
            for halo, data in transfers:
                halo.forest.bcastBegin(halo.unit, data if source is None else source, data, MPI.REPLACE)
            for halo, data in transfers:
                halo.forest.bcastEnd(halo.unit, data if source is None else source, data, MPI.REPLACE)


def add_to_owners(halo: Halo, data: np.ndarray) -> None:
    """Add the ghost values of a local array to their owners' values. Collective."""
    if halo.forest is not None:
        with timers("halos"):
            halo.forest.reduceBegin(halo.unit, data, data, MPI.SUM)
            halo.forest.reduceEnd(halo.unit, data, data, MPI.SUM)
