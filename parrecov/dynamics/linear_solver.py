"""Solves S(Δχ) = χ_rhs: a PETSc KSP for v and the pressure, with a Schur-complement fieldsplit preconditioner."""

import math
from typing import Any

import numpy as np

from ..kernels.arrays import norm
from ..runtime.errors import RunError
from ..runtime.startup import PETSc
from ..solvers.krylov import (
    has_users_method,
    has_users_preconditioner,
    is_direct,
    krylov_solver,
    shell_matrix,
    solve,
    use_preconditioner,
)
from ..solvers.screened import Tolerance
from ..spaces.faces import owned_walls
from ..spaces.local import refresh
from ..spaces.mass import Mass
from ..spaces.mass_solver import MassInverse
from .blocks import Blocks
from .coriolis import Coriolis
from .helmholtz import VerticalModes, acoustic_courant, helmholtz_matrix
from .linearisation import Linearisation, Reference
from .momentum import Forces
from .semi_implicit import Settings
from .states import Increment, Residual, Scalars

_SCHUR_SOURCES = getattr(PETSc.PC, "FieldSplitSchurPreType", None) or PETSc.PC.SchurPreType  # its name in 3.18
_RESTART = 4  # Each vector that is kept costs 48 to 64 bytes per cell.
# For the modes, where a Krylov iteration mends what they leave. Off a grid, the rest of the preconditioner leaves more.
_ROUGH_ON_GRIDS, _ROUGH = Tolerance(absolute=0.0, relative=0.02), Tolerance(absolute=0.0, relative=0.15)
_MOST_RETURNED = 0.1  # of a step's first residual, as the next one's. At 0.3, noise grows in calm air.
_LONG_REACH = 20  # the acoustic Courant number beyond which the noise that is left grows with its square
_DEFAULTS = {
    "pc_fieldsplit_schur_fact_type": "full",
    "fieldsplit_velocity_ksp_type": "preonly",
    "fieldsplit_velocity_pc_type": "none",  # until MassInverse takes its place
    "fieldsplit_pressure_ksp_type": "preonly",
    "fieldsplit_pressure_pc_type": "none",  # and VerticalModes this one's
    "fieldsplit_pressure_pc_use_amat": "false",  # Multigrid must smooth with the matrix that it has analysed.
}


