"""Two sparse matrices with one pattern, as stretches of consecutive rows that have one and the same stencil.

On a level grid a stretch is most of a row of cells, and a kernel keeps its weights in registers. On other meshes it is
a single row.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.constants import unrolled
from ..kernels.kernel import part
from ..kernels.sparse import entry_rows
from .matrices import entries

_GROUP = 9  # entries of a row that are summed with no loop: all that a grid has
_ALIKE = 1e-13  # Equal cells differ by the rounding of their coordinates.


class Stencils(NamedTuple):
    """Stretch s has the rows firsts[s]:firsts[s + 1], and the groups of entries starts[s]:starts[s + 1].

    Its last group is filled up with zeros.
    """

    firsts: np.ndarray
    starts: np.ndarray
    offsets: np.ndarray  # of an entry's column from its row
    K: np.ndarray
    N: np.ndarray


def find_stencils(K: Any, N: Any, by_row: np.ndarray, precision: Any) -> Stencils:
    """The rows of a stretch also agree in the numbers `by_row`, of shape (rows, n)."""
    either = sparse.csr_matrix(abs(K) + abs(N))
    either.sort_indices()
    row, groups = entry_rows(either), np.maximum(-(-np.diff(either.indptr) // _GROUP), 1)
    starts = np.cumsum([0, *groups])
    table = np.zeros((3, _GROUP * starts[-1]))
    places = _GROUP * starts[row] + np.arange(either.nnz) - either.indptr[row]
    table[:, places] = either.indices - row, entries(K, row, either.indices), entries(N, row, either.indices)
    table = table.reshape(3, -1, _GROUP)

    def repeats(values: np.ndarray) -> np.ndarray:
        """Whether each row of `values` but the first is like the one before."""
        size = np.abs(values).max(axis=1, keepdims=True)[1:]
        return (np.abs(np.diff(values, axis=0)) <= _ALIKE * size).all(axis=1)

    is_first = np.ones(len(groups), bool)
    facts = *table[:, starts[:-1]], *by_row.T[..., None]
    is_first[1:] = (groups[1:] > 1) | (groups[:-1] > 1) | ~np.all([repeats(values) for values in facts], axis=0)
    offsets, of_K, of_N = table[:, np.repeat(is_first, groups)].reshape(3, -1)
    return Stencils(
        firsts=np.append(np.flatnonzero(is_first), len(groups)).astype(np.uint32),
        starts=np.cumsum([0, *groups[is_first]]).astype(np.uint32),
        offsets=offsets.astype(np.int32),
        K=of_K.astype(precision),
        N=of_N.astype(precision),
    )


def reach_beyond(stencils: Stencils) -> np.ndarray:
    """For each stretch, whether it has a column beyond the last row."""
    farthest = np.maximum.reduceat(stencils.offsets, _GROUP * stencils.starts[:-1].astype(int))
    return stencils.firsts[1:] + farthest > stencils.firsts[-1]


@part
def weigh(A: Stencils, stretch: int, of_K: Any, of_N: Any, weights: Any) -> None:
    """Put the first group of of_K K + of_N N into the scratch `weights`."""
    for place in unrolled(_GROUP):
        entry = np.uint64(_GROUP * A.starts[stretch] + place)
        weights[place] = of_K * A.K[entry] + of_N * A.N[entry]


@part
def product(A: Stencils, stretch: int, of_K: Any, of_N: Any, weights: Any, row: int, x: np.ndarray, k: Any) -> Any:
    """(of_K K + of_N N) x in a `row` of that stretch, after `weigh`."""
    total = 0.0
    for place in unrolled(_GROUP):
        total += weights[place] * x[row + A.offsets[np.uint64(_GROUP * A.starts[stretch] + place)], k]
    for group in range(A.starts[stretch] + 1, A.starts[stretch + 1]):
        by_K, by_N = 0.0, 0.0
        for place in unrolled(_GROUP):
            entry = np.uint64(_GROUP * group + place)
            value = x[row + A.offsets[entry], k]
            by_K += A.K[entry] * value
            by_N += A.N[entry] * value
        total += of_K * by_K + of_N * by_N
    return total
