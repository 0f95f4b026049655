"""Approximate solves on the base mesh, for all layers or vertical modes at once.

Each rank factorises its subdomain, which is its own rows and an overlap round them, and keeps its own part of the
solution (restricted additive Schwarz; Cai and Sarkis, 1999). A solve takes one halo exchange and no reduction.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.arrays import padded_zeros
from ..kernels.kernel import kernel
from ..kernels.spans import layers, unmasked
from ..mesh.halos import Halo, Ties, exchange, tie_ghosts
from ..mesh.mesh import Mesh
from ..mesh.plex import Points
from ..runtime.startup import PETSc
from .cholesky import Pattern, factorise, find_pattern, substitute
from .matrices import assemble
from .refinement import Shifted, begin_descent, descend

_BAND = 8  # lanes that are refined together
_MOST_STEPS = 200  # of that refinement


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
            total = 0.0
            for entry in range(scaling.starts[i], scaling.starts[i + 1]):
                total += scaling.after[entry] * x[scaling.columns[entry], unmasked(k)]
            out[i, k] = lanes[k] * total


@kernel
def _shift(pattern: Pattern, fixed: np.ndarray, weight: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    for entry in range(len(out)):
        for k in layers(out.shape[-1]):
            shift = 0.5 * (shifts[pattern.rows[entry], k] + shifts[pattern.columns[entry], k])
            out[entry, k] = fixed[entry] + weight[entry] * shift


class _Subdomain(NamedTuple):
    """K and N on one rank's points: the owned ones first, and then the overlap, which `ties` joins to its owners."""

    K: sparse.csr_matrix
    N: sparse.csr_matrix
    ties: Ties


def _subdomain(mesh: Mesh, points: Points, K: Any, N: Any, overlap: int) -> _Subdomain:
    """Fetch the rows that lie within `overlap` rings of the owned ones. Collective."""
    comm = mesh.comm
    starts = np.cumsum([0, *comm.allgather(points.owned_count)])
    numbers = mesh.from_owners(np.arange(len(points)) - points.owned.start + starts[comm.rank], points)
    global_K = assemble(comm, sparse.csr_matrix(K)[points.owned], numbers)
    global_N = assemble(comm, sparse.csr_matrix(N)[points.owned], numbers)

    region = PETSc.IS().createGeneral(numbers[points.owned].astype(PETSc.IntType), PETSc.COMM_SELF)
    global_K.increaseOverlap(region, overlap)
    region.sort()
    owners = np.searchsorted(starts, region.indices, side="right") - 1
    owned_first = np.argsort(owners != comm.rank, kind="stable")

    def restrict(matrix: Any) -> sparse.csr_matrix:
        (block,) = matrix.createSubMatrices([region])
        row_starts, columns, values = block.getValuesCSR()
        local = sparse.csr_matrix((values, columns, row_starts), block.size)
        block.destroy()
        return local[owned_first][:, owned_first]

    ghosts = owned_first[points.owned_count :]
    index_at_owner = region.indices - starts[owners]
    ties = tie_ghosts(comm, points.owned_count, np.arange(len(ghosts)), owners[ghosts], index_at_owner[ghosts])
    subdomain = _Subdomain(restrict(global_K), restrict(global_N), ties)
    for used in global_K, global_N, region:
        used.destroy()
    return subdomain


