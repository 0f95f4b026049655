"""Sparse matrices on the base mesh, which act on all layers at once."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .constants import unrolled
from .kernel import kernel, part
from .spans import layers


class SparseRows(NamedTuple):
    """A matrix as CSR: row i has the entries starts[i]:starts[i + 1], which are summed in that order."""

    starts: np.ndarray
    columns: np.ndarray
    weights: np.ndarray

    @staticmethod
    def of(matrix: Any, numbers: np.ndarray | None = None) -> "SparseRows":
        """From a scipy matrix. Given the global `numbers` of its columns, each sum rounds alike on any partition."""
        matrix = sparse.csr_matrix(matrix)
        order = np.arange(matrix.nnz)
        if numbers is not None:
            order = np.lexsort((numbers[matrix.indices], entry_rows(matrix)))
        return SparseRows(matrix.indptr.astype(np.uint32), matrix.indices[order].astype(np.uint32), matrix.data[order])


def entry_rows(matrix: sparse.csr_matrix) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


@part
def row_sum(matrix: SparseRows, row: int, q: np.ndarray, k: Any) -> Any:
    """(matrix @ q)[row, k]."""
    total = 0.0
    for entry in range(matrix.starts[row], matrix.starts[row + 1]):
        total += matrix.weights[entry] * q[matrix.columns[entry], k]
    return total


class EvenRows(NamedTuple):
    """A matrix whose rows are filled up with zeros to one length, so that a kernel sums them with no loop."""

    places: tuple[int, ...]  # in a row; as a tuple, their number is known when a kernel is compiled
    columns: np.ndarray  # (rows, places)
    weights: np.ndarray

    @property
    def variant(self) -> Any:
        return self.places, self.weights.dtype

    @staticmethod
    def of(matrix: Any, precision: Any = np.float64) -> "EvenRows":
        """From a scipy matrix between facets, whose rows reach no further than the cells on either side."""
        matrix = sparse.csr_matrix(matrix)
        rows, length = entry_rows(matrix), 3 if np.diff(matrix.indptr).max(initial=0) <= 3 else 7
        columns, weights = (np.zeros((matrix.shape[0], length), kind) for kind in (np.uint32, precision))
        places = rows, np.arange(matrix.nnz) - matrix.indptr[rows]
        columns[rows] = matrix.indices[:, None]  # The zeros read what is in cache.
        columns[places], weights[places] = matrix.indices, matrix.data
        return EvenRows(tuple(range(length)), columns, weights)


@part
def even_sum(matrix: EvenRows, row: int, q: np.ndarray, k: Any) -> Any:
    """(matrix @ q)[row, k]."""
    total = 0.0
    for place in unrolled(len(matrix.places)):
        total += matrix.weights[row, place] * q[matrix.columns[row, place], k]
    return total


@kernel
def multiply(matrix: SparseRows, q: np.ndarray, out: np.ndarray) -> None:
    """out = matrix @ q, in the rows and lanes that `out` has."""
    for row in range(len(out)):
        for k in layers(out.shape[-1]):
            out[row, k] = row_sum(matrix, row, q, k)


class Operator:
    """A scipy `matrix`, less its rounding errors, as a function of arrays (points, layers)."""

    def __init__(self, matrix: Any) -> None:
        matrix = sparse.csr_matrix(matrix, copy=True)
        largest = abs(matrix).max(axis=1).toarray().ravel()
        matrix.data[np.abs(matrix.data) < 1e-11 * largest[entry_rows(matrix)]] = 0
        matrix.eliminate_zeros()
        self.matrix, self.rows = matrix, SparseRows.of(matrix)

    def __call__(self, q: np.ndarray) -> np.ndarray:
        out = np.empty((self.matrix.shape[0], q.shape[1]))
        multiply(self.rows, np.ascontiguousarray(q), out)
        return out
