"""Multigrid for K + sN on the base mesh, in several lanes at once. PETSc's PCMG cycles, and our kernels smooth.

The shift bounds the reach of the solution, so the levels stop where it dominates. None need be global.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..kernels.sparse import SparseRows, multiply
from ..mesh.halos import Halo, exchange
from ..runtime.errors import InputError
from ..runtime.startup import PETSc
from .aggregation import coarsen
from .krylov import krylov_solver, shell_matrix, solve, use_preconditioner
from .matrices import Ghosted, row_sizes
from .shifted import Bounds, Shifted, Shifts

_SWEEPS, _SMOOTHED = 4, 15  # Chebyshev's iterations before and after a correction, for eigenvalues within that factor
_COARSEST_CONDITION = 100  # A level with a condition number below this needs no coarser one.
_COARSEST_GAIN, _MOST_COARSEST_SWEEPS = 0.1, 20
_COARSE_EXTREMES = np.array([[0.0, 1.0], [0.7, 1.0]])  # The upper one is sure, and the lower one a guess.
_DEFAULTS = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 10,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
}


class Grid(NamedTuple):
    """One level's AIJ matrices, and for its owned points what `coarsen` and `Shifted` need."""

    K: Any
    N: Any
    laplacian: Any  # like K, but with only the couplings between neighbours
    priority: np.ndarray
    smooth: np.ndarray
    departures: np.ndarray


class _Transfer:
    """An AIJ matrix, applied to each lane of flat vectors."""

    def __init__(self, comm: Any, matrix: Any) -> None:
        self._rows = Ghosted.of(comm, matrix)
        self._matrix = SparseRows.of(*self._rows.matrices)

    def prepare(self, lanes: int) -> None:
        self._x, self._halo = np.zeros((self._rows.points, lanes)), Halo(self._rows.ties, lanes)

    def __call__(self, x: np.ndarray, out: np.ndarray) -> None:
        self._x.ravel()[: len(x)] = x
        exchange([(self._halo, self._x)])
        multiply(self._matrix, self._x, out.reshape(-1, self._x.shape[1]))


class _Level:
    """The actions that PCMG needs on one level, on flat vectors."""

    def __init__(self, comm: Any, grid: Grid, bounds: Bounds | None = None) -> None:
        self._comm, self._grid = comm, grid
        rows = Ghosted.of(comm, grid.K, grid.N)
        if bounds is None:
            K_scale, N_scale = map(row_sizes, rows.matrices)
            bounds = Bounds(np.maximum(K_scale, 1e-100), N_scale, _COARSE_EXTREMES)
        self.matrices = Shifted(comm, rows, bounds, grid.departures)
        self.size = grid.K.size[0]
        self._coarser: _Level | None = None

    def coarser(self) -> "_Level":
        """The next level, which is made on first use, along with `interpolate` and `restrict`."""
        if self._coarser is None:
            comm, fine = self._comm, self._grid
            P, roots = coarsen(comm, fine.laplacian, fine.priority, fine.smooth)
            transposed = P.copy().transpose()
            # PETSc's PtAP adds what other ranks send in the order of its arrival, so no two runs would round alike.
            K, N = (transposed.matMult(matrix.matMult(P)) for matrix in (fine.K, fine.N))
            self.interpolate, self.restrict = _Transfer(comm, P), _Transfer(comm, transposed)
            self._coarser = _Level(
                comm, Grid(K, N, K, fine.priority[roots], np.ones(len(roots)), fine.departures[roots])
            )
            P.destroy()
            transposed.destroy()
        return self._coarser

    def prepare(self, shifts: Shifts) -> bool:
        """Returns whether a coarser level is needed."""
        matrices = self.matrices
        matrices.shift(shifts)
        is_fine = (matrices.highest / matrices.lowest).max() > _COARSEST_CONDITION and self.coarser().size < self.size
        if is_fine:
            lowest, sweeps = np.maximum(matrices.lowest, matrices.highest / _SMOOTHED), np.full(matrices.lanes, _SWEEPS)
        else:
            lowest, sweeps = matrices.lowest, np.minimum(matrices.iterations_for(_COARSEST_GAIN), _MOST_COARSEST_SWEEPS)
        self._plan = matrices.plan(lowest, sweeps)
        return bool(is_fine)

    def _by_lane(self, vector: np.ndarray) -> np.ndarray:
        return vector.reshape(-1, self.matrices.lanes)

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        self.matrices.multiply(self.matrices.load(self._by_lane(x)), self._by_lane(out))

    def smooth(self, b: np.ndarray, out: np.ndarray) -> None:
        result = self._by_lane(out)
        result[:] = self.matrices.iterate(self._plan, self._by_lane(b))[: len(result), : self.matrices.lanes]


