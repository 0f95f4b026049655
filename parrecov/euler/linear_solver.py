"""The operator S: eliminate θ, solve for (v, ρ) with a Schur-complement fieldsplit, and rebuild θ."""

import math

import numpy as np
from scipy import sparse

from ..runtime.errors import RunError
from ..runtime.solvers import krylov_solver, solve
from ..runtime.startup import PETSc
from ..spaces.faces import face_areas
from ..spaces.field import Field
from ..spaces.matrices import assemble
from ..spaces.space import function_space
from .linearisation import linearise, walled_mass
from .thermodynamics import C_P, C_V, R_D

_DEFAULTS = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 15,
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "full",
    # With the velocity's mass lumped, the Schur complement is a sparse Helmholtz operator.
    "pc_fieldsplit_schur_precondition": "selfp",
    "fieldsplit_rho_mat_schur_complement_ainv_type": "lump",
    "fieldsplit_velocity_ksp_type": "preonly",
    "fieldsplit_velocity_pc_type": "jacobi",
    "fieldsplit_velocity_pc_jacobi_type": "rowsum",
    "fieldsplit_rho_ksp_type": "preonly",
    "fieldsplit_rho_pc_type": "bjacobi",
}
_SOUND_SPEED = math.sqrt(C_P / C_V * R_D * 300)  # m/s; only a scale


class LinearSolver:
    """Solves (1 - τL) Δχ = residual, with L the linearisation about (rho, theta) and τ = αΔt. Collective."""

    def __init__(self, rho: Field, theta: Field, tau: float, rtol: float) -> None:
        mesh = rho.mesh
        velocity = function_space(mesh, "velocity")
        mass, linear = walled_mass(mesh), linearise(rho, theta)
        velocity_block = mass - tau**2 * linear.force_from_theta @ linear.theta_from_flux

        # Rows are scaled to m/s, so that a norm weighs both equations fairly.
        velocity_scale, rho_scale = 1 / (mass.diagonal() * face_areas(mesh)), _SOUND_SPEED / rho.data
        self._scales = velocity_scale[velocity.owned], rho_scale[rho.space.owned]
        scale = sparse.diags(velocity_scale)
        blocks = [
            [scale @ velocity_block, scale @ (-tau * linear.force_from_rho)],
            [sparse.diags(-tau * rho_scale) @ linear.rho_from_flux, sparse.diags(rho_scale)],
        ]
        self._force_from_theta = assemble([[tau * linear.force_from_theta]], [velocity], [theta.space])
        self._rho_from_flux = assemble([[tau * linear.rho_from_flux]], [rho.space], [velocity])
        self._theta_from_flux = assemble([[tau * linear.theta_from_flux]], [theta.space], [velocity])
        del mass, linear, velocity_block
        matrix = assemble(blocks, [velocity, rho.space], [velocity, rho.space])
        del blocks

        first, split = matrix.getOwnershipRange()[0], velocity.owned_size
        splits = {
            "velocity": PETSc.IS().createStride(split, first, 1, comm=mesh.comm),
            "rho": PETSc.IS().createStride(rho.space.owned_size, first + split, 1, comm=mesh.comm),
        }
        self.ksp = krylov_solver(matrix, "si_", rtol, _DEFAULTS, splits)
        self._rtol, self._least_atol = self.ksp.getTolerances()[:2]
        self._solution, self._right_side = matrix.createVecs()
        self._flux = PETSc.Vec().createWithArray(self._solution.array[:split], comm=mesh.comm)
        self._split = split

    def correct(self, residuals: list[Field], state: list[Field], *, first: bool, scalars: bool) -> int:
        """Add Δχ to the owned values of `state`, and return the number of iterations. Collective.

        Both lists hold (v, ρ, θ); v's residual is in weak form, and is overwritten. Without `scalars`, the
        residuals of ρ and θ count as zero. The `first` residual of a step sets the tolerance for the rest.
        """
        (momentum, rho_residual, theta_residual), (velocity, rho, theta) = residuals, state
        if scalars:
            self._force_from_theta.multAdd(theta_residual.vector, momentum.vector, momentum.vector)
        with self._right_side as right_side:
            np.multiply(momentum.owned, self._scales[0], out=right_side[: self._split])
            np.multiply(rho_residual.owned, self._scales[1] if scalars else 0, out=right_side[self._split :])
        if not math.isfinite(norm := self._right_side.norm()):
            raise RunError("the residual is not finite")
        if first:
            self.ksp.setTolerances(atol=max(self._least_atol, self._rtol * norm))
        iterations = solve(self.ksp, self._right_side, self._solution)

        # ρ comes from the continuity equation, not from the solver: mass is then exact at any tolerance.
        velocity.owned += self._solution.array_r[: self._split]
        self._rho_from_flux.multAdd(self._flux, rho.vector, rho.vector)
        self._theta_from_flux.multAdd(self._flux, theta.vector, theta.vector)
        if scalars:
            rho.owned += rho_residual.owned
            theta.owned += theta_residual.owned
        return iterations
