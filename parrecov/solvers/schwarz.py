"""Direct solves on the base mesh, for all layers or vertical modes at once.

Each rank factorises its subdomain, which is its own rows and an overlap round them, and keeps its own part of the
solution (restricted additive Schwarz; Cai and Sarkis, 1999). A solve takes one halo exchange and no reduction.
The overlap is eliminated first, from the outside in, so that it takes no part in the back substitution.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.arrays import padded_zeros
from ..kernels.kernel import kernel
from ..kernels.spans import layers
from ..kernels.sparse import SparseRows, multiply
from ..mesh.halos import Halo, Ties, exchange, tie_ghosts
from ..mesh.mesh import Mesh
from ..mesh.plex import Points
from ..runtime.startup import PETSc
from .cholesky import Pattern, Scaling, factorise, find_pattern, substitute
from .matrices import entries, on_points


@kernel
def _shift(pattern: Pattern, fixed: np.ndarray, weight: np.ndarray, shifts: np.ndarray, out: np.ndarray) -> None:
    for entry in range(len(out)):
        for k in layers(out.shape[-1]):
            shift = 0.5 * (shifts[pattern.rows[entry], k] + shifts[pattern.columns[entry], k])
            out[entry, k] = fixed[entry] + weight[entry] * shift


class _Subdomain(NamedTuple):
    """K and N on one rank's points: the overlap, which `ties` joins to its owners, and then the owned ones."""

    K: sparse.csr_matrix
    N: sparse.csr_matrix
    ties: Ties


def _subdomain(mesh: Mesh, points: Points, K: Any, N: Any, overlap: int) -> _Subdomain:
    """Fetch the rows that lie within `overlap` rings of the owned ones. Collective."""
    comm = mesh.comm
    global_K, global_N = on_points(mesh, points, K), on_points(mesh, points, N)
    starts = global_K.getOwnershipRanges()
    region = PETSc.IS().createGeneral(np.arange(*global_K.owner_range, dtype=PETSc.IntType), PETSc.COMM_SELF)
    global_K.increaseOverlap(region, overlap)
    region.sort()
    owners = np.searchsorted(starts, region.indices, side="right") - 1

    def restrict(matrix: Any) -> sparse.csr_matrix:
        (block,) = matrix.createSubMatrices([region])
        row_starts, columns, values = block.getValuesCSR()
        local = sparse.csr_matrix((values, columns, row_starts), block.size)
        block.destroy()
        return local

    K, N = restrict(global_K), restrict(global_N)
    nearness = (owners == comm.rank).astype(float)  # grows by one for each ring nearer to the owned points
    for _ in range(overlap if comm.size > 1 else 0):
        nearness += (abs(K) @ nearness + nearness) > 0
    order = np.argsort(nearness, kind="stable")
    ghosts = order[: len(order) - points.owned_count]
    index_at_owner = region.indices - starts[owners]
    ties = tie_ghosts(comm, points.owned_count, np.arange(len(ghosts)), owners[ghosts], index_at_owner[ghosts])
    for used in global_K, global_N, region:
        used.destroy()
    return _Subdomain(K[order][:, order], N[order][:, order], ties)


class Schwarz:
    """Solves with K + sN, for a shift s in each layer. Collective.

    `K` and `N` are symmetric sparse matrices on the local `points`, right in their owned rows.
    The overlap is so many rings of neighbours. Call `factorise` first. Vectors are (owned points, layers).
    A `precision` other than double is for a single shift. Right sides have the precision `given`.
    """

    def __init__(
        self,
        mesh: Mesh,
        points: Points,
        K: Any,
        N: Any,
        overlap: int,
        precision: Any = np.float64,
        given: Any = np.float64,
    ) -> None:
        self._K, self._N, self._ties = _subdomain(mesh, points, K, N, overlap)
        size = self._K.shape[0]
        self._halo = Halo(self._ties, mesh.layers, given)
        self._ghosts = np.zeros((size - points.owned_count, mesh.layers), given)  # the right side, on the overlap
        self._x = padded_zeros((size, mesh.layers), precision)
        # A small shift stands for all, so that the pattern does not depend on the time step.
        self._pattern = find_pattern(self._K + 1e-4 * min(self._K.diagonal(), default=0) * self._N)
        self._owned_N = SparseRows.of(self._N[len(self._ghosts) :])
        self._first_needed = int(self._owned_N.columns.min(initial=size))

    def extend(self, values: np.ndarray) -> np.ndarray:
        """Values on the overlap, followed by these on the owned points."""
        ghosts = np.zeros(len(self._ghosts))
        exchange([(Halo(self._ties), ghosts)], np.ascontiguousarray(values))
        return np.concatenate([ghosts, values])

    def factorise(self, shifts: np.ndarray) -> None:
        """`shifts` has one row or those of `extend`, and one column or one for each layer. Not collective."""
        pattern, count = self._pattern, shifts.shape[1]
        self._upper, self._pivots = (
            (padded_zeros((rows, count)) if count > 1 else np.zeros((rows, 1)))[:, :count]
            for rows in (len(pattern.rows), len(self._x))
        )
        upper_K, upper_N = (entries(matrix, pattern.rows, pattern.columns) for matrix in (self._K, self._N))
        _shift(pattern, upper_K, upper_N, shifts, self._upper)
        self._pivots[:] = self._K.diagonal()[:, None] + self._N.diagonal()[:, None] * shifts
        factorise(pattern, self._upper, self._pivots)
        self._upper, self._pivots = (factor.astype(self._x.dtype, copy=False) for factor in (self._upper, self._pivots))

    def solve(self, scaling: Scaling, b: np.ndarray, out: np.ndarray) -> None:
        """out = (K + sN)⁻¹ b, with that `scaling`, whose `before` comes from `extend`."""
        exchange([(self._halo, self._ghosts)], b)
        factors = self._pattern, self._upper, self._pivots, self._upper.shape[1] == 1
        substitute(*factors, scaling, self._ghosts, b, self._first_needed, self._x, out)

    def multiply_solution(self, out: np.ndarray) -> None:
        """out = N times the latest solution, before it was scaled. Not collective."""
        multiply(self._owned_N, self._x, out)
