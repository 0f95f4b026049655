"""The compressible Euler equations, stepped as in the pseudocode of section 5."""

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from ..mesh.geometry import gauss_rule
from ..mesh.mesh import Mesh
from ..runtime.errors import InputError, RunError, require_count, require_positive
from ..runtime.memory import require_memory
from ..runtime.solvers import solve
from ..runtime.startup import PETSc
from ..runtime.timers import timers
from ..spaces.faces import wall_faces
from ..spaces.field import Field, LocalArray, refresh
from ..spaces.projection import mass_solver, project_a, velocity_mass, velocity_moments
from ..transport.scheme import RecoveredScheme, Transported
from ..transport.transport import STABLE_COURANT
from ..transport.upwind import courant_number
from .background import hydrostatic_state
from .diagnostics import measure_state
from .forcing import add_forcing
from .linear_solver import LinearSolver

DEFAULT_SOLVER_RTOL = 1e-4
_BYTES_PER_CELL = 1900  # at the peak, as benchmarks/bubble.py measures it


class CompressibleEuler:
    """Dry air between a rigid floor and lid. Construction and every method are collective.

    It starts at rest in hydrostatic balance with `background`, which gives θ in K from z in m.
    Its state is the Fields `velocity`, `rho` and `theta`, which may be changed between steps.

    `outer` and `inner` count the iterations of a step, and `off_centring` is the paper's α.
    Each linear solve stops at `solver_rtol` times the step's first residual.
    """

    def __init__(
        self,
        mesh: Mesh,
        background: Callable[[np.ndarray], Any],
        *,
        outer: int = 2,
        inner: int = 2,
        off_centring: float = 0.5,
        solver_rtol: float = DEFAULT_SOLVER_RTOL,
    ) -> None:
        self.outer, self.inner = require_count("outer", outer), require_count("inner", inner)
        self.off_centring = require_positive("off_centring", off_centring)
        self.solver_rtol = require_positive("solver_rtol", solver_rtol)
        if not 0.5 <= off_centring <= 1:
            raise InputError(f"off_centring must be from 0.5 (centred) to 1 (implicit), not {off_centring}.")
        if solver_rtol >= 1:
            raise InputError(f"solver_rtol must be below 1, not {solver_rtol}. The default is {DEFAULT_SOLVER_RTOL}.")
        if mesh.on_sphere:
            raise InputError("the Euler model needs a flat mesh, such as slice_mesh, not a sphere.")
        require_memory(mesh.comm, _BYTES_PER_CELL * mesh.cell_count, f"a model of {mesh.cell_count:,} cells")
        self.mesh, self.background = mesh, background
        self.rho_background, self.theta_background = hydrostatic_state(mesh, background)
        self.velocity = Field(mesh, "velocity")
        self.rho, self.theta = self.rho_background.copy(), self.theta_background.copy()
        self.comm, self.cell_count = mesh.comm, mesh.cell_count
        self.time = 0.0  # s
        self.courant_limit = STABLE_COURANT["rho"]  # the lowest of the three fields
        self.courant = 0.0  # of the latest advecting wind
        self.iterations = 0  # of the solver S, in the latest step

        self._forced, self._residuals = ([field.copy() for field in self._state] for _ in range(2))
        self._previous, self._wind, self._explicit, self._transported = (self.velocity.copy() for _ in range(4))
        self._scheme = RecoveredScheme([Transported(field, field.space.name == "rho") for field in self._forced])
        self._walls = np.flatnonzero(wall_faces(mesh))
        self._mass = velocity_mass(mesh, walls=True)
        self._mass_solver = mass_solver(self._mass, "mass_", solver_rtol)
        self._solver: LinearSolver  # made by `prepare`
        self._dt: float | None = None

    @property
    def state(self) -> dict[str, Field]:
        """The fields on which the next step depends."""
        return {"velocity": self.velocity, "rho": self.rho, "theta": self.theta}

    @property
    def _state(self) -> list[Field]:
        return list(self.state.values())

    @property
    def parameters(self) -> dict[str, Any]:
        """What defines this model, apart from its state."""
        named = is_dataclass(self.background)
        return {
            "model": "compressible Euler",
            **self.mesh.parameters,
            "background": repr(self.background) if named else getattr(self.background, "__name__", "function"),
            **{name: getattr(self, name) for name in ("outer", "inner", "off_centring", "solver_rtol")},
        }

    def givens(self) -> dict[str, LocalArray]:
        """The background, which a function's name alone does not identify."""
        return {"theta.background": self.theta_background}

    def output_fields(self) -> dict[str, Field]:
        """The fields of a snapshot."""
        theta_prime = self.theta - self.theta_background
        return {"rho": self.rho, "theta": self.theta, "theta_prime": theta_prime, "velocity": self.velocity}

    def perturb_theta(self, function: Any) -> None:
        """Add `function` of position, in K, to θ at its nodes, and change ρ so that the pressure stays."""
        before = self.theta.views[0][: self.mesh.columns]
        after = before + Field(self.mesh, "theta", function, at_nodes=True).owned.reshape(before.shape)
        if self.mesh.comm.allreduce(int(after.min() <= 0)):
            raise InputError("the perturbation takes θ to 0 K or below. Give the departure from the background.")
        ratio = 0.0  # the cell mean of θ before over θ after
        for (zeta,), weight in zip(*gauss_rule(3), strict=True):
            old, new = (theta[:, :-1] + zeta * np.diff(theta) for theta in (before, after))
            ratio += weight * (old / new - 1)
        self.rho.owned *= 1 + np.ravel(ratio)
        before[:] = after

    def prepare(self, dt: float) -> None:
        """Set up the solver for steps of `dt` seconds. `step` does so whenever `dt` changes."""
        if require_positive("dt", dt) == self._dt:
            return
        is_first = self._dt is None
        if not is_first:  # Free the old solver before making the new one.
            del self._solver
            self._dt = None
            PETSc.garbage_cleanup(self.comm)
        background = self.rho_background, self.theta_background
        self._solver = LinearSolver(*background, self._mass, self.off_centring * dt, self.solver_rtol)
        self._dt = dt
        if is_first:  # Compile the kernels now, so that no step's time includes that.
            self._scheme.lift()
            self._advect(dt)
            courant_number(self._wind, dt)

    def step(self, dt: float) -> None:
        """Advance the state by `dt` seconds. Raises RunError if a solver fails or a field turns unphysical."""
        self.prepare(dt)
        alpha = self.off_centring
        self.velocity.data[self._walls] = 0
        refresh(*self._state)
        self._previous.data[:] = self.velocity.data
        self.iterations = 0
        try:
            with timers("forcing"):
                self._force_explicitly((1 - alpha) * dt)
            with timers("transport"):
                self._scheme.lift()
            for outer in range(self.outer):
                with timers("transport"):
                    self._wind.data[:] = alpha * self.velocity.data + (1 - alpha) * self._previous.data
                    self._advect(dt)
                    if outer == self.outer - 1:
                        self.courant = courant_number(self._wind, dt)
                for inner in range(self.inner):
                    with timers("forcing"):
                        self._find_momentum_residual(alpha * dt)
                    with timers("solve"):
                        # The first solve uses up the residuals of ρ and θ; a second use would be unstable.
                        self.iterations += self._solver.correct(
                            self._residuals, self._state, first=outer == inner == 0, scalars=inner == 0
                        )
        except RunError as error:
            raise RunError(self._unphysical() or f"{error}, for velocity and rho") from None
        if fault := self._unphysical():
            raise RunError(fault)
        self.time += dt

    def diagnostics(self) -> dict[str, float]:
        """Mass, energy, extrema, and the Courant number and solver iterations of the latest step."""
        measured = measure_state(self.velocity, self.rho, self.theta, self.theta_background, self._scheme.spare(0))
        return {**measured, "courant": self.courant, "solver_iterations": self.iterations}

    def _force_explicitly(self, duration: float) -> None:
        """χ* = χⁿ + (1 - α)Δt F(χⁿ). Also keeps M v*, in which the mass solver's error has no part."""
        self._explicit.data.fill(0.0)
        add_forcing(duration, self.rho, self.theta, self._explicit)
        self._explicit.vector.stateIncrease()  # PETSc may have kept its norm.
        velocity, rho, theta = self._forced
        solve(self._mass_solver, self._explicit.vector, velocity.vector)
        velocity.owned += self.velocity.owned
        rho.owned[:], theta.owned[:] = self.rho.owned, self.theta.owned

    def _advect(self, dt: float) -> None:
        """χ_p = P A J χ*, as M(v_p - vⁿ) and the residuals of ρ and θ."""
        velocity_change, *changes = self._scheme.advect(self._wind, dt)
        velocity_moments(self.velocity.space, velocity_change, self._transported.data)
        self._transported.data[self._walls] = 0
        self._transported.owned += self._explicit.owned
        for change, forced, latest, residual in zip(
            changes, self._forced[1:], self._state[1:], self._residuals[1:], strict=True
        ):
            project_a(residual.space, change, residual.data)
            residual.owned += forced.owned - latest.owned

    def _find_momentum_residual(self, duration: float) -> None:
        """M(v_p + αΔt F - v), for the latest estimate of the new state."""
        residual, lag = self._residuals[0], self._forced[0]  # v* is not needed once it is lifted.
        np.subtract(self._previous.owned, self.velocity.owned, out=lag.owned)
        self._mass.multAdd(lag.vector, self._transported.vector, residual.vector)
        add_forcing(duration, self.rho, self.theta, residual)

    def _unphysical(self) -> str:
        """What is wrong with the state, if anything."""
        faults = []
        for name, field in self.state.items():
            least = field.owned.min()
            if not np.isfinite([least, field.owned.max()]).all():
                faults.append(f"{name} is not finite")
            elif least <= 0 and field is not self.velocity:
                faults.append(f"{name} is not positive")
        if not self.mesh.comm.allreduce(len(faults)):
            return ""
        return " and ".join(sorted(set(self.mesh.comm.allreduce(faults))))

    def __repr__(self) -> str:
        return (
            f"compressible Euler model on a {self.mesh}\n"
            f"background {self.parameters['background']}; {self.outer} outer × {self.inner} inner iterations; "
            f"α = {self.off_centring:g}; solver_rtol = {self.solver_rtol:g}"
        )