class LinearSolver:
    """S = 1 - τL, with L the equations linearised about `reference`. Every method is collective.

    Call `prepare` for each new linearisation, `begin_step` in each step, and then `solve` for each residual,
    whose momentum times `row_scale` must be in `velocity_rows`.
    The tolerance is relative to a step's first residual, and a residual that is already below it is not solved for.
    """

    def __init__(
        self, reference: Reference, forces: Forces, coriolis: Coriolis | None, mass: Mass, settings: Settings
    ) -> None:
        self._mesh, self._rtol = reference.mesh, settings.solver_rtol
        self._has_later_outer, self._last_inner = settings.outer > 1, settings.inner - 1
        self._blocks = blocks = Blocks(forces, coriolis, mass)
        self._is_exact = self._mesh.is_uniform  # whether the preconditioner can meet a tolerance by itself
        self._rough = _ROUGH_ON_GRIDS if self._mesh.grid else _ROUGH
        self._rows = np.zeros(blocks.faces + blocks.cells)  # of the right side
        self.velocity_rows, self.row_scale = self._rows[: blocks.faces], blocks.row_scale
        # With another M⁻¹ than the modes have, their difference would grow by the acoustic Courant number.
        self._mass_inverse = MassInverse(
            mass, blocks.row_scale, blocks.column_scale, settings.precision, is_sparse=not self._mesh.grid
        )
        is_replaced = has_users_preconditioner("si_fieldsplit_pressure_")
        self._modes = None if is_replaced else VerticalModes(reference, settings.precision)
        self._helmholtz: Any = None  # assembled in place of the modes
        self._scalars = Scalars.zeros(self._mesh)  # of an increment whose residual has none
        self._missed = np.zeros(blocks.cells)  # see `_note_missed`
        self.ksp: Any = None
        self._allows_refinement = False  # Other Krylov methods need a linear preconditioner.
        self.begin_step()

    def prepare(self, linear: Linearisation) -> None:
        """Set up the preconditioner, and choose whether to iterate with it."""
        self._linear, self._acoustic_courant = linear, acoustic_courant(linear)
        self._blocks.prepare(linear)
        self._mass_inverse.resist(linear.reference.mean(linear.resistance()))
        if self._modes:
            self._modes.prepare(linear, self._mass_inverse.bands)
        elif self._helmholtz is None:
            self._helmholtz = helmholtz_matrix(linear, self._mass_inverse.bands)
        else:
            changed = helmholtz_matrix(linear, self._mass_inverse.bands)
            changed.copy(self._helmholtz)
            changed.destroy()
        if self.ksp is None:
            self._make_ksp()
        if not has_users_method("si_"):
            self._refine_modes(self._close_tolerance(0.1 * self._rtol, self._rtol))
            is_enough = self._is_exact and is_direct(self.ksp, owned_walls(self._mesh))
            self.ksp.setType("preonly" if is_enough else "fgmres")
            self.ksp.setGMRESRestart(_RESTART)
        self.ksp.setInitialGuessNonzero(self.ksp.getType() != "preonly")

    def follow(self, linear: Linearisation) -> None:
        """Make S that of `linear`, whose columns differ. Across the columns, the preconditioner stays as prepared."""
        self._linear, resistance = linear, linear.resistance()[: self._mesh.columns]
        self._blocks.prepare(linear)
        self._mass_inverse.resist_by_column(resistance)
        if self._modes:
            self._modes.follow(linear, resistance)
        if self._is_exact and not has_users_method("si_"):
            self.ksp.setType("fgmres")
            self.ksp.setGMRESRestart(_RESTART)
            self.ksp.setInitialGuessNonzero(True)
        self._is_exact = False

    def _make_ksp(self) -> None:
        blocks, comm = self._blocks, self._mesh.comm
        faces, cells = blocks.faces, blocks.cells
        velocity_rows = [
            shell_matrix(comm, faces, faces, blocks.velocity_from_velocity),
            shell_matrix(comm, faces, cells, blocks.velocity_from_pressure),
        ]
        identity = shell_matrix(comm, cells, cells, blocks.pressure_from_pressure)
        pressure_rows = [shell_matrix(comm, cells, faces, blocks.pressure_from_velocity), identity]
        nest = PETSc.Mat().createNest([velocity_rows, pressure_rows], comm=comm)
        whole = shell_matrix(comm, faces + cells, faces + cells, blocks.whole)

        def split_fields(preconditioner: Any) -> None:
            row_sets, _ = nest.getNestISs()
            preconditioner.setType("fieldsplit")
            preconditioner.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
            preconditioner.setFieldSplitIS(*zip(["velocity", "pressure"], row_sets, strict=True))
            preconditioner.setFieldSplitSchurPreType(_SCHUR_SOURCES.USER, self._helmholtz or identity)

        method = {"ksp_type": "fgmres" if has_users_method("si_") else "preonly", "ksp_gmres_restart": _RESTART}
        self.ksp = krylov_solver((whole, nest), "si_", self._rtol, _DEFAULTS | method, split_fields)
        if self.ksp.pc.getType() == "fieldsplit":
            velocity, pressure = self.ksp.pc.getFieldSplitSubKSP()
            use_preconditioner(velocity, self._mass_inverse)
            if self._modes:
                use_preconditioner(pressure, self._modes)
            self._allows_refinement = self.ksp.getType() in ("preonly", "fgmres") and pressure.getType() == "preonly"
        self._rtol, self._least_atol = self.ksp.rtol, self.ksp.atol  # which the user's options may have changed
        self._solution, self._right_side = whole.createVecRight(), PETSc.Vec().createWithArray(self._rows, comm=comm)

    def _close_tolerance(self, tolerance: float, next_tolerance: float) -> Tolerance:
        """That of the modes, for a preconditioner that is to meet `tolerance` by itself, as it can on a level grid.

        What the pressure misses comes back in the next residual as a force, times the acoustic Courant number.
        That should not call for another solve, as it would above `next_tolerance`.
        """
        if not (self._modes and self._is_exact):
            return self._rough
        return Tolerance(min(tolerance, next_tolerance / (1 + self._acoustic_courant)), relative=0.0)

    def _refine_modes(self, tolerance: Tolerance) -> None:
        if self._modes and self._allows_refinement:
            self._modes.tolerance = tolerance

    def _run_ksp(self, tolerance: float, next_tolerance: float) -> None:
        self.ksp.setTolerances(rtol=self._safe_rtol, atol=tolerance)
        self._refine_modes(self._close_tolerance(tolerance, next_tolerance))
        if self.ksp.getType() != "preonly":
            # The preconditioner's solution leaves little in the velocity's rows. Whatever is there grows by the
            # acoustic Courant number in the pressure's, and from a start at zero that stalls a restarted iteration.
            self.ksp.pc.apply(self._right_side, self._solution)
            self.iterations += 1
            self._refine_modes(self._rough)
        self.iterations += solve(self.ksp, self._right_side, self._solution)

    def begin_step(self) -> None:
        self._is_missing = False  # whether `_missed` counts
        self.iterations = 0  # of the KSP, in this step
        self._first_size: float | None = None  # the norm of this step's first residual

    @property
    def _safe_rtol(self) -> float:
        """What a Krylov iteration leaves comes back in the next step, times the acoustic Courant number."""
        gain = (1 + self._acoustic_courant) * max(1, self._acoustic_courant / _LONG_REACH)
        return self._rtol if self._is_exact else min(self._rtol, _MOST_RETURNED / gain)

    def _tolerances(self, size: float, outer: int) -> tuple[float, float]:
        """The norm above which a residual is solved for, and that to which it must fall. A step's first sets them."""
        if self._first_size is None:
            self._first_size = size
        final = max(self._least_atol, self._safe_rtol * self._first_size)
        if outer > 0 or not self._has_later_outer:
            return final, final
        # If this outer iteration cuts the residual to √rtol, the next cuts what is left of it to about rtol.
        rough = max(final, math.sqrt(self._safe_rtol) * self._first_size)
        return rough, max(final, min(0.3 * rough, 10 * final))

    def solve(self, residual: Residual) -> Increment:
        """Δχ, until any method is next called. It takes over the arrays of `residual`."""
        if residual.scalars:
            refresh(*residual.scalars, near=True)
        with self._right_side as right_side:
            self._blocks.eliminate_theta(residual.scalars, right_side)
            if self._is_missing:
                self._blocks.shift_pressure(self._missed, right_side)
            size = norm(self._mesh.comm, right_side)
        if not math.isfinite(size):
            raise RunError("the residual is not finite")
        worth_solving, tolerance = self._tolerances(size, residual.outer)
        if size <= worth_solving:
            return Increment(None, residual.scalars)
        self._run_ksp(tolerance, math.inf if residual.inner == self._last_inner else worth_solving)
        with self._solution as solution:
            fluxes = self._blocks.fluxes(solution[: self._blocks.faces])

        # ρ comes from the continuity equation, not from the solution's pressure: mass is then exact at any tolerance.
        if residual.scalars is None:
            for change in self._scalars:
                change.data.fill(0.0)
        self._linear.add_changes(fluxes, scalars := residual.scalars or self._scalars)
        if not self._is_exact:
            self._note_missed(scalars)
        return Increment(fluxes, scalars)

    def _note_missed(self, changes: Scalars) -> None:
        """Find how far the pressure of the new estimate is from that which its velocity has felt.

        In the next residual that comes back as a force, times the acoustic Courant number, and the preconditioner's
        error would grow as much again. So the next solve is for the change from the pressure that was felt.
        """
        actual = self._rows[self._blocks.faces :]
        self._linear.compression(changes, actual)
        if self._is_missing:
            actual += self._missed
        np.subtract(actual, self._solution.array_r[self._blocks.faces :], out=self._missed)
        self._is_missing = True