def _entries(matrix: sparse.csr_matrix, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """matrix[rows[i], columns[i]] for each i."""
    return matrix[rows, columns].A1 if len(rows) else np.zeros(0)


class _Band(NamedTuple):
    """Some neighbouring lanes, with their matrices K + sN and the factors of those, as `padded_zeros`."""

    lanes: slice
    matrix: Shifted
    upper: np.ndarray
    pivots: np.ndarray


class _Descent(NamedTuple):
    """The work arrays (subdomain's points, lanes) of conjugate gradients, beside the solution."""

    preconditioned: np.ndarray
    direction: np.ndarray
    product: np.ndarray  # of the matrix and the direction
    residual: np.ndarray


class Schwarz:
    """Gives N (K + sN)⁻¹ r, with a shift s for each layer. Collective.

    `K` and `N` are symmetric sparse matrices on the local `points`, right in their owned rows.
    The overlap is so many rings of neighbours. Call `factorise` before `solve`.
    """

    def __init__(self, mesh: Mesh, points: Points, K: Any, N: Any, overlap: int) -> None:
        self._owned = points.owned_count
        self._layers = mesh.layers
        self._K, self._N, self._ties = _subdomain(mesh, points, K, N, overlap)
        self._size = self._K.shape[0]
        self._halo = Halo(self._ties, mesh.layers)
        self._ghosts = np.zeros((self._size - self._owned, mesh.layers))  # the right side, on the overlap

        # A small shift stands for all, so that the pattern does not depend on the time step.
        small_shift = 1e-4 * min(self._K.diagonal(), default=0)
        self._pattern, self._is_complete = find_pattern(self._K + small_shift * self._N)

        either = sparse.csr_matrix(abs(self._K) + abs(self._N))
        either.sort_indices()
        rows, columns = either.nonzero()
        self._with_shifts = functools.partial(
            Shifted,
            starts=either.indptr.astype(np.uint32),
            columns=either.indices.astype(np.uint32),
            K=_entries(self._K, rows, columns),
            N=_entries(self._N, rows, columns),
        )
        self._bands: list[_Band] = []
        self._descent: _Descent | None = None  # None unless the factors can be refined

    def extend(self, values: np.ndarray) -> np.ndarray:
        """Values on the owned points, followed by those of the overlap."""
        ghosts = np.zeros(len(self._ghosts))
        exchange([(Halo(self._ties), ghosts)], np.ascontiguousarray(values))
        return np.concatenate([values, ghosts])

    def scaling(self, before: np.ndarray, after: np.ndarray, lanes: np.ndarray) -> Scaling:
        """For `solve`: factors on the owned points for its right side and its result, and on the result's layers."""
        rows = sparse.csr_matrix(sparse.diags(after) @ self._N[: self._owned])
        starts = rows.indptr.astype(np.uint32)
        columns = rows.indices.astype(np.uint32)
        return Scaling(self.extend(before), starts, columns, rows.data, lanes)

    def factorise(self, shifts: np.ndarray) -> None:
        """`shifts` has one row or those of `extend`, and one column or one for each layer. Not collective."""
        pattern = self._pattern
        can_refine = shifts.shape[1] > 1 and not self._is_complete
        width = min(_BAND, self._layers) if can_refine else self._layers
        upper_K = _entries(self._K, pattern.rows, pattern.columns)
        upper_N = _entries(self._N, pattern.rows, pattern.columns)
        self._bands = []
        for first in range(0, self._layers, width):
            lanes = slice(first, first + width)
            band_shifts = np.ascontiguousarray(shifts[:, lanes])
            count = band_shifts.shape[1]
            upper = padded_zeros((len(upper_K), count))
            pivots = padded_zeros((self._size, count))
            _shift(pattern, upper_K, upper_N, band_shifts, upper[:, :count])
            pivots[:, :count] = self._K.diagonal()[:, None] + self._N.diagonal()[:, None] * band_shifts
            factorise(pattern, upper[:, :count], pivots[:, :count])
            if count == 1:
                upper, pivots = upper[:, :1], pivots[:, :1]
            self._bands.append(_Band(lanes, self._with_shifts(shifts=band_shifts), upper, pivots))
        self._solution = padded_zeros((self._size, width))
        self._descent = None
        if can_refine:
            self._descent = _Descent(*(padded_zeros((self._size, width)) for _ in _Descent._fields))

    def solve(self, scaling: Scaling, right_side: np.ndarray, out: np.ndarray, tolerance: float | None = None) -> None:
        """Both have shape (owned points, layers), and may be the same.

        With a `tolerance` for the norm of the scaled residual, incomplete factors are refined. That is not linear.
        """
        exchange([(self._halo, self._ghosts)], right_side)
        for band in self._bands:
            owned = right_side[:, band.lanes]
            ghosts = self._ghosts[:, band.lanes]
            if self._descent is not None and tolerance is not None:
                begin_descent(
                    scaling.before, owned, ghosts, self._descent.residual, self._solution, self._descent.direction
                )
                self._refine(band, self._descent, tolerance / math.sqrt(len(self._bands)))
            else:
                substitute(self._pattern, band.upper, band.pivots, scaling.before, owned, ghosts, self._solution)
            _scale_result(scaling, scaling.lanes[band.lanes], self._solution, out[:, band.lanes])

    def _refine(self, band: _Band, descent: _Descent, tolerance: float) -> None:
        """Conjugate gradients on the subdomain, with the band's incomplete factors as the preconditioner.

        `begin_descent` must have filled `descent`, and the result is in `self._solution`. After _MOST_STEPS it
        stops with what it has.
        """
        preconditioned, direction, product, residual = descent
        lanes = band.matrix.shifts.shape[1]
        inner_products = np.full(lanes, np.inf)  # residual · preconditioned
        squares = np.zeros(lanes)  # residual · residual
        unscaled = np.broadcast_to(1.0, self._size)
        for _ in range(_MOST_STEPS):
            substitute(self._pattern, band.upper, band.pivots, unscaled, residual, residual, preconditioned)
            descend(band.matrix, preconditioned, direction, product, residual, self._solution, inner_products, squares)
            if not squares.sum() > tolerance**2:  # NaN ends it too.
                break
