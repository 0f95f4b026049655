"""Writing distributed arrays into a file that all ranks share, with no locks.

The file is cut into stripes, which are dealt to the ranks in turn. Values travel to the rank of their stripe, which
writes it in one piece. So no two nodes write to one page of the file, and that is all that NFS or Lustre needs.
MPI-IO would do much the same, but it takes locks, aborts the job if it gets none, and makes files of its own.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_STRIPE = 2**20  # bytes: a whole number of any system's pages, and Lustre's usual stripe


class Share(NamedTuple):
    """One rank's part of an array that fills the words from `first` up to `end` of the file. A word is one value."""

    first: int
    end: int
    places: np.ndarray  # of its values, in words from the file's start, rising
    values: np.ndarray  # flat, as integers with the same bits


def _own_stripes(comm: Any, share: Share) -> Iterator[tuple[int, np.ndarray]]:
    """The first word and the values of each of this rank's stripes, as far as the array lies in it. Collective."""
    words = _STRIPE // share.values.itemsize
    sweep = comm.size * words
    for start in range(share.first - share.first % sweep, share.end, sweep):
        edges = np.clip(start + words * np.arange(comm.size + 1), share.first, share.end)
        cuts = np.searchsorted(share.places, edges)
        sent, received = np.diff(cuts), np.empty(comm.size, cuts.dtype)
        comm.Alltoall(sent, received)
        first, end = edges[comm.rank : comm.rank + 2].tolist()
        assert received.sum() == end - first, "each value must have one owner"
        places, (values, stripe) = np.empty(end - first, np.int64), np.empty((2, end - first), share.values.dtype)
        for source, target in (share.places, places), (share.values, values):
            comm.Alltoallv([source[cuts[0] : cuts[-1]], (sent, None)], [target, (received, None)])
        stripe[places - first] = values
        if end > first:
            yield first, stripe


def write_shares(comm: Any, path: Path, shares: Iterator[Share]) -> None:
    """Write each array into the existing file `path`, and flush it to the disk.

    Collective, but an OSError is raised only on the ranks that meet it, once no other rank needs them.
    """
    stripes = (stripe for share in shares for stripe in _own_stripes(comm, share))
    try:
        with path.open("r+b") as stream:
            for first, values in stripes:
                stream.seek(first * values.itemsize)
                stream.write(values.data)
            stream.flush()
            os.fsync(stream.fileno())  # Over a network, a full disk may show only now.
    except OSError:
        for _ in stripes:  # The others still wait for this rank's values.
            pass
        raise
