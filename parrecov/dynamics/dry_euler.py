"""The dry compressible Euler equations, as the semi-implicit step sees them."""

from typing import NamedTuple

import numpy as np

from ..air.hydrostatic import Hydrostatic
from ..air.thermodynamics import find_exner
from ..runtime.timers import timers
from ..spaces.faces import wall_indices
from ..spaces.field import Field
from ..spaces.local import LocalArray, refresh
from ..spaces.mass import Mass, lumped_mass
from ..spaces.mass_solver import MassSolver
from ..spaces.slopes import find_fluxes, find_velocity
from ..transport.courant import CourantRates, courant_rates
from ..transport.mass_flux import add_centred_crossings
from ..transport.tracers import Tracers
from .advection import Advection
from .linear_solver import LinearSolver
from .linearisation import Linearisation, Reference
from .momentum import Forces, PressureForce
from .semi_implicit import Settings
from .sponge import Sponge
from .states import Advected, Estimate, Increment, Residual, Scalars, Start, State
from .step_range import StepRange
from .stratification import Stratification
from .wave_terms import WaveTerms


class Forced(NamedTuple):
    """χ*."""

    advection: Advection  # which holds it, ready for transport
    impulse: LocalArray  # M (v* - vⁿ) - μΔt M wⁿ, straight from the forces: it has none of the mass solver's error


