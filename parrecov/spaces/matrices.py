"""PETSc matrices and vectors from a rank's local ones."""

from typing import Any

import numpy as np
from scipy import sparse

from ..runtime.startup import PETSc
from .space import Space


def assemble(local: Any, space: Space) -> Any:
    """An AIJ matrix from the owned rows of a sparse matrix on the local values of `space`. Collective."""
    rows, numbers = sparse.csr_matrix(local)[space.owned], space.local_to_global.indices
    rows.eliminate_zeros()
    rows = sparse.csr_matrix((rows.data, numbers[rows.indices], rows.indptr), (space.owned_size, numbers.max() + 1))
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    matrix = PETSc.Mat().createAIJ([(space.owned_size, None)] * 2, csr=csr, comm=space.mesh.comm)
    matrix.assemble()
    return matrix


def owned_vector(space: Space, data: np.ndarray) -> Any:
    """A PETSc Vec that shares its memory with the owned part of a local array. Collective."""
    return PETSc.Vec().createWithArray(data[space.owned], comm=space.mesh.comm)
