"""The time step of the pseudocode in section 5."""

import math
from dataclasses import dataclass

import numpy as np

from ..air.hydrostatic import Hydrostatic
from ..air.thermodynamics import find_exner
from ..air.water import Moisture
from ..kernels.arrays import add_multiple
from ..runtime.errors import InputError, RunError, StepTooLong, require_choice, require_count, require_positive
from ..runtime.timers import timers
from ..spaces.faces import wall_indices
from ..spaces.local import LocalArray, refresh
from ..spaces.mass import NO_DRAG, lumped_mass
from ..spaces.mass_solver import MassSolver
from ..spaces.slopes import find_fluxes, find_velocity
from ..transport.courant import CourantRates, courant_rates
from ..transport.mass_flux import add_centred_crossings
from ..transport.tracers import Tracers
from .advection import Advection, State
from .linear_solver import LinearSolver
from .linearisation import Linearisation
from .momentum import Force, Momentum
from .sponge import Sponge
from .step_range import StepRange
from .stratification import Stratification
from .wave_terms import WaveTerms

DEFAULT_SOLVER_RTOL = 1e-4
_MARGIN = 1.1  # A step may pass a limit by this factor, since the flow changes after the step is chosen.


@dataclass(frozen=True)
class Settings:
    """The counts of iterations, the paper's α, the tolerance of the linear solves, and which iteration to take."""

    outer: int
    inner: int
    off_centring: float
    solver_rtol: float
    paper_iteration: bool

    def __post_init__(self) -> None:
        for name in "outer", "inner", "off_centring", "solver_rtol":
            check = require_count if name in ("outer", "inner") else require_positive
            object.__setattr__(self, name, check(name, getattr(self, name)))
        require_choice("paper_iteration", self.paper_iteration, [False, True])
        object.__setattr__(self, "paper_iteration", bool(self.paper_iteration))
        if not 0.5 <= self.off_centring <= 1:
            raise InputError(f"off_centring must be from 0.5 (centred) to 1 (implicit), not {self.off_centring}.")
        if self.solver_rtol >= 1:
            raise InputError(f"solver_rtol must be below 1, not {self.solver_rtol}. Try {DEFAULT_SOLVER_RTOL}.")


def _finite_rates(wind: LocalArray) -> CourantRates:
    rates = courant_rates(wind)
    if math.isinf(rates.total):
        raise RunError("the wind is not finite")
    return rates