class DryEuler:
    """The `Equations` for the model's `state` and the `tracers` that its ρ carries. Every method is collective.

    `rates` are the Courant numbers per second of the latest advecting wind, and `range` has the limits on a step.
    """

    def __init__(
        self, state: State, tracers: Tracers, background: Hydrostatic, sponge: Sponge | None, settings: Settings
    ) -> None:
        self._state, self._tracers, self._background, self._settings = state, tracers, background, settings
        self._mesh = mesh = state.rho.mesh
        self._reference = Reference(background)
        self._stratification = Stratification(state.theta, background.theta)
        self.range = StepRange(mesh, self._stratification, self._cloud(), settings.off_centring)
        self.rates = CourantRates(0.0, 0.0, 0.0)

        self._forces = Forces(mesh, PressureForce(self._reference.loaded_theta, self._reference.exner))
        self._mass = Mass(mesh, closed=True)
        self._waves = self._make_waves()
        mass_solver = MassSolver(self._mass, "mass_", settings.solver_rtol)
        self._advection = Advection(mesh, self._waves, mass_solver, as_in_paper=settings.paper_iteration)
        self.solver = LinearSolver(self._reference, self._forces, self._mass, settings)
        self._prepared_dt: float | None = None
        self._drag_rate = None  # μ times the lumped mass of w
        if sponge:
            _, level_mass = lumped_mass(mesh)
            self._drag_rate = sponge.rates(mesh)[mesh.distinct] * level_mass

        self._start = Start(LocalArray(mesh, "velocity"), state.rho, state.theta)
        self._start_exner = np.zeros_like(state.rho.columns)
        self._impulse = LocalArray(mesh, "velocity")
        self._estimate = Estimate(self._start)
        self._momentum_residual, self._scalar_residuals = LocalArray(mesh, "velocity"), Scalars.zeros(mesh)
        self._final_fluxes, self._wind_change = LocalArray(mesh, "velocity"), LocalArray(mesh, "velocity")

    def _cloud(self) -> Field | None:
        return None

    def _make_waves(self) -> WaveTerms:
        return WaveTerms(self._background, self._stratification, as_in_paper=self._settings.paper_iteration)

    def _loaded(self, theta: LocalArray) -> np.ndarray:
        """The θ on which the pressure acts, as (cells, levels)."""
        return theta.columns

    def _needs_crossings(self) -> bool:
        """Whether the transport now under way must find the mass through each face. Tracers need the last."""
        return self._transports == self._settings.outer

    # Before a step

    def prepare(self, dt: float) -> None:
        """Set up the solver for a step of `dt` seconds from the state as it is."""
        self._stratification.measure()
        self._linearise(dt)

    def _linearise(self, dt: float) -> None:
        is_restratified = not self._settings.paper_iteration and self._stratification.follow(dt)
        if is_restratified or dt != self._prepared_dt:
            self._prepared_dt = None  # in case the set-up fails
            tau, drag = self._settings.off_centring * dt, None if self._drag_rate is None else dt * self._drag_rate
            self._linear = Linearisation(self._reference, tau, self._stratification.reference, drag)
            self.solver.prepare(self._linear)
            self._prepared_dt = dt

    def _survey(self) -> CourantRates:
        """Measure the stratification, and find the fluxes vⁿ and their rates. The velocity needs fresh ghosts."""
        self._stratification.measure()
        find_fluxes(self._state.velocity, self._start.fluxes)
        self._start.fluxes.data[wall_indices(self._mesh)] = 0
        return courant_rates(self._start.fluxes)

    def longest_step(self, cfl: float) -> float:
        """In seconds, for that Courant number in the wind as it is now."""
        refresh(self._state.velocity)
        return self.range.longest_step(self._survey(), cfl)

    # The lines of the pseudocode

    def begin(self, dt: float) -> Start:
        """χⁿ. Raises StepTooLong if `dt` is too long for it."""
        refresh(*self._state)
        self.rates = self._survey()
        self.range.check_start(self.rates, dt)
        self._linearise(dt)
        self.solver.begin_step()
        self._waves.begin(self._start.theta, dt)
        self._tracers.begin()
        self._transports = 0
        return self._start

    def force(self, chi_n: Start, duration: float) -> Forced:
        """χ* = χⁿ + duration × F(χⁿ)."""
        impulse = self._impulse
        with timers("forcing"):
            find_exner(chi_n.rho.columns, chi_n.theta.columns, self._start_exner)
            air = PressureForce(self._loaded(chi_n.theta), self._start_exner)
            self._forces.add_forcing(None, air, duration, impulse.owned)
            self._advection.load(chi_n, impulse, duration)
            if (drag := self._linear.drag) is not None:  # The sponge is implicit, so it acts on vⁿ + Δv.
                impulse.owned += self._mass.times(chi_n.fluxes)
                impulse.owned -= self._mass.times(chi_n.fluxes, drag)
        return Forced(self._advection, impulse)

    def first_estimate(self, chi_n: Start) -> Estimate:
        """χ_p^{n+1} = χⁿ."""
        self._estimate.restart(self._start_exner)
        return self._estimate

    def transport(self, chi_star: Forced, u_bar: LocalArray, dt: float) -> Advected:
        """χ_p = V_ū(χ*). Raises StepTooLong if the flow has sped up too much for `dt`."""
        with timers("transport"):
            if self._transports:  # The first wind is vⁿ, which `begin` has checked.
                self.rates = courant_rates(u_bar)
                self.range.check_later(self.rates, dt)
            self._transports += 1
            self._wind, self._has_new_scalars = u_bar, True
            crossings = self._tracers.flux if self._needs_crossings() else None
            momentum, rho, theta = chi_star.advection.advect(u_bar, dt, dt * self.rates.total, crossings)
            momentum.owned += chi_star.impulse.owned
            rho.owned += self._start.rho.owned
            theta.owned += self._start.theta.owned
        return Advected(momentum, rho, theta)

    def residual(self, chi_p: Advected, chi_new: Estimate, duration: float) -> Residual:
        """χ_rhs = χ_p + duration × F(χ_p^{n+1}) - χ_p^{n+1}.

        The first solve after a transport uses up the residuals of ρ and θ, so they then count as zero. As the paper
        prints it, each inner iteration would undo that solve's change of them, which is unstable.
        """
        with timers("forcing"):
            unforced = chi_p.momentum.owned
            if chi_new.has_accelerated:
                unforced = self._mass.subtracted_from(unforced, chi_new.flux_change, self._linear.drag)
            air = PressureForce(self._loaded(chi_new.theta), chi_new.exner())
            self._forces.add_forcing(unforced, air, duration, self._momentum_residual.owned)
            if not self._has_new_scalars:
                return Residual(self._momentum_residual, None)
            self._has_new_scalars = False
            np.subtract(chi_p.rho.owned, chi_new.rho.owned, out=self._scalar_residuals.rho.owned)
            np.subtract(chi_p.theta.owned, chi_new.theta.owned, out=self._scalar_residuals.theta.owned)
            return Residual(self._momentum_residual, self._scalar_residuals)

    def solve(self, chi_rhs: Residual) -> Increment:
        """Δχ = S⁻¹ χ_rhs."""
        with timers("solve"):
            return self.solver.solve(chi_rhs)

    def advance(self, chi_new: Estimate, dt: float) -> None:
        """Make χ_p^{n+1} the model's state, and move the tracers as its ρ has moved."""
        chi_new.find_fluxes(1.0, self._final_fluxes)
        find_velocity(self._final_fluxes, self._state.velocity)
        self._state.rho.data[:] = chi_new.rho.data
        self._state.theta.data[:] = chi_new.theta.data
        if self._tracers.flux:
            with timers("tracers"):
                # The last solves changed ρ by -αΔt ∇·(ρ̄ Δv), and αΔv is how far ū has moved on since it was used.
                chi_new.find_fluxes(self._settings.off_centring, self._wind_change)
                self._wind_change.data -= self._wind.data
                add_centred_crossings(self._background.rho, self._wind_change, dt, self._tracers.flux)
            self._tracers.move()