class Multigrid:
    """Gives (N⁻¹K + s)⁻¹ b on `grid`, whose spectrum has those `bounds`, by a KSP with that `prefix`. Collective."""

    def __init__(self, comm: Any, grid: Grid, bounds: Bounds, prefix: str) -> None:
        if PETSc.Options(prefix).hasName("pc_mg_levels"):
            raise InputError(f"multigrid takes as many levels as the step needs. Leave out -{prefix}pc_mg_levels.")
        self._comm, self._grid, self._bounds, self._prefix = comm, grid, bounds, prefix
        self._shape = 0, 0  # the levels and lanes of the KSP
        self.ksp: Any = None

    @functools.cached_property
    def _finest(self) -> _Level:
        """Made on first use, as short steps need no multigrid."""
        return _Level(self._comm, self._grid, self._bounds)

    def prepare(self, shifts: Shifts) -> None:
        levels = [self._finest]
        while levels[-1].prepare(shifts):
            levels.append(levels[-1].coarser())
        if (shape := (len(levels), len(shifts.fixed))) != self._shape:
            self._shape = 0, 0  # in case the set-up fails
            self._make_ksp(levels[::-1], len(shifts.fixed))
            self._shape = shape

    def _make_ksp(self, levels: list[_Level], lanes: int) -> None:
        """`levels` begin with the coarsest, as PETSc's do."""
        comm, sizes = self._comm, [level.matrices.owned * lanes for level in levels]
        operators = [shell_matrix(comm, size, size, level.multiply) for level, size in zip(levels, sizes, strict=True)]

        def set_levels(preconditioner: Any) -> None:
            preconditioner.setType("mg")
            preconditioner.setMGLevels(len(levels))
            for index, level in enumerate(levels):
                preconditioner.getMGSmoother(index).setOperators(operators[index])
                use_preconditioner(preconditioner.getMGSmoother(index), level.smooth)
                if index:
                    fine, coarse = sizes[index], sizes[index - 1]
                    level.interpolate.prepare(lanes)
                    level.restrict.prepare(lanes)
                    transfer = shell_matrix(comm, fine, coarse, level.interpolate, transposed=level.restrict)
                    preconditioner.setMGInterpolation(index, transfer)

        if self.ksp:
            self.ksp.destroy()
        self.ksp = krylov_solver(operators[-1:] * 2, self._prefix, 0.0, _DEFAULTS, set_levels)
        self._solution, self._right_side = operators[-1].createVecs()

    def solve(self, b: np.ndarray, out: np.ndarray, tolerance: float | None) -> None:
        """Both are (owned points, lanes). With no `tolerance` for the residual's norm, it is one cycle, and linear."""
        matrices = self._finest.matrices
        with self._right_side as right_side:
            right_side.reshape(b.shape)[:] = b
        if tolerance is None:
            self.ksp.pc.apply(self._right_side, self._solution)
        else:
            self.ksp.setTolerances(atol=tolerance)
            solve(self.ksp, self._right_side, self._solution)
        solution = matrices.load(self._solution.array_r.reshape(b.shape))
        matrices.finish(self._right_side.array_r.reshape(b.shape), solution, out)