class SemiImplicit:
    """Steps the `state` and its `tracers` in place, with S linearised about `background`. Collective.

    Within a step, the state's ρ and θ are the latest estimates. Its velocity stays as it was until the end:
    the step works on fluxes, and keeps their change apart.
    """

    def __init__(
        self,
        state: State,
        tracers: Tracers,
        moisture: Moisture | None,
        background: Hydrostatic,
        sponge: Sponge | None,
        settings: Settings,
    ) -> None:
        self._tracers, self._moisture, self._background, self._settings = tracers, moisture, background, settings
        self._state, mesh, self._dt = state, state.rho.mesh, 0.0
        self.iterations = 0  # of the solver S, in the latest step
        self._drag = sponge.rates(mesh)[mesh.distinct] * lumped_mass(mesh)[1] if sponge else NO_DRAG
        linear, as_in_paper = Linearisation(background), settings.paper_iteration
        self._momentum = Momentum(mesh, Force(1.0, linear.loaded_theta, linear.pressure))
        self._mass_solver = MassSolver(self._momentum.mass, "mass_", settings.solver_rtol)
        self._solver = LinearSolver(linear, self._momentum, settings.solver_rtol)
        self._stratification = Stratification(state.theta, background.theta)
        self._range = StepRange(mesh, self._stratification, moisture.cloud if moisture else None, settings.off_centring)
        self._waves = WaveTerms(background, self._stratification, moisture, as_in_paper=as_in_paper)
        self._advection = Advection(mesh, self._waves, self._mass_solver, as_in_paper=as_in_paper)
        self._start = State.zeros(mesh)  # χⁿ, with its velocity as fluxes
        self._change, self._wind, self._impulse = (LocalArray(mesh, "velocity") for _ in range(3))
        self._pressure = np.zeros_like(state.rho.columns)

    def prepare(self, dt: float) -> None:
        """Set up the solver for a step of `dt` seconds from the state as it is."""
        self._stratification.measure()
        self._prepare_solver(dt)

    def _prepare_solver(self, dt: float) -> None:
        is_restratified = not self._settings.paper_iteration and self._stratification.follow(dt)
        if is_restratified or dt != self._dt:
            self._dt, self._momentum.drag = 0.0, dt * self._drag
            self._solver.prepare(self._settings.off_centring * dt, self._stratification.reference)
            self._dt = dt

    def longest_step(self, cfl: float) -> float:
        """In seconds, for that Courant number in the wind as it is now."""
        refresh(self._state.velocity)
        return self._range.longest_step(self._survey(), cfl)

    def step(self, dt: float, cfl: float | None) -> CourantRates:
        """Take a step of `dt` seconds, and return the rates of its last advecting wind.

        Raises StepTooLong, with the state unchanged, if it is outside the stable range or passes `cfl`.
        """
        settings, alpha, state, start = self._settings, self._settings.off_centring, self._state, self._start
        rates = self._begin(dt, cfl)
        with timers("forcing"):
            forced_velocity = self._force_explicitly(self._forcing((1 - alpha) * dt))
        with timers("transport"):
            self._advection.begin(start, forced_velocity, (1 - alpha) * dt)
        has_moved = False  # the estimate, since its Π was found
        for outer in range(settings.outer):
            is_last = outer == settings.outer - 1
            with timers("transport"):
                add_multiple(start.velocity.data, alpha, self._change.data, self._wind.data)  # ū
                if outer:
                    rates = self._check_wind(dt, cfl)
                residual = self._advect(dt, dt * rates.total, is_last)
            for inner in range(settings.inner):
                with timers("forcing"):
                    forcing = self._forcing(alpha * dt, same_pressure=not has_moved)
                with timers("solve"):
                    # The first solve uses up the residuals of ρ and θ; a second use would be unstable.
                    residuals: list[LocalArray] = [] if inner else [residual.rho, residual.theta]
                    iterations = self._solver.correct(
                        residual.velocity.owned,
                        forcing,
                        residuals,
                        [self._change, state.rho, state.theta],
                        first=outer == inner == 0,
                        provisional=outer == 0 and not is_last,
                    )
                self.iterations, has_moved = self.iterations + iterations, bool(iterations or residuals)
        self._move_tracers(dt)
        np.add(start.velocity.data, self._change.data, out=self._wind.data)
        find_velocity(self._wind, state.velocity)
        return rates

    def _survey(self) -> CourantRates:
        """Measure the stratification, and find the fluxes vⁿ and their rates. The velocity needs fresh ghosts."""
        self._stratification.measure()
        fluxes = self._start.velocity
        find_fluxes(self._state.velocity, fluxes)
        fluxes.data[wall_indices(fluxes.mesh)] = 0
        return _finite_rates(fluxes)

    def _begin(self, dt: float, cfl: float | None) -> CourantRates:
        state, start = self._state, self._start
        refresh(*state)
        rates = self._survey()
        if dt > _MARGIN * (limit := self._range.limit(rates, dt, cfl)).seconds:
            raise StepTooLong(*limit)
        self._prepare_solver(dt)
        start.rho.data[:], start.theta.data[:] = state.rho.data, state.theta.data
        self._change.data.fill(0.0)
        self.iterations = 0
        self._waves.begin(start.theta, dt)
        self._tracers.begin()
        if self._moisture:
            self._moisture.begin()
        return rates

    def _check_wind(self, dt: float, cfl: float | None) -> CourantRates:
        """The rates of ū. If the flow has sped up too much, go back to χⁿ and raise StepTooLong."""
        rates = _finite_rates(self._wind)
        if dt > _MARGIN * (limit := self._range.limit(rates, dt, cfl)).seconds:
            self._state.rho.data[:], self._state.theta.data[:] = self._start.rho.data, self._start.theta.data
            raise StepTooLong(math.sqrt(dt * limit.seconds), limit.reason)  # A shorter step gains less speed.
        return rates

    def _forcing(self, duration: float, *, same_pressure: bool = False) -> Force:
        """That of the latest estimate of the state, until the next call."""
        _, rho, theta = self._state
        if not same_pressure:
            find_exner(rho.columns, theta.columns, self._pressure)
        return Force(duration, self._moisture.loaded(theta) if self._moisture else theta.columns, self._pressure)

    def _force_explicitly(self, forcing: Force) -> LocalArray:
        """The owned fluxes v* = vⁿ + (1 - α)Δt F, until ū is found.

        Also keeps the impulse M (v* - vⁿ) - μΔt M wⁿ, in which the mass solver's error has no part.
        """
        velocity, forced, impulse, mass = self._start.velocity, self._wind, self._impulse.owned, self._momentum.mass
        self._momentum.total(impulse, [forcing], gravity=True)
        self._mass_solver.solve(impulse, forced.owned)
        forced.owned += velocity.owned
        if len(self._drag):
            impulse += mass.times(velocity)
            impulse -= mass.times(velocity, self._momentum.drag)
        return forced

    def _advect(self, dt: float, courant: float, is_last: bool) -> State:
        """Transport by ū. Returns M (v_p - vⁿ), and the residuals ρ_p - ρ and θ_p - θ of the latest estimate."""
        crossings = self._tracers.flux if is_last or self._moisture else None
        result = self._advection.advect(self._wind, dt, courant, crossings)
        result.velocity.owned += self._impulse.owned
        result.rho.owned += self._start.rho.owned
        result.theta.owned += self._start.theta.owned
        if self._moisture:
            self._moisture.anticipate(result.rho, result.theta)
        result.rho.owned -= self._state.rho.owned
        result.theta.owned -= self._state.theta.owned
        return result

    def _move_tracers(self, dt: float) -> None:
        if self._tracers.flux:
            with timers("tracers"):
                # The last solves changed ρ by -αΔt ∇·(ρ̄ Δv), and αΔv is how far ū has moved on since it was used.
                self._wind.data -= self._start.velocity.data
                self._wind.data -= self._settings.off_centring * self._change.data
                add_centred_crossings(self._background.rho, self._wind, -dt, self._tracers.flux)
            self._tracers.move()
