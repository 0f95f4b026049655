"""Matrices on the base mesh: as PETSc holds them, and as a rank's rows with the ghosts that those reach."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..mesh.halos import Halo, Ties, exchange, tie_ghosts
from ..mesh.mesh import Mesh
from ..mesh.plex import Points
from ..runtime.startup import PETSc


def entries(matrix: sparse.csr_matrix, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """matrix[rows[i], columns[i]] for each i."""
    return matrix[rows, columns].A1 if len(rows) else np.zeros(0)


def row_sizes(matrix: Any) -> np.ndarray:
    """The sum of the magnitudes in each row of a sparse matrix, which bounds its eigenvalues (Gershgorin)."""
    return np.asarray(abs(matrix).sum(axis=1)).ravel()


def assemble(comm: Any, owned_rows: Any, numbers: np.ndarray, owned_columns: int | None = None) -> Any:
    """An AIJ matrix from this rank's rows, whose columns have the global `numbers`. Collective.

    It is square, unless this rank has another count of `owned_columns`.
    """
    local = sparse.csr_matrix(owned_rows)
    local.eliminate_zeros()
    count, width = local.shape[0], numbers.max(initial=0) + 1
    rows = sparse.csr_matrix((local.data, numbers[local.indices], local.indptr), (count, width))
    rows.sum_duplicates()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = (count, None), (count if owned_columns is None else owned_columns, None)
    matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    matrix.assemble()
    return matrix


def on_points(mesh: Mesh, points: Points, matrix: Any) -> Any:
    """The AIJ form of a sparse `matrix` on the local `points`, which is right in its owned rows. Collective."""
    first = mesh.comm.exscan(points.owned_count) or 0
    numbers = mesh.from_owners(np.arange(len(points)) - points.owned.start + first, points)
    return assemble(mesh.comm, sparse.csr_matrix(matrix)[points.owned], numbers)


class Ghosted(NamedTuple):
    """A rank's rows of some `matrices`. Their columns are the `owned` points, and then the ghosts that `ties` fills."""

    matrices: list[sparse.csr_matrix]
    owned: int
    ties: Ties

    @staticmethod
    def of(comm: Any, *matrices: Any) -> "Ghosted":
        """From AIJ matrices with one layout. Collective."""
        starts = matrices[0].getOwnershipRangesColumn()
        first, end = starts[comm.rank : comm.rank + 2].tolist()
        parts = [matrix.getValuesCSR() for matrix in matrices]
        reached = np.unique(np.concatenate([columns for _, columns, _ in parts]))
        ghosts, owned = reached[(reached < first) | (reached >= end)], end - first
        local = []
        for row_starts, columns, values in parts:
            is_owned = (columns >= first) & (columns < end)
            places = np.where(is_owned, columns - first, owned + np.searchsorted(ghosts, columns))
            local.append(sparse.csr_matrix((values, places, row_starts), (len(row_starts) - 1, owned + len(ghosts))))
        owners = np.searchsorted(starts, ghosts, side="right") - 1
        return Ghosted(
            local, owned, tie_ghosts(comm, owned, owned + np.arange(len(ghosts)), owners, ghosts - starts[owners])
        )

    @property
    def points(self) -> int:
        """Owned ones and ghosts."""
        return int(self.matrices[0].shape[1])

    def extend(self, values: np.ndarray) -> np.ndarray:
        """A number for each owned point, followed by those of the ghosts. Collective."""
        extended = np.zeros(self.points, values.dtype)
        extended[: self.owned] = values
        exchange([(Halo(self.ties, 1, values.dtype), extended)])
        return extended
