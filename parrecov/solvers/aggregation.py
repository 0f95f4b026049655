"""Coarser points for multigrid, by smoothed aggregation (Vaněk, Mandel and Brezina, 1996).

It needs only a matrix, so it serves any base mesh. Its choices follow the points' names and not the partition, so
multigrid takes the same iterations on any number of ranks.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.sparse import entry_rows
from ..runtime.ranges import greatest
from .matrices import Ghosted, assemble, row_sizes

_WEAK = 0.3  # Beside a point's strongest coupling. Narrow cells are then joined only across their long sides.


class Coarsening(NamedTuple):
    """The `interpolation` (an AIJ matrix) from coarser points, and the owned finer point at the heart of each."""

    interpolation: Any
    roots: np.ndarray


def priorities(numbers: np.ndarray) -> np.ndarray:
    """Distinct positive numbers for the points with those global `numbers`, in no regular order."""
    mask = np.uint64(2**40 - 1)
    mixed = numbers.astype(np.uint64)
    for _ in range(3):  # Each of these operations can be undone, so no two results are equal.
        mixed = (mixed ^ mixed >> np.uint64(17)) * np.uint64(0x9E3779B1) & mask
    return mixed.astype(np.int64) + 1


def _strong_part(rows: Ghosted) -> sparse.csr_matrix:
    """The matrix with its weak couplings moved to the diagonal."""
    (matrix,) = rows.matrices
    row = entry_rows(matrix)
    pull = np.where(matrix.indices == row, 0.0, -matrix.data)
    strongest = np.zeros(rows.owned)
    np.maximum.at(strongest, row, pull)
    strongest = rows.extend(strongest)
    is_strong = pull > _WEAK * np.minimum(strongest[row], strongest[matrix.indices])
    return sparse.csr_matrix((matrix.data, (row, np.where(is_strong, matrix.indices, row))), matrix.shape)


def coarsen(comm: Any, laplacian: Any, priority: np.ndarray, smooth: np.ndarray) -> Coarsening:
    """For an AIJ `laplacian` whose owned points have that `priority`, and which nearly annuls `smooth`. Collective."""
    rows = Ghosted.of(comm, laplacian)
    strong = _strong_part(rows)
    row = entry_rows(strong)

    def greatest_near(values: np.ndarray) -> np.ndarray:
        """Of each point and its strong neighbours."""
        result = values.copy()
        np.maximum.at(result, row, rows.extend(values)[strong.indices])
        return result

    # Roots lie at least three steps apart, and no point is more than two from one.
    is_root, is_free = np.zeros(rows.owned, bool), np.ones(rows.owned, bool)
    while greatest(comm, int(np.count_nonzero(is_free))):
        is_root |= is_free & (priority == greatest_near(greatest_near(priority * is_free)))
        is_free &= greatest_near(greatest_near(priority * is_root)) == 0

    roots = np.flatnonzero(is_root)
    name, number = priority * is_root, np.full(rows.owned, -1)  # of each point's root, and of its coarser point
    number[roots] = (comm.exscan(len(roots)) or 0) + np.arange(len(roots))
    for _ in range(2):
        names, numbers, chosen = rows.extend(name), rows.extend(number), greatest_near(name)
        joins = (name[row] == 0) & (names[strong.indices] == chosen[row])
        number[row[joins]] = numbers[strong.indices[joins]]
        name = np.where(name == 0, chosen, name)

    # One Jacobi step rounds off the aggregates' edges.
    size = row_sizes(strong)
    damping = np.divide(1.5, size, out=np.zeros_like(size), where=np.diff(strong.indptr) > 1)
    smoother = sparse.eye(*strong.shape) - sparse.diags(damping) @ strong
    weights = smoother @ sparse.diags(rows.extend(smooth))
    return Coarsening(assemble(comm, weights, rows.extend(number), len(roots)), roots)
