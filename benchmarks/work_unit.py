"""The work unit, in which costs are stated so that they can be compared between machines."""

import time

import numpy as np
from petsc4py import PETSc
from scipy import sparse


def work_unit(seconds: float = 2.0) -> float:
    """The time in s of one PETSc MatMult with the periodic 5-point Laplacian on 200 × 100 unknowns.

    It is the fastest of many short samples, which is far steadier than their median.
    """
    z, x = (sparse.diags([-1.0, -1.0, 2.0, -1.0, -1.0], [1 - n, -1, 0, 1, n - 1], (n, n)) for n in (100, 200))
    laplacian = sparse.kronsum(z, x, format="csr")
    csr = laplacian.indptr.astype(PETSc.IntType), laplacian.indices.astype(PETSc.IntType), laplacian.data
    matrix = PETSc.Mat().createAIJ(laplacian.shape, csr=csr, comm=PETSc.COMM_SELF)
    source, target = matrix.createVecs()
    source.setArray(np.random.default_rng(0).random(20_000))
    fastest, end = np.inf, time.perf_counter() + seconds
    while (start := time.perf_counter()) < end:
        for _ in range(5):
            matrix.mult(source, target)
        fastest = min(fastest, (time.perf_counter() - start) / 5)
    return fastest
