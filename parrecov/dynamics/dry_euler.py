"""The dry compressible Euler equations, as the semi-implicit step sees them."""

import contextlib
from collections.abc import Iterator

import numpy as np

from ..air.hydrostatic import Hydrostatic
from ..air.thermodynamics import EXNER_POWER, cell_mean, find_exner
from ..runtime.timers import timers
from ..spaces.faces import Scale, owned_faces, wall_indices
from ..spaces.field import Field
from ..spaces.levels import shifted
from ..spaces.local import LocalArray, refresh
from ..spaces.mass import Mass, lumped_mass
from ..spaces.mass_solver import MassSolver
from ..spaces.slopes import cell_squeeze, find_fluxes, make_velocity
from ..transport.courant import CourantRates, courant_rates
from ..transport.curvature import curvature
from ..transport.mass_flux import add_centred_crossings
from ..transport.tracers import Tracers
from .advection import Advection
from .coriolis import Coriolis
from .linear_solver import LinearSolver
from .linearisation import Linearisation, Reference
from .momentum import Forces, PressureForce, find_loaded_theta
from .semi_implicit import Settings
from .sponge import Sponge
from .states import Estimate, Forced, Increment, Predicted, Residual, Scalars, Start, State
from .step_range import StepRange
from .stratification import Stratification
from .wave_terms import WaveTerms

_MOST_CORRECTED_CHANGE = 0.2  # the Courant number of a change of the wind, up to which one centred stage can follow it


