"""Turn a rank's local sparse matrices, ghosts included, into distributed PETSc matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..runtime.startup import PETSc
from .space import Space


def _global_columns(spaces: Sequence[Space]) -> np.ndarray:
    """The global index of each local value, where each rank holds its part of every space in turn."""
    sizes = np.array(spaces[0].mesh.comm.allgather([space.owned_size for space in spaces]))
    alone = np.cumsum(sizes, axis=0) - sizes
    mixed = np.cumsum(sizes).reshape(sizes.shape) - sizes
    columns = []
    for index, space in enumerate(spaces):
        numbers = space.local_to_global.indices
        owners = np.searchsorted(alone[:, index], numbers, side="right") - 1
        columns.append(numbers + (mixed - alone)[owners, index])
    return np.concatenate(columns).astype(PETSc.IntType)


def assemble(blocks: Sequence[Sequence[Any]], rows: Sequence[Space], columns: Sequence[Space]) -> Any:
    """An AIJ matrix from the owned rows of `blocks[i][j]`, which maps columns[j] to rows[i]. Collective."""
    parts = [[sparse.csr_matrix(block)[space.owned] for block in row] for row, space in zip(blocks, rows, strict=True)]
    local = sparse.bmat(parts, format="csr")
    local.eliminate_zeros()
    sizes = [(sum(space.owned_size for space in spaces), None) for spaces in (rows, columns)]
    numbers = _global_columns(columns)
    owned = sparse.csr_matrix((local.data, numbers[local.indices], local.indptr), (sizes[0][0], numbers.max() + 1))
    owned.sort_indices()
    csr = owned.indptr.astype(PETSc.IntType), owned.indices.astype(PETSc.IntType), owned.data
    matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=rows[0].mesh.comm)
    matrix.assemble()
    return matrix


def owned_vector(space: Space, data: np.ndarray) -> Any:
    """A PETSc Vec that shares its memory with the owned part of a local array. Collective."""
    return PETSc.Vec().createWithArray(data[space.owned], comm=space.mesh.comm)
