"""PETSc matrices from a rank's local ones."""

from typing import Any

import numpy as np
from scipy import sparse

from ..runtime.startup import PETSc


def assemble(comm: Any, owned_rows: Any, numbers: np.ndarray) -> Any:
    """An AIJ matrix from this rank's rows, whose columns have the global `numbers`. Collective."""
    local = sparse.csr_matrix(owned_rows)
    local.eliminate_zeros()
    rows = sparse.csr_matrix((local.data, numbers[local.indices], local.indptr), (local.shape[0], numbers.max() + 1))
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    matrix = PETSc.Mat().createAIJ([(rows.shape[0], None)] * 2, csr=csr, comm=comm)
    matrix.assemble()
    return matrix
