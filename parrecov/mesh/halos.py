"""Halo exchange: the messages that bring ghost values up to date.

A PetscSF says what goes where. The messages themselves are plain MPI, with a datatype for each neighbour:
a step has dozens of small ones, and a broadcast through the SF takes 40% longer.
"""

import functools
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..runtime.startup import MPI
from ..runtime.timers import timers
from .plex import star_forest


class Ties(NamedTuple):
    """For each neighbouring rank: the ghosts that it owns, and the owned points that it has as ghosts, in one order."""

    comm: Any
    ghosts: dict[int, np.ndarray]
    shared: dict[int, np.ndarray]


NO_TIES = Ties(None, {}, {})


def tie_ghosts(comm: Any, points: int, ghosts: np.ndarray, owners: np.ndarray, indices: np.ndarray) -> Ties:
    """Tie each of `ghosts` to number `indices[i]` of the `points` on rank `owners[i]`. Collective."""
    if comm.size == 1:
        return NO_TIES
    forest = star_forest(comm, points, np.arange(len(ghosts)), owners, indices)
    shared = np.repeat(np.arange(points), forest.computeDegree()[:points])
    users = np.zeros(len(shared), np.int64)  # the rank that has each of `shared` as a ghost
    own_rank = np.full(len(ghosts), comm.rank, np.int64)
    forest.gatherBegin(MPI.INT64_T, own_rank, users)
    forest.gatherEnd(MPI.INT64_T, own_rank, users)
    forest.destroy()
    order = np.argsort(indices, kind="stable")
    return Ties(private_copy(comm), _by_rank(owners[order], ghosts[order]), _by_rank(users, shared))


def _by_rank(ranks: np.ndarray, points: np.ndarray) -> dict[int, np.ndarray]:
    return {rank: points[ranks == rank] for rank in np.unique(ranks).tolist()}


_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, private: private.Free())


def private_copy(comm: Any) -> Any:
    """A copy of `comm`, on which no message of a user's can be taken for ours. Collective on first use."""
    if comm.Get_attr(_PRIVATE) is None:
        comm.Set_attr(_PRIVATE, comm.Dup())
    return comm.Get_attr(_PRIVATE)


def _rows(points: np.ndarray, size: int, stride: int) -> Any:
    """The datatype of the first `size` bytes in those rows of an array. Rows that touch are joined."""
    points = points.astype(np.int64)
    firsts = np.flatnonzero(np.diff(points, prepend=-2) * stride != size)
    lengths = np.diff(firsts, append=len(points))
    return MPI.BYTE.Create_hindexed((size * lengths).tolist(), (stride * points[firsts]).tolist()).Commit()


def _free(datatypes: list[Any]) -> None:
    for datatype in datatypes:
        if not MPI.Is_finalized():
            datatype.Free()


class _Messages:
    """Each neighbouring rank, with the datatype of what comes from it or goes to it."""

    def __init__(self, incoming: dict[int, Any], outgoing: dict[int, Any]) -> None:
        self.incoming, self.outgoing = incoming, outgoing
        weakref.finalize(self, _free, [*incoming.values(), *outgoing.values()])


class Halo(_Messages):
    """The messages along `ties`, for contiguous arrays with so many `values` on each point, and any `padding`."""

    def __init__(self, ties: Ties, values: int = 1, precision: Any = np.float64, padding: int = 0) -> None:
        self.ties = ties
        self.values = values
        sizes = [count * np.dtype(precision).itemsize for count in (values, values + padding)]
        super().__init__(
            incoming={rank: _rows(points, *sizes) for rank, points in ties.ghosts.items()},
            outgoing={rank: _rows(points, *sizes) for rank, points in ties.shared.items()},
        )


@functools.lru_cache(maxsize=64)
def _joined(*transfers: tuple[Halo, int]) -> _Messages:
    """One message for each neighbour, with the halos of the arrays at those addresses."""

    def join(by_array: list[tuple[dict[int, Any], int]]) -> dict[int, Any]:
        joined = {}
        for rank in sorted({rank for datatypes, _ in by_array for rank in datatypes}):
            parts, addresses = zip(
                *((types[rank], address) for types, address in by_array if rank in types), strict=True
            )
            joined[rank] = MPI.Datatype.Create_struct([1] * len(parts), addresses, parts).Commit()
        return joined

    return _Messages(
        join([(halo.incoming, address) for halo, address in transfers]),
        join([(halo.outgoing, address) for halo, address in transfers]),
    )


def begin_exchange(transfers: Sequence[tuple[Halo, np.ndarray]], source: np.ndarray | None = None) -> list[Any]:
    """Begin to refresh the ghosts of each local array, from its owned values or, for one, from `source`. Collective.

    Until `end_exchange` has the result, those ghosts must not be read, nor the values that they get be changed.
    """
    (halo, data), *others = transfers
    comm = halo.ties.comm
    if comm is None:  # There is only one rank.
        return []
    with timers("halos"):
        messages: _Messages = halo
        if others:
            messages, data = _joined(*((halo, MPI.Get_address(array)) for halo, array in transfers)), MPI.BOTTOM
        requests = [comm.Irecv((data, 1, rows), rank) for rank, rows in messages.incoming.items()]
        for rank, rows in messages.outgoing.items():
            requests.append(comm.Isend((data if source is None else source, 1, rows), rank))
    return requests


def end_exchange(requests: list[Any]) -> None:
    if requests:
        with timers("halos"):
            MPI.Request.Waitall(requests)


def exchange(transfers: Sequence[tuple[Halo, np.ndarray]], source: np.ndarray | None = None) -> None:
    """Both of those, with no work between them. Collective."""
    end_exchange(begin_exchange(transfers, source))


def add_to_owners(halo: Halo, data: np.ndarray) -> None:
    """Add the ghost values of a local array to their owners' values. Collective."""
    comm, _, shared = halo.ties
    if comm is None:
        return
    with timers("halos"):
        parts = {rank: np.empty((len(points), halo.values)) for rank, points in shared.items()}
        sends = [comm.Isend((data, 1, rows), rank) for rank, rows in halo.incoming.items()]
        receives = [comm.Irecv(part, rank) for rank, part in parts.items()]
        MPI.Request.Waitall(sends + receives)
        for rank, part in parts.items():
            data.reshape(-1, halo.values)[shared[rank]] += part
