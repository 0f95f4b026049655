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


def _part_of_band(columns: int, band: np.ndarray, part: np.ndarray) -> np.ndarray:
    """Cells of a rectangle, as the numbers row * columns + column.

    The `band` has the numbers from its first value up to its second. They are counted again from that first value,
    column by column, and the result is the `part` of that count.
    """
    first_row, end_row = -((np.arange(columns) - band[:, None]) // columns)
    before = np.concatenate([[0], np.cumsum(end_row - first_row)])
    places = np.arange(*part) - band[0]
    column = np.searchsorted(before, places, side="right") - 1
    within = places - before[column]
    # Where a band begins or ends within a row, a cell juts out. Counted upwards, it could be cut off from its part.
    juts_out = (np.diff(first_row, prepend=first_row[0]) < 0) | (np.diff(end_row, append=end_row[-1]) < 0)
    return np.where(juts_out[column], end_row[column] - 1 - within, first_row[column] + within) * columns + column


def tile(rows: int, columns: int, rank: int, ranks: int) -> np.ndarray:
    """The share of `rank` in a rectangle of cells, as the numbers row * columns + column.

    The rectangle is cut into bands of rows, and each band into tiles that are nearly square.
    """
    # Of two shapes that are as good, the wider is better: its halo lies in few pieces of memory.
    bands = min(max(round(math.sqrt(ranks * rows / columns) + 0.1), 1), ranks)
    first_ranks = block_starts(ranks, bands)  # of each band
    starts = block_starts(rows * columns, ranks)  # of each rank's share
    band = np.searchsorted(first_ranks, rank, side="right") - 1
    return np.sort(_part_of_band(columns, starts[first_ranks[band : band + 2]], starts[rank : rank + 2]))


def _tile_between(rows: int, columns: int, starts: np.ndarray, rank: int) -> np.ndarray:
    """As `tile`, for shares with those `starts`. They may begin before the rectangle, and end beyond it."""
    cells, worth = rows * columns, rows * columns / np.diff(starts).mean()  # in shares
    starts = np.clip(starts, 0, cells)
    if starts[rank] == starts[rank + 1]:
        return np.zeros(0, int)
    bands = max(min(round(math.sqrt(worth * rows / columns)), round(worth)), 1)
    even = np.arange(bands + 1) * cells / bands
    edges = starts[np.searchsorted((starts[1:] + starts[:-1]) / 2, even)]  # the nearest to those
    band = np.searchsorted(edges, starts[rank], side="right") - 1
    return _part_of_band(columns, edges[band : band + 2], starts[rank : rank + 2])


def tile_cube(n: int, rank: int, ranks: int) -> np.ndarray:
    """The share of `rank` in the 6 n² cells of a cubed sphere, which are numbered by panel, row and column.

    Three rectangles are tiled in turn: the southern panel, the belt of four, and the northern panel. Each is turned so
    that its first band goes on from the last band of the one before. So a share that lies in two is still one tile.
    """
    starts, last = block_starts(6 * n * n, ranks), n - 1

    def numbers(panel: Any, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        return (panel * n + row) * n + column

    row, column = np.divmod(_tile_between(n, n, starts, rank), n)
    south = numbers(2, last - column, last - row)
    quarter, east, up = np.unravel_index(_tile_between(4 * n, n, starts - n * n, rank), (4, n, n))
    around = [numbers(1, east, up), numbers(3, up, east), numbers(4, last - east, up), numbers(0, up, last - east)]
    north = 5 * n * n + _tile_between(n, n, starts - 5 * n * n, rank)
    return np.sort(np.concatenate([south, np.choose(quarter, around), north]))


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
