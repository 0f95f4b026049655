"""The operator S: eliminate θ, solve for v and the pressure with a Schur-complement fieldsplit, and rebuild ρ and θ.

Unknowns and rows are scaled to m/s: the normal velocity on each face, and the speed of sound times
the relative change of ρθ in each cell. A norm then weighs both equations fairly.
"""

import math
from typing import Any

import numpy as np

from ..kernels.arrays import multiply_rows, norm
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
from ..spaces.faces import Scale, face_areas, owned_faces, owned_walls, rescale
from ..spaces.local import LocalArray, refresh
from ..spaces.mass import lumped_mass
from ..spaces.mass_solver import MassInverse
from ..spaces.slopes import cell_squeeze
from .helmholtz import VerticalModes, helmholtz_matrix
from .linearisation import SOUND_SPEED, Linearisation
from .momentum import Force, Momentum

_SCHUR_SOURCES = getattr(PETSc.PC, "FieldSplitSchurPreType", None) or PETSc.PC.SchurPreType  # its name in 3.18
_RESTART = 4  # Each vector that is kept costs 48 to 64 bytes per cell.
_DEFAULTS = {
    "pc_fieldsplit_schur_fact_type": "full",
    "fieldsplit_velocity_ksp_type": "preonly",
    "fieldsplit_velocity_pc_type": "none",  # until MassInverse takes its place
    "fieldsplit_pressure_ksp_type": "preonly",
    "fieldsplit_pressure_pc_type": "none",  # and VerticalModes this one's
    "fieldsplit_pressure_pc_use_amat": "false",  # Multigrid must smooth with the matrix that it has analysed.
}


class _Operator:
    """The scaled blocks of S, acting on flat arrays of owned values. Collective."""

    def __init__(self, linear: Linearisation, momentum: Momentum) -> None:
        self._linear, self._momentum, mesh = linear, momentum, linear.mesh
        self.flux, self._pressure = LocalArray(mesh, "velocity"), LocalArray(mesh, "rho")
        self.faces, self.cells = len(self.flux.owned), len(self._pressure.owned)
        self.columns, (sides, levels) = face_areas(mesh), lumped_mass(mesh)
        by_facet, by_cell = (
            1 / (sides[mesh.facets.owned] * self.columns.facets),
            cell_squeeze(mesh)[: mesh.columns] ** -2,
        )
        self.rows = Scale(by_facet, np.ones(mesh.layers), by_cell, 1 / levels)
        self._pressure_per_unknown = linear.stiffness[: mesh.columns] / SOUND_SPEED

    def load(self, velocity: np.ndarray | None, pressure: np.ndarray | None) -> None:
        """Turn unknowns into a flux and a change of Π, on near cells too."""
        mesh, loaded = self._linear.mesh, []
        if velocity is not None:
            rescale(self.columns, owned_faces(mesh, velocity), owned_faces(mesh, self.flux.owned))
            loaded.append(self.flux)
        if pressure is not None:
            multiply_rows(pressure.reshape(mesh.columns, -1), self._pressure_per_unknown, self._pressure.columns)
            loaded.append(self._pressure)
        refresh(*loaded, near=True)

    def velocity_from_velocity(self, velocity: np.ndarray, out: np.ndarray) -> None:
        self.load(velocity, None)
        buoyancy = self._linear.buoyancy(self._linear.theta_change(self.flux), -1)
        self._momentum.total(out, [buoyancy], inertia=(1.0, self.flux), scale=self.rows)

    def velocity_from_pressure(self, pressure: np.ndarray, out: np.ndarray) -> None:
        self.load(None, pressure)
        self._momentum.total(out, [self._linear.pressure_force(self._pressure.columns, -1)], scale=self.rows)

    def pressure_from_velocity(self, velocity: np.ndarray, out: np.ndarray) -> None:
        self.load(velocity, None)
        self._linear.expansion(self.flux, self._linear.theta_change(self.flux), None, out)

    def pressure_from_pressure(self, pressure: np.ndarray, out: np.ndarray) -> None:
        out[:] = pressure

    def whole(self, x: np.ndarray, out: np.ndarray) -> None:
        linear, split = self._linear, self.faces
        self.load(x[:split], x[split:])
        theta = linear.theta_change(self.flux)
        forces = linear.pressure_force(self._pressure.columns, -1), linear.buoyancy(theta, -1)
        self._momentum.total(out[:split], forces, inertia=(1.0, self.flux), scale=self.rows)
        linear.expansion(self.flux, theta, x[split:], out[split:])


