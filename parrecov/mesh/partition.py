"""Which columns each rank owns. Shares are compact, and differ by at most one column."""

import math
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from ..runtime.memory import require_memory
from ..runtime.startup import MPI, PETSc
from .plex import block_starts

# The least that any use of a mesh takes: its tables, and one field with its wind and work arrays.
_BYTES_PER_COLUMN = 1000
_BYTES_PER_CELL = 150


def require_possible(comm: Any, columns: int, layers: int) -> None:
    """Refuse a mesh that is too small for the ranks, or too large for them. Collective."""
    if comm.size > columns:
        raise InputError(
            f"there are more ranks ({comm.size}) than columns ({columns}), and a column is never split. "
            f"Use at most {columns} ranks, or a finer mesh."
        )
    cells = float(min(columns * layers, 10**30))
    require_memory(comm, cells * (_BYTES_PER_COLUMN / layers + _BYTES_PER_CELL), f"a mesh of {cells:.3g} cells")
    if 4 * columns * (layers + 1) > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"a mesh of {cells:.3g} cells has more unknowns than this PETSc can number. "
            "Use a coarser mesh, or a PETSc configured with --with-64-bit-indices."
        )


def tile(rows: int, columns: int, rank: int, ranks: int) -> np.ndarray:
    """The share of `rank` in a rectangle of cells, as the numbers row * columns + column.

    The rectangle is cut into bands of rows, and each band into tiles that are nearly square.
    """
    # Of two shapes that are as good, the wider is better: its halo lies in few pieces of memory.
    bands = min(max(round(math.sqrt(ranks * rows / columns) + 0.1), 1), ranks)
    first_ranks = block_starts(ranks, bands)  # of each band
    starts = block_starts(rows * columns, ranks)  # of each rank's share
    band = np.searchsorted(first_ranks, rank, side="right") - 1
    begin, end = starts[first_ranks[band : band + 2]]

    def first_row_from(number: int) -> np.ndarray:
        """In each column, the first row whose cell has at least that number."""
        return -((np.arange(columns) - number) // columns)

    first_row, end_row = first_row_from(begin), first_row_from(end)
    before = np.concatenate([[0], np.cumsum(end_row - first_row)])  # cells of the band, column by column
    places = np.arange(starts[rank], starts[rank + 1]) - begin
    column = np.searchsorted(before, places, side="right") - 1
    return np.sort((first_row[column] + places - before[column]) * columns + column)


def bisect(centres: np.ndarray, ranks: int) -> list[np.ndarray]:
    """Each rank's indices into `centres` (cells, components), by cutting across the longest direction in turn."""
    starts = block_starts(len(centres), ranks)

    def cut(cells: np.ndarray, first: int, end: int) -> list[np.ndarray]:
        if end - first == 1:
            return [np.sort(cells)]
        middle = (first + end) // 2
        longest_axis = np.ptp(centres[cells], axis=0).argmax()
        along = centres[cells, longest_axis]
        low, high = np.split(cells[np.argsort(along, kind="stable")], [starts[middle] - starts[first]])
        return cut(low, first, middle) + cut(high, middle, end)

    return cut(np.arange(len(centres)), 0, ranks)


def deal(comm: Any, tables: list[np.ndarray], shares: list[np.ndarray]) -> list[np.ndarray]:
    """This rank's rows of each of `tables`. Only rank 0 gives those, and each rank's `shares` of them. Collective.

    MPI counts in 32 bits, so messages are counted in rows. Counted in bytes, as pickles are, they end at 2 GiB.
    """
    counts, kinds = comm.bcast(([len(share) for share in shares], [(t.shape[1:], t.dtype) for t in tables]))
    dealt = []
    for index, (shape, dtype) in enumerate(kinds):
        row = MPI.BYTE.Create_contiguous(math.prod(shape) * dtype.itemsize).Commit()
        source = None
        if comm.rank == 0:
            in_order = np.ascontiguousarray(tables[index][np.concatenate(shares)])
            source = [in_order, counts, np.cumsum([0, *counts[:-1]]).tolist(), row]
        dealt.append(np.empty((counts[comm.rank], *shape), dtype))
        comm.Scatterv(source, [dealt[-1], counts[comm.rank], row])
        row.Free()
    return dealt