class DryEuler:
    """The `Equations` for the model's `state` and the `tracers` that its ρ carries. Every method is collective.

    `rates` are the Courant numbers per second of the latest advecting wind, and `range` has the limits on a step.
    `pressure_jump` is the relative change of ρθ by the processes after the latest step; see `processes_acting`.
    """

    # A correction of transport acts at the end of the path. Above this horizontal Courant number, waves would grow.
    _MOST_CORRECTED_PATH = 1.5
    _HAS_THETA = True
    DENSITY = "rho"  # as messages name it

    def __init__(
        self,
        state: State,
        tracers: Tracers,
        background: Hydrostatic,
        sponge: Sponge | None,
        coriolis: Coriolis | None,
        settings: Settings,
    ) -> None:
        self._state, self._tracers, self._background, self._settings = state, tracers, background, settings
        self._mesh = mesh = state.rho.mesh
        self._coriolis = coriolis
        self._reference = self._make_reference()
        self._follows_flow = mesh.on_sphere  # whether S is linearised about each step's start, or about the background
        self._stratification = Stratification(state.theta, background.theta)
        f = coriolis.greatest_parameter if coriolis else 0.0
        self.range = StepRange(mesh, self._stratification, self._cloud(), settings.off_centring, f)
        self.rates = CourantRates(0.0, 0.0, 0.0)

        self._forces = Forces(mesh, PressureForce(self._reference.loaded_theta, self._reference.exner))
        self._mass = Mass(mesh, closed=True)
        self._waves = self._make_waves()
        mass_solver = MassSolver(self._mass, "mass_", settings.solver_rtol, settings.precision)
        self._advection = Advection(mesh, self._waves, mass_solver, settings, with_theta=self._HAS_THETA)
        self.solver = LinearSolver(self._reference, self._forces, coriolis, self._mass, settings)
        self._prepared_dt: float | None = None
        self._drag_rate = None  # μ times the lumped mass of w
        if sponge:
            _, level_mass = lumped_mass(mesh)
            self._drag_rate = sponge.rates(mesh)[mesh.distinct] * level_mass

        self.pressure_jump: LocalArray | None = None
        # The fluxes of the model's velocity, which on level ground are that velocity itself
        self._fluxes = LocalArray(mesh, "velocity") if mesh.has_terrain else state.velocity
        self._start = Start(self._fluxes, state.rho, state.theta, np.zeros_like(state.rho.columns))
        self._impulse, self._unscaled = LocalArray(mesh, "velocity"), Scale.ones(mesh)
        self._estimate = Estimate(mesh, self._find_exner)
        self._scalar_residuals = Scalars.zeros(mesh)
        self._density_theta = np.zeros_like(state.theta.columns)
        self._late_wind = LocalArray(mesh, "velocity")  # the last estimate's ū, and then its excess over the one used

    def _cloud(self) -> Field | None:
        return None

    def _make_reference(self) -> Reference:
        return Reference.of(self._background)

    def _find_exner(self, rho: np.ndarray, theta: np.ndarray, out: np.ndarray) -> None:
        find_exner(rho, theta, out)

    def _stiffness(self, chi_n: Start) -> np.ndarray:
        return EXNER_POWER * chi_n.exner

    def _make_waves(self) -> WaveTerms:
        return WaveTerms(self._background, self._stratification, as_in_paper=self._settings.paper_iteration)

    def _air(self, theta: LocalArray, exner: np.ndarray, water: LocalArray | None) -> PressureForce:
        """The factors of the pressure force, until the next call. With `water`, its θ is θ/(1 + water)."""
        if water is None:
            return PressureForce(theta.columns, exner)
        find_loaded_theta(theta.columns, water.columns, self._density_theta)
        return PressureForce(self._density_theta, exner)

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
            self._linear = Linearisation(self._reference, tau, self._stratification.for_solver, drag)
            self.solver.prepare(self._linear)
            self._prepared_dt = dt

    def _linearise_about(self, chi_n: Start, gradient: np.ndarray) -> None:
        """It is done anew in each step, so that a resumed run needs no memory of it."""
        rho, water = chi_n.rho.columns.copy(), chi_n.water.columns if chi_n.water else None
        reference = Reference(self._mesh, rho, chi_n.theta.columns, chi_n.exner, self._stiffness(chi_n), water)
        self._linear = Linearisation(reference, self._linear.tau, gradient, self._linear.drag)
        self.solver.follow(self._linear)

    def _survey(self) -> CourantRates:
        """Measure the stratification, and find the velocity's fluxes and their rates. It needs fresh ghosts."""
        self._stratification.measure()
        if self._mesh.has_terrain:
            find_fluxes(self._state.velocity, self._fluxes)
        self._fluxes.data[wall_indices(self._mesh)] = 0
        return courant_rates(self._fluxes)

    def longest_step(self, cfl: float) -> float:
        """In seconds, for that Courant number in the wind as it is now."""
        refresh(self._state.velocity)
        return self.range.longest_step(self._survey(), cfl)

    def lift(self) -> np.ndarray:
        """What the wind takes off the weight of the air round each inner level of the owned columns, in J/kg."""
        mesh = self._mesh
        moments = np.zeros((mesh.columns, mesh.layers + 1))
        if mesh.on_sphere:
            refresh(self._state.velocity)
            self._survey()
            *_, centrifugal = curvature(mesh).tendencies(self._state.velocity, self._fluxes)
            moments += shifted(centrifugal[:, 0] * mesh.w_thickness) * cell_squeeze(mesh)[: mesh.columns, None]
            if self._coriolis:
                moments += owned_faces(mesh, self._coriolis.at_end(self._fluxes, 1.0)).levels
        return moments[:, 1:-1]

    def abandoned_estimate(self) -> dict[str, LocalArray]:
        """After a step has failed: the ρ and θ of its last solve, by name, if it came so far."""
        estimate = self._estimate
        return {self.DENSITY: estimate.rho, "theta": estimate.theta} if estimate.has_accelerated else {}

    def expect_processes(self) -> None:
        """Note that processes will change ρ or θ between steps."""
        self.pressure_jump = self.pressure_jump or LocalArray(self._mesh, "rho")

    @contextlib.contextmanager
    def processes_acting(self, *, again: bool = False) -> Iterator[None]:
        """A block in which they do so, maybe `again` after the same step.

        Heating at fixed density raises the pressure, until the next solve lets the air expand. Over a long step the
        force of that jump is huge, and transporting it would make waves grow. So the explicit forcing leaves it out.
        """
        if self.pressure_jump is None:
            yield
            return
        rho, theta = self._state.rho.owned_columns, self._state.theta.owned_columns
        before = rho * cell_mean(theta)
        yield
        jump = self.pressure_jump.owned_columns
        jump[:] = rho * cell_mean(theta) / before - 1 + (jump if again else 0)

    def check_processes(self, dt: float) -> None:
        """Raise StepTooLong if the processes of a step of `dt` seconds have set off a flow that needs a shorter one."""
        assert self.pressure_jump
        refresh(self._state.velocity, self.pressure_jump)
        self.range.check_stirring(self._survey(), self.pressure_jump, dt)

    def _explicit_exner(self, chi_n: Start) -> np.ndarray:
        """Π of χⁿ, without the `pressure_jump`."""
        if self.pressure_jump is None:
            return chi_n.exner
        refresh(self.pressure_jump, near=True)
        return chi_n.exner * (1 - EXNER_POWER * self.pressure_jump.columns)

    # The lines of the pseudocode

    def begin(self, dt: float) -> Start:
        """χⁿ. Raises StepTooLong if `dt` is too long for it."""
        refresh(*self._state)
        self.rates = self._survey()
        self.range.check_start(self.rates, dt)
        self._linearise(dt)
        self.solver.begin_step()
        self._tracers.begin()
        with timers("forcing"):
            self._find_exner(self._start.rho.columns, self._start.theta.columns, self._start.exner)
        gradient = self._stratification.for_solver
        if self._follows_flow:
            with timers("solve"):
                self._linearise_about(self._start, gradient := self._stratification.stable_gradient())
        self._waves.begin(self._start.theta, dt, gradient)
        return self._start

    def force(self, chi_n: Start, duration: float) -> Forced:
        """χ* = χⁿ + duration × F(χⁿ)."""
        with timers("forcing"):
            air = self._air(chi_n.theta, self._explicit_exner(chi_n), chi_n.water)
            turning = self._coriolis.at_start(chi_n.fluxes, duration) if self._coriolis else None
            self._forces.add_forcing(turning, air, duration, self._unscaled, self._impulse.owned)
        return Forced(chi_n, self._impulse, duration)

    def first_estimate(self, chi_n: Start) -> Estimate:
        """χ_p^{n+1} = χⁿ."""
        self._estimate.restart(chi_n)
        return self._estimate

    def transport(self, chi_star: Forced, u_bar: LocalArray, dt: float, outer: int) -> Predicted:
        """χ_p = V_ū(χ*). Raises StepTooLong if the flow has sped up too much for `dt`.

        In the second outer iteration, a correction of χ_p usually stands for another transport.
        """
        with timers("transport"):
            if outer > 0:  # The first wind is vⁿ, which `begin` has checked.
                self.rates = courant_rates(u_bar)
                self.range.check_later(self.rates, dt)
            if outer == 1 and self._is_small_change(dt):  # ū - vⁿ is α times the change of v.
                self._advection.correct(self._estimate, self._settings.off_centring * dt, self._tracers.flux)
            else:
                self._advection.advect(chi_star, u_bar, dt, dt * self.rates.total, self._tracers.flux)
                if self._linear.drag is not None:  # The sponge is implicit: it acts on vⁿ here, and on Δv in S.
                    self._advection.advected.momentum.owned -= self._mass.drag_alone(self._fluxes, self._linear.drag)
            if self._coriolis:
                self._coriolis.transport(u_bar, dt, dt * self.rates.total)
        return Predicted(self._advection.advected, outer)

    def _is_small_change(self, dt: float) -> bool:
        if self._settings.paper_iteration or dt * self.rates.horizontal > self._MOST_CORRECTED_PATH:
            return False
        change = self._settings.off_centring * courant_rates(self._estimate.flux_change).total
        return dt * change <= _MOST_CORRECTED_CHANGE

    def residual(self, chi_p: Predicted, chi_new: Estimate, duration: float, inner: int) -> Residual:
        """χ_rhs = χ_p + duration × F(χ_p^{n+1}) - χ_p^{n+1}.

        The first inner iteration uses up the residuals of ρ and θ, so in later ones they count as zero. As the paper
        prints it, those would undo the first solve's change of ρ and θ, which is unstable.
        """
        with timers("forcing"):
            unforced = chi_p.advected.momentum.owned
            if chi_new.has_accelerated:
                unforced = self._mass.subtracted_from(unforced, chi_new.flux_change, self._linear.drag)
            if self._coriolis:
                chi_new.find_wind(1.0, self._late_wind)
                turning = self._coriolis.at_end(self._late_wind, duration)
                unforced = np.add(turning, unforced, out=turning)
            air = self._air(chi_new.theta, chi_new.exner(), chi_p.water)
            self._forces.add_forcing(unforced, air, duration, self.solver.row_scale, self.solver.velocity_rows)
            if inner > 0:
                return Residual(None, chi_p.outer, inner)
            _, *predicted = chi_p.advected
            for aim, estimate, out in zip(predicted, (chi_new.rho, chi_new.theta), self._scalar_residuals, strict=True):
                np.subtract(aim.owned, estimate.owned, out=out.owned)
                out.columns[self._mesh.columns :] = 0  # The solver adds to ghosts, and refreshes only near ones.
            return Residual(self._scalar_residuals, chi_p.outer, inner)

    def solve(self, chi_rhs: Residual) -> Increment:
        """Δχ = S⁻¹ χ_rhs."""
        with timers("solve"):
            return self.solver.solve(chi_rhs)

    def advance(self, chi_new: Estimate, u_bar: LocalArray, dt: float) -> None:
        """Make χ_p^{n+1} the model's state, and move the tracers as ρ has moved. `u_bar` is the last transport's."""
        is_unchecked = self._settings.outer == 1  # No transport has then seen how the flow has sped up.
        if is_unchecked or self._tracers.flux:
            chi_new.find_wind(self._settings.off_centring, self._late_wind)
        if is_unchecked:
            self.rates = courant_rates(self._late_wind)
            self.range.check_later(self.rates, dt)
        if self._tracers.flux:
            self._late_wind.data -= u_bar.data
        self._fluxes.data += chi_new.flux_change.data
        if self._coriolis:
            self._coriolis.advance(self._fluxes, self._linear.tau)
        if self._mesh.has_terrain:
            self._state.velocity.data[:] = self._fluxes.data
            make_velocity(self._state.velocity)
        self._state.rho.data[:] = chi_new.rho.data
        self._state.theta.data[:] = chi_new.theta.data
        if self._tracers.flux:
            rho = self._linear.reference.rho
            # The last solves changed ρ by -αΔt ∇·(ρ̄ Δv), and αΔv is how far ū has moved on since it was used.
            self._tracers.move(lambda flux: add_centred_crossings(rho, self._late_wind, dt, flux))
