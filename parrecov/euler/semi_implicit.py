"""The time step of the pseudocode in section 5."""

from dataclasses import dataclass

import numpy as np

from ..runtime.arrays import add_difference, add_multiple
from ..runtime.errors import InputError, require_count, require_positive
from ..runtime.timers import timers
from ..spaces.faces import wall_indices
from ..spaces.field import Field
from ..spaces.local import LocalArray, refresh
from ..spaces.mass import NO_DRAG, lumped_mass
from ..spaces.mass_solver import MassSolver
from ..spaces.projection import Projection
from ..spaces.slopes import make_flux_moments, make_fluxes, make_velocity
from ..transport.mass_flux import Crossings, add_centred_crossings
from ..transport.scheme import RecoveredScheme, Transported, lifted
from ..transport.tracers import Tracers
from ..transport.upwind import courant_number
from .hydrostatic import Hydrostatic
from .linear_solver import LinearSolver
from .moisture import Moisture
from .momentum import Force, Momentum
from .sponge import Sponge
from .thermodynamics import find_exner

DEFAULT_SOLVER_RTOL = 1e-4


@dataclass(frozen=True)
class Settings:
    """The counts of iterations, the paper's α, and the tolerance of the linear solves."""

    outer: int
    inner: int
    off_centring: float
    solver_rtol: float

    def __post_init__(self) -> None:
        for name in "outer", "inner", "off_centring", "solver_rtol":
            check = require_count if name in ("outer", "inner") else require_positive
            object.__setattr__(self, name, check(name, getattr(self, name)))
        if not 0.5 <= self.off_centring <= 1:
            raise InputError(f"off_centring must be from 0.5 (centred) to 1 (implicit), not {self.off_centring}.")
        if self.solver_rtol >= 1:
            raise InputError(f"solver_rtol must be below 1, not {self.solver_rtol}. Try {DEFAULT_SOLVER_RTOL}.")


