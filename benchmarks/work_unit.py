"""The work unit, in which costs are stated so that they can be compared between machines."""

import functools
import time
from typing import Any

import numpy as np
from scipy import sparse

from parrecov.runtime.startup import PETSc


@functools.cache
def _product() -> tuple[Any, Any, Any]:
    z, x = (sparse.diags([-1.0, -1.0, 2.0, -1.0, -1.0], [1 - n, -1, 0, 1, n - 1], (n, n)) for n in (100, 200))
    laplacian = sparse.kronsum(z, x, format="csr")
    csr = laplacian.indptr.astype(PETSc.IntType), laplacian.indices.astype(PETSc.IntType), laplacian.data
    matrix = PETSc.Mat().createAIJ(laplacian.shape, csr=csr, comm=PETSc.COMM_SELF)
    source, target = matrix.createVecs()
    source.setArray(np.random.default_rng(0).random(20_000))
    return matrix, source, target


def samples(seconds: float) -> list[float]:
    """Times in s of one PETSc MatMult with the periodic 5-point Laplacian on 200 × 100 unknowns."""
    matrix, source, target = _product()
    times = []
    end = time.perf_counter() + seconds
    while (start := time.perf_counter()) < end:
        for _ in range(5):
            matrix.mult(source, target)
        times.append((time.perf_counter() - start) / 5)
    return times


def work_unit() -> float:
    """The fastest sample in 2 s, which is far steadier than their median."""
    return min(samples(2.0))