class LinearSolver:
    """Solves (1 - τL) Δχ = residual, with L the operator `linear`. Here v means fluxes. Collective."""

    def __init__(self, linear: Linearisation, momentum: Momentum, rtol: float) -> None:
        self._linear, self._momentum, self._rtol = linear, momentum, rtol
        self._operator = operator = _Operator(self._linear, momentum)
        self._mass_inverse = MassInverse(momentum.mass, operator.rows, operator.columns)
        self._modes = None if has_users_preconditioner("si_fieldsplit_pressure_") else VerticalModes(self._linear)
        self._helmholtz: Any = None  # assembled in place of the modes
        self.ksp: Any = None
        self._provisional_atol = 0.0
        self._allows_refinement = False  # Other methods need a linear preconditioner.

    def prepare(self, tau: float, gradient: np.ndarray) -> None:
        """Set up for τ = αΔt, for that ∂θ̄/∂z (cells, layers), and for the present drag of the sponge."""
        linear, drag = self._linear, self._momentum.drag
        linear.tau = tau
        linear.stratify(gradient)
        self._mass_inverse.resist(linear.mean(linear.resistance() + (drag if len(drag) else 0)))
        if self._modes:
            self._modes.prepare(self._mass_inverse.bands)
        elif self._helmholtz is None:
            self._helmholtz = helmholtz_matrix(linear, self._mass_inverse.bands)
        else:
            changed = helmholtz_matrix(linear, self._mass_inverse.bands)
            changed.copy(self._helmholtz)
            changed.destroy()
        if self.ksp is None:
            self._make_ksp()
        if not has_users_method("si_"):
            self._refine_modes(0.01 * self._rtol)
            # On a plane each rank refines its modes alone, and where ranks meet their errors do not match.
            has_seams = linear.mesh.dimension > 1 and linear.mesh.comm.size > 1
            self.ksp.setType("fgmres" if has_seams or not is_direct(self.ksp, owned_walls(linear.mesh)) else "preonly")
            self.ksp.setGMRESRestart(_RESTART)

    def _make_ksp(self) -> None:
        operator, comm = self._operator, self._linear.mesh.comm
        faces, cells = operator.faces, operator.cells
        blocks = [
            [
                shell_matrix(comm, faces, faces, operator.velocity_from_velocity),
                shell_matrix(comm, faces, cells, operator.velocity_from_pressure),
            ],
            [
                shell_matrix(comm, cells, faces, operator.pressure_from_velocity),
                shell_matrix(comm, cells, cells, operator.pressure_from_pressure),
            ],
        ]
        nest = PETSc.Mat().createNest(blocks, comm=comm)
        whole = shell_matrix(comm, faces + cells, faces + cells, operator.whole)

        def split_fields(preconditioner: Any) -> None:
            preconditioner.setType("fieldsplit")
            preconditioner.setFieldSplitType(PETSc.PC.CompositeType.SCHUR)
            preconditioner.setFieldSplitIS(*zip(["velocity", "pressure"], nest.getNestISs()[0], strict=True))
            preconditioner.setFieldSplitSchurPreType(_SCHUR_SOURCES.USER, self._helmholtz or blocks[1][1])

        method = {"ksp_type": "fgmres" if has_users_method("si_") else "preonly", "ksp_gmres_restart": _RESTART}
        self.ksp = krylov_solver((whole, nest), "si_", self._rtol, _DEFAULTS | method, split_fields)
        if self.ksp.pc.getType() == "fieldsplit":
            velocity, pressure = self.ksp.pc.getFieldSplitSubKSP()
            use_preconditioner(velocity, self._mass_inverse)
            if self._modes:
                use_preconditioner(pressure, self._modes)
            self._allows_refinement = self.ksp.getType() in ("preonly", "fgmres") and pressure.getType() == "preonly"
        self._rtol, self._least_atol = self.ksp.getTolerances()[:2]
        self._solution, self._right_side = whole.createVecs()

    def _refine_modes(self, tolerance: float) -> None:
        if self._modes and self._allows_refinement:
            self._modes.tolerance = 0.5 * tolerance

    def correct(
        self,
        known: np.ndarray,
        forcing: Force,
        residuals: list[LocalArray],
        state: list[LocalArray],
        *,
        first: bool,
        provisional: bool,
    ) -> int:
        """Add Δχ to `state`, and return the number of iterations.

        `state` is v - vⁿ, ρ and θ. Near ghosts must be fresh, and stay so. The residual of v is
        known + forcing - M (v - vⁿ) in weak form, and `residuals` holds those of ρ and θ unless they count as zero.
        The `first` residual of a step, in which v = vⁿ, sets the tolerance for the rest. A `provisional` one will
        be taken up by the next outer iteration, and may be left larger.
        """
        operator, linear, (change, rho, theta) = self._operator, self._linear, state
        forces, inertia = [forcing], None if first else (-1.0, change)
        with self._right_side as right_side:
            momentum, compression = right_side[: operator.faces], right_side[operator.faces :]
            if residuals:
                refresh(*residuals, near=True)
                forces.append(linear.buoyancy(residuals[1].columns, 1))
                linear.compression(residuals[0].columns, residuals[1].columns, compression)
            else:
                compression.fill(0.0)
            self._momentum.total(momentum, forces, gravity=True, inertia=inertia, known=known, scale=operator.rows)
            size = norm(linear.mesh.comm, right_side)
        if not math.isfinite(size):
            raise RunError("the residual is not finite")
        for field, residual in zip((rho, theta), residuals, strict=False):
            field.data += residual.data
        if first:
            self.ksp.setTolerances(atol=max(self._least_atol, self._rtol * size))
            # If one iteration cuts the residual to √rtol, the next outer one cuts what is left of it to about rtol.
            self._provisional_atol = max(self._least_atol, math.sqrt(self._rtol) * size)
        if size <= (self._provisional_atol if provisional else self.ksp.atol):
            return 0
        # FGMRES hands its preconditioner vectors of length one, and mends what that leaves.
        self._refine_modes(self.ksp.atol if self.ksp.getType() == "preonly" else max(self.ksp.atol / size, 1e-3))
        iterations = solve(self.ksp, self._right_side, self._solution)

        # ρ comes from the continuity equation, not from the solver: mass is then exact at any tolerance.
        with self._solution as solution:
            operator.load(solution[: operator.faces], None)
        change.data += operator.flux.data
        linear.add_rho_change(operator.flux, rho.columns)
        if linear.is_stratified:
            theta.columns += linear.theta_change(operator.flux)
        return iterations
