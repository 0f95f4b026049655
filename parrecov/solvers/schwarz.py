"""Approximate solves on the base mesh, for all layers or vertical modes at once.

Each rank factorises its own rows and an overlap round them, and keeps its own part of the solution
(restricted additive Schwarz; Cai and Sarkis, 1999). A solve takes one exchange and no reduction.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.arrays import padded_zeros
from ..kernels.kernel import kernel
from ..kernels.lanes import layers, spread, unmasked
from ..mesh.halos import Halo, exchange, tie_ghosts
from ..mesh.mesh import Mesh
from ..mesh.plex import Points
from ..runtime.startup import PETSc
from .cholesky import Pattern, factorise, find_pattern, substitute
from .matrices import assemble
from .refinement import Shifted, begin_descent, descend

_BAND, _MOST_STEPS = 8, 200  # Lanes that are refined together, and for how long at most


class Scaling(NamedTuple):
    """What surrounds a solve: out = lanes × (after @ solution of (before × right side)), with `after` as CSR."""

    before: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    after: np.ndarray
    lanes: np.ndarray


@kernel
def _scale_result(scaling: Scaling, lanes: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        for k in layers(out.shape[-1]):
            total = spread(0.0)
            for entry in range(scaling.starts[i], scaling.starts[i + 1]):
                total += scaling.after[entry] * x[scaling.columns[entry], unmasked(k)]
            out[i, k] = lanes[k] * total


@kernel
def _shift(pattern: Pattern, fixed: np.ndarray, weight: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    for entry in range(len(out)):
        for k in layers(out.shape[-1]):
            shift = 0.5 * (shifts[pattern.rows[entry], k] + shifts[pattern.columns[entry], k])
            out[entry, k] = fixed[entry] + weight[entry] * shift


class Schwarz:
    """Gives N (K + sN)⁻¹ r, with a shift s for each layer. Collective.

    `K` and `N` are symmetric sparse matrices on the local `points`, right in their owned rows.
    The overlap is so many rings of neighbours.
    """

    def __init__(self, mesh: Mesh, points: Points, K: Any, N: Any, overlap: int) -> None:
        comm, self._owned = mesh.comm, points.owned.stop - points.owned.start
        starts = np.cumsum([0, *comm.allgather(self._owned)])
        numbers = mesh.from_owners(np.arange(len(points)) - points.owned.start + starts[comm.rank], points)
        matrices = [assemble(comm, sparse.csr_matrix(local)[points.owned], numbers) for local in (K, N)]
        region = PETSc.IS().createGeneral(numbers[points.owned].astype(PETSc.IntType), PETSc.COMM_SELF)
        matrices[0].increaseOverlap(region, overlap)
        region.sort()
        owners = np.searchsorted(starts, region.indices, side="right") - 1
        order = np.argsort(owners != comm.rank, kind="stable")
        parts = [matrix.createSubMatrices([region])[0] for matrix in matrices]
        self._K, self._N = (sparse.csr_matrix(p.getValuesCSR()[::-1], p.size)[order][:, order] for p in parts)
        remote, ghosts = (region.indices - starts[owners])[order], np.arange(self._owned, len(order))
        self._ties = tie_ghosts(comm, self._owned, ghosts - self._owned, owners[order[ghosts]], remote[ghosts])
        for used in *matrices, *parts, region:
            used.destroy()
        # A small shift stands for all, so that the pattern does not depend on the time step.
        self._pattern, self._is_complete = find_pattern(self._K + 1e-4 * min(self._K.diagonal(), default=0) * self._N)
        self._halo, self._ghosts = Halo(self._ties, mesh.layers), np.zeros((len(ghosts), mesh.layers))
        entries = sparse.csr_matrix(abs(self._K) + abs(self._N))
        entries.sort_indices()
        K, N = self._at(*entries.nonzero())
        self._matrix = Shifted(entries.indptr.astype(np.uint32), entries.indices.astype(np.uint32), K, N, np.zeros(0))
        self._bands: list[tuple[slice, np.ndarray, np.ndarray, np.ndarray]] = []  # lanes, shifts, and factors

    def _at(self, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
        return [matrix[rows, columns].A1 if len(rows) else np.zeros(0) for matrix in (self._K, self._N)]

    def extend(self, values: np.ndarray) -> np.ndarray:
        """Values on the owned points, followed by those of the overlap."""
        ghosts = np.zeros(len(self._ghosts))
        exchange([(Halo(self._ties), ghosts)], np.ascontiguousarray(values))
        return np.concatenate([values, ghosts])

    def scaling(self, before: np.ndarray, after: np.ndarray, lanes: np.ndarray) -> Scaling:
        """For `solve`: factors on the owned points for its right side and its result, and on the result's layers."""
        rows = sparse.csr_matrix(sparse.diags(after) @ self._N[: self._owned])
        return Scaling(
            self.extend(before), rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data, lanes
        )

    def factorise(self, shifts: np.ndarray) -> None:
        """`shifts` has one row or those of `extend`, and one column or one for each layer. Not collective."""
        pattern, count, layers = self._pattern, self._K.shape[0], self._ghosts.shape[1]
        self._is_banded = shifts.shape[1] > 1 and not self._is_complete
        width, self._bands = min(_BAND, layers) if self._is_banded else layers, []
        fixed, weight = self._at(pattern.rows, pattern.columns)
        for first in range(0, layers, width):
            lanes = slice(first, first + width)
            band = np.ascontiguousarray(shifts[:, lanes])
            factors = [padded_zeros((rows, band.shape[1])) for rows in (len(fixed), count)]
            upper, pivots = (factor[:, : band.shape[1]] for factor in factors)
            _shift(pattern, fixed, weight, band, upper)
            pivots[:] = self._K.diagonal()[:, None] + self._N.diagonal()[:, None] * band
            factorise(pattern, upper, pivots)
            self._bands.append((lanes, band, factors[0], factors[1]))
        self._work = [padded_zeros((count, width)) for _ in range(5 if self._is_banded else 1)]

    def solve(self, scaling: Scaling, right_side: np.ndarray, out: np.ndarray, tolerance: float | None = None) -> None:
        """Both have shape (owned points, layers), and may be the same.

        With a `tolerance` for the norm of the scaled residual, incomplete factors are refined. That is not linear.
        """
        exchange([(self._halo, self._ghosts)], right_side)
        for lanes, shifts, *factors in self._bands:
            x, given = self._work[0], (right_side[:, lanes], self._ghosts[:, lanes])
            if self._is_banded and tolerance is not None:
                self._refine(scaling.before, given, shifts, factors, tolerance / math.sqrt(len(self._bands)))
            else:
                substitute(self._pattern, *factors, scaling.before, *given, x)
            _scale_result(scaling, scaling.lanes[lanes], x, out[:, lanes])

    def _refine(self, before: np.ndarray, given: Any, shifts: np.ndarray, factors: Any, tolerance: float) -> None:
        (x, z, p, q, r), count = self._work, shifts.shape[1]
        begin_descent(before, *given, r, x, p)
        rz, rr, ones = np.full(count, np.inf), np.zeros(count), np.broadcast_to(1.0, len(x))
        for _ in range(_MOST_STEPS):
            substitute(self._pattern, *factors, ones, r, r, z)
            descend(self._matrix._replace(shifts=shifts), z, p, q, r, x, rz, rr)
            if not rr.sum() > tolerance**2:
                break