class SemiImplicit:
    """Steps the `state` (v, ρ, θ) and its `tracers` in place, with S linearised about `background`. Collective.

    During a step the velocity holds the fluxes vⁿ, and its change is kept apart. Only its transport sees w itself.
    """

    def __init__(
        self,
        state: list[Field],
        tracers: Tracers,
        moisture: Moisture | None,
        background: Hydrostatic,
        sponge: Sponge | None,
        settings: Settings,
    ) -> None:
        self._tracers, self._moisture, self._background, self._settings = tracers, moisture, background, settings
        self.velocity, self.rho, self.theta = state
        self.courant = 0.0  # of the latest advecting wind
        self.iterations = 0  # of the solver S, in the latest step
        mesh, self._dt = self.rho.mesh, 0.0
        self._drag = sponge.rates(mesh)[mesh.distinct] * lumped_mass(mesh)[1] if sponge else NO_DRAG
        self._momentum = Momentum(mesh)
        self._mass_solver = MassSolver(self._momentum.mass, "mass_", settings.solver_rtol)
        self._solver = LinearSolver(background, self._momentum, settings.solver_rtol)
        self._change, self._wind, self._explicit, self._known = (LocalArray(mesh, "velocity") for _ in range(4))
        self._residuals = [LocalArray(mesh, "rho"), LocalArray(mesh, "theta")]
        self._pressure = np.zeros_like(self.rho.views[0])
        # The total water at the start of the step, and an estimate of it at the end, for its weight alone
        self._water = [Field(mesh, "theta") for _ in range(2 if moisture else 0)]
        self._loaded_theta = np.zeros_like(self.theta.views[0]) if moisture else self.theta.views[0]

        # Over terrain a level wind crosses the layers, and θ̄ changes along them. The two cancel only if the
        # lift has θ̄ right at each node; if not, the mesh's ripples show in w (Klemp, Skamarock and Fuhrer, 2003).
        correction = background.at_corners().theta - lifted(Transported(background.theta)) if mesh.has_terrain else None
        velocity, rho, theta = self._forced = [field.copy() for field in state]
        members = Transported(velocity), Transported(rho, conservative=True), Transported(theta, correction=correction)
        self._scheme = RecoveredScheme([*members, *map(Transported, self._water[:1])])
        self._projections = [
            Projection(q.space, "A", q.data) for q in (self._known, *self._residuals, *self._water[1:])
        ]

    def prepare(self, dt: float) -> None:
        """Set up the solver for steps of `dt` seconds."""
        if dt != self._dt:
            self._dt, self._momentum.drag = 0.0, dt * self._drag
            self._solver.prepare(self._settings.off_centring * dt)
            self._dt = dt

    def courant_rate(self) -> float:
        """The Courant number of the velocity as it is now, for a step of 1 s."""
        self._wind.data[:] = self.velocity.data
        refresh(self._wind)
        self._make_closed_fluxes(self._wind)
        return courant_number(self._wind, 1.0)

    def _make_closed_fluxes(self, velocity: LocalArray) -> None:
        make_fluxes(velocity)
        velocity.data[wall_indices(velocity.mesh)] = 0

    def step(self, dt: float) -> None:
        """Take a step of the `dt` that was prepared."""
        settings, alpha, velocity = self._settings, self._settings.off_centring, self.velocity
        estimate, self.iterations = [self._change, self.rho, self.theta], 0
        self._begin()
        with timers("forcing"):
            forcing = self._forcing((1 - alpha) * dt)
            self._force_explicitly(forcing)
        with timers("transport"):
            self._scheme.recover()
        has_moved = False  # the estimate, since its Π was found
        for outer in range(settings.outer):
            with timers("transport"):
                wind = self._find_wind(alpha) if outer else velocity
                is_last = outer == settings.outer - 1
                self._advect(wind, dt, self._tracers.flux if is_last else None)
                if is_last:
                    self.courant = courant_number(wind, dt)
            for inner in range(settings.inner):
                with timers("forcing"):
                    forcing = self._forcing(alpha * dt, same_pressure=not has_moved)
                with timers("solve"):
                    # The first solve uses up the residuals of ρ and θ; a second use would be unstable.
                    residuals = [] if inner else self._residuals
                    iterations = self._solver.correct(
                        self._known.owned,
                        forcing,
                        residuals,
                        estimate,
                        first=outer == inner == 0,
                        provisional=outer == 0 and not is_last,
                    )
                self.iterations, has_moved = self.iterations + iterations, bool(iterations or residuals)
        if self._tracers.flux:
            self._move_tracers(wind, alpha, dt, self._tracers.flux)
        velocity.data += self._change.data
        make_velocity(velocity)

    def _begin(self) -> None:
        self._tracers.begin()
        if self._moisture:
            np.add(self._moisture.vapour.owned, self._moisture.cloud.owned, out=self._water[0].owned)
        refresh(self.velocity, self.rho, self.theta, *self._water[:1])
        self._make_closed_fluxes(self.velocity)
        self._change.data.fill(0.0)
        _, rho, theta = self._forced
        rho.data[:], theta.data[:] = self.rho.data, self.theta.data
        if self._moisture:
            self._water[1].data[:] = self._water[0].data

    def _find_wind(self, alpha: float) -> LocalArray:
        """ū = vⁿ + α (v - vⁿ)."""
        add_multiple(self.velocity.data, alpha, self._change.data, self._wind.data)
        return self._wind

    def _forcing(self, duration: float, *, same_pressure: bool = False) -> Force:
        """That of the latest estimate of the state, until the next call."""
        if not same_pressure:
            find_exner(self.rho.views[0], self.theta.views[0], self._pressure)
        if self._moisture:
            np.add(self._water[1].views[0], 1, out=self._loaded_theta)
            np.divide(self.theta.views[0], self._loaded_theta, out=self._loaded_theta)
        return Force(duration, self._loaded_theta, self._pressure)

    def _force_explicitly(self, forcing: Force) -> None:
        """v* = vⁿ + (1 - α)Δt F. Also keeps M (v* - vⁿ) - μΔt M wⁿ, in which the mass solver's error has no part."""
        forced, explicit, mass = self._forced[0], self._explicit.owned, self._momentum.mass
        self._momentum.total(explicit, [forcing], gravity=True)
        self._mass_solver.solve(explicit, forced.owned)
        forced.owned += self.velocity.owned
        refresh(forced)
        make_velocity(forced)
        if len(self._drag):
            explicit += mass.times(self.velocity)
            explicit -= mass.times(self.velocity, self._momentum.drag)

    def _advect(self, wind: LocalArray, dt: float, crossings: Crossings | None) -> None:
        """χ_p = P A J χ*, as what is known of v's residual, and the residuals of ρ and θ."""
        for projection in self._projections:
            projection.begin()
        self._scheme.advect(wind, dt, [target for each in self._projections for target in each.targets], crossings)
        self._projections[0].finish_moments()
        make_flux_moments(self._known)
        self._known.data[wall_indices(wind.mesh)] = 0
        self._known.owned += self._explicit.owned
        for projection in self._projections[1:]:
            projection.finish()
        if wind is not self.velocity:  # Until then the latest estimate is χⁿ itself.
            for residual, start, latest in zip(self._residuals, self._forced[1:], (self.rho, self.theta), strict=True):
                add_difference(start.owned, latest.owned, residual.owned)
        if self._moisture:
            self._moisture.add_heating(wind, dt, self._forced[2], self._residuals[1])
            self._water[1].owned += self._water[0].owned
            refresh(self._water[1], near=True)

    def _move_tracers(self, wind: LocalArray, alpha: float, dt: float, crossings: Crossings) -> None:
        # The last solves changed ρ by -αΔt ∇·(ρ̄ Δv), and αΔv is how far ū has moved on since it was last used.
        with timers("tracers"):
            moved = self._known
            add_multiple(self.velocity.data, alpha, self._change.data, moved.data)
            moved.data -= wind.data
            add_centred_crossings(self._background.rho, moved, dt, crossings)
        self._tracers.move()
