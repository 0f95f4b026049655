"""The compressible Euler model: its state, and the parts that act on it."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict
from fractions import Fraction
from types import MappingProxyType
from typing import Any

import numpy as np

from ..air.background import MoistBackground
from ..air.hydrostatic import Hydrostatic
from ..air.sounding import Sounding
from ..air.water import Moisture
from ..dynamics.advection import State
from ..dynamics.semi_implicit import DEFAULT_SOLVER_RTOL, SemiImplicit, Settings
from ..dynamics.sponge import Sponge
from ..dynamics.step_range import MOST_HORIZONTAL_COURANT, PAPERS_HORIZONTAL_COURANT
from ..mesh.geometry import gauss_rule
from ..mesh.mesh import Mesh
from ..physics.diffusion import Diffusion
from ..physics.forcings import Diagnostics, Forcings, name_of
from ..physics.formulas import Formula, Variables
from ..runtime.console import warn
from ..runtime.errors import InputError, RunError, StepTooLong, require_choice, require_not_negative, require_positive
from ..runtime.memory import require_memory
from ..runtime.names import require_new_name
from ..runtime.ranges import greatest, ranges
from ..runtime.timers import timers
from ..spaces.field import Field
from ..spaces.local import LocalArray
from ..spaces.walls import ConfinedVelocity
from ..transport.tracers import Tracers
from .diagnostics import StateMeasures

_BYTES_PER_CELL = {1: 1000, 2: 1500}  # at the peak, by the base mesh's dimension
_MOST_PARTS = 1000  # of a step that is too long; beyond it the flow has probably blown up


def _background_wind(mesh: Mesh, sounding: Any) -> ConfinedVelocity:
    """Only a Sounding has one, and of that a slice takes u alone."""
    wind = ConfinedVelocity(mesh)
    if isinstance(sounding, Sounding):
        wind.assign(lambda *x: (*sounding.wind(x[-1])[: mesh.dimension], 0), at_nodes=True)
        if mesh.comm.allreduce(int(wind.assigned_on_walls.any())):
            raise InputError(
                "the sounding's wind blows through a side wall. Use a periodic mesh, or make that wind zero."
            )
    return wind


class CompressibleEuler:
    """Air between a rigid floor and lid. Construction and every method are collective.

    It starts in hydrostatic balance with `background`: a function that gives θ in K from z in m, or a
    Saturated one, or a Sounding. It is `moist` if that has water, unless told otherwise. Its state is the
    Fields `velocity`, `rho`, `theta` and the `tracers`, which may be changed between steps. In moist air
    those include "vapour" and "cloud", ρ is the dry air's density, and θ is θ_vd.

    `viscosity` acts on the velocity, and `diffusivity` on θ's departure from the background; both are in m²/s,
    and act along the layers and up the columns. Tracers are not diffused.
    `outer` and `inner` count the iterations of a step, and `off_centring` is the paper's α: by default
    0.5, or 0.52 over terrain. `paper_iteration` takes the step exactly as in the paper, which is unstable in a wind.
    Each linear solve stops at `solver_rtol` times the step's first residual, and is left out if it would do little.
    """

    def __init__(
        self,
        mesh: Mesh,
        background: Callable[[np.ndarray], Any] | MoistBackground,
        *,
        moist: bool | None = None,
        viscosity: float = 0.0,
        diffusivity: float = 0.0,
        sponge: Sponge | None = None,
        outer: int = 2,
        inner: int = 2,
        off_centring: float | None = None,
        solver_rtol: float = DEFAULT_SOLVER_RTOL,
        paper_iteration: bool = False,
    ) -> None:
        if off_centring is None:  # A wind that starts over terrain makes sound, which a centred step never damps.
            off_centring = 0.52 if mesh.has_terrain else 0.5
        self._settings = Settings(outer, inner, off_centring, solver_rtol, paper_iteration)
        self._viscosity = require_not_negative("viscosity", viscosity)
        self._diffusivity = require_not_negative("diffusivity", diffusivity)
        if not isinstance(sponge, Sponge | None):
            raise InputError(f"sponge must be such as Sponge(bottom=20e3, rate=0.15), not {sponge!r}.")
        if mesh.on_sphere:
            raise InputError("the Euler model needs a flat mesh, such as slice_mesh or box_mesh, not a sphere.")
        needed = _BYTES_PER_CELL[mesh.dimension] * mesh.cell_count
        require_memory(mesh.comm, needed, f"a model of {mesh.cell_count:,} cells")
        self.mesh, self.background, self._sponge = mesh, background, sponge
        require_choice("moist", moist, [None, True, False])
        if isinstance(background, Sounding):
            background.require_reaches(mesh.levels[-1])
        at_rest = Hydrostatic(mesh, background, isinstance(background, MoistBackground) if moist is None else moist)
        self.rho_background, self.theta_background = at_rest.rho, at_rest.theta
        self.velocity = _background_wind(mesh, background)
        self.rho, self.theta = self.rho_background.copy(), self.theta_background.copy()
        self.comm, self.cell_count = mesh.comm, mesh.cell_count
        self.time = 0.0  # s
        self.courant = 0.0  # of the latest step's advecting wind
        self._iterations = 0  # of the solver S, in the latest step
        self._cfl: float | None = None
        self._warnings: dict[str, str] = {}

        self._tracers, self._moisture, self._has_stepped = Tracers(self.rho), None, False
        self.tracers = MappingProxyType(self._tracers.fields)
        if at_rest.water:
            for name, water in zip(["vapour", "cloud"], at_rest.water, strict=True):
                self._tracers.add(name, 0.0, "theta", []).data[:] = water.data
            self._moisture = Moisture(self.rho, self.theta, self._tracers)
        state = State(self.velocity, self.rho, self.theta)
        self._dynamics = SemiImplicit(state, self._tracers, self._moisture, at_rest, sponge, self._settings)
        self._diffusion = Diffusion(mesh) if viscosity or diffusivity else None
        self._forcings, self._own = Forcings(), Diagnostics(mesh)
        self._measure_state = StateMeasures(self.velocity, self.rho, self.theta, self.theta_background)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("velocity", "rho", "theta", "theta_background") and name in vars(self):
            raise InputError(f"the model's {name} cannot be replaced. Change it in place, with {name}.assign(...).")
        super().__setattr__(name, value)

    @property
    def state(self) -> dict[str, Field]:
        """The fields on which the next step depends."""
        state = {"velocity": self.velocity, "rho": self.rho, "theta": self.theta, **self.tracers}
        return state | ({"latent_heating": self._moisture.heating} if self._moisture else {})

    @property
    def _variables(self) -> Variables:
        """The state, and what follows from it."""
        variables: Variables = {name: (lambda name=name: self.state[name]) for name in self.state}  # type: ignore[misc]
        variables["theta_prime"] = lambda: self.theta - self.theta_background
        if moisture := self._moisture:
            variables["theta_e_prime"] = lambda: moisture.measure()[0]
        return variables

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings.values())

    def _warn(self, subject: str, text: str) -> None:
        """Once for each `subject`."""
        if subject not in self._warnings:
            self._warnings[subject] = text
            if self.comm.rank == 0:
                warn(text)

    def longest_step(self, cfl: float) -> float:
        if cfl > MOST_HORIZONTAL_COURANT:
            raise InputError(f"--cfl is {cfl:g}, and the model is sound up to {MOST_HORIZONTAL_COURANT:g}. Lower it.")
        return self._dynamics.longest_step(cfl)

    @contextlib.contextmanager
    def within(self, cfl: float) -> Iterator[None]:
        self._cfl = cfl
        try:
            yield
        finally:
            self._cfl = None

    def require_end(self, stop_time: float) -> None:
        """Any end will do."""

    @property
    def parameters(self) -> dict[str, Any]:
        """What defines this model, apart from its state."""
        options = {
            "moist": bool(self._moisture),
            "tracers": {name: field.space.name for name, field in self.tracers.items()},
            "viscosity": self._viscosity,
            "diffusivity": self._diffusivity,
            "sponge": self._sponge and repr(self._sponge),
            "forcings": self._forcings.labels,
            "diagnostics": [*self._own.numbers, *self._own.fields],
        }
        return {
            "model": "compressible Euler",
            **self.mesh.parameters,
            "background": name_of(self.background),
            **{name: value for name, value in options.items() if value},
            **{name: value for name, value in asdict(self._settings).items() if value},
        }

    def givens(self) -> dict[str, LocalArray]:
        """The background, the assigned velocity, and the first value of each forcing, which its name leaves open."""
        with self.velocity.as_assigned():
            velocity = self.velocity.copy()
        return {"velocity": velocity, "theta.background": self.theta_background, **self._forcings.first_values}

    def output_fields(self) -> dict[str, Field]:
        """The fields of a snapshot."""
        return {name: make() for name, make in (self._variables | self._own.fields).items()}

    def perturb_theta(self, function: Any, *, relative: bool = False) -> None:
        """Add `function` of position to θ at its nodes, in K or `relative` to θ, at fixed pressure and total water."""
        before = self.theta.owned_columns
        change = Field(self.mesh, "theta", function, at_nodes=True).owned.reshape(before.shape)
        after = before + (before * change if relative else change)
        if self.mesh.comm.allreduce(int(after.min() <= 0)):
            raise InputError("the perturbation takes θ to 0 K or below. Give the departure from the background.")
        ratio = 0.0  # the cell mean of θ before over θ after
        for (zeta,), weight in zip(*gauss_rule(3), strict=True):
            old, new = (theta[:, :-1] + zeta * np.diff(theta) for theta in (before, after))
            ratio += weight * (old / new - 1)
        self.rho.owned *= 1 + np.ravel(ratio)
        before[:] = after
        if self._moisture:
            self._moisture.require_possible()
            self._moisture.equilibrate()

    def add_tracer(self, name: str, function: Any, space: str = "rho") -> Field:
        """A new mixing ratio in `space`, from `function` at its nodes. It keeps its mass and its range."""
        return self._tracers.add(name, function, space, self._names())

    def _names(self) -> list[str]:
        moist = "vapour", "cloud", "theta_e_prime", "latent_heating"  # Files give these their own meaning.
        return [*self._variables, *self.diagnostics(), *self._own.fields, *moist]

    def evaluate(self, function: Any, space: str = "rho") -> Field:
        """A new Field of `function` at the nodes of `space`. Its arguments are named as for `add_forcing`."""
        return Formula(self.mesh, self._variables, function, space, "the function")(self.time)

    def add_forcing(self, name: str, function: Any) -> None:
        """Add `function` to the rate of change of the field `name`, as a forward Euler step after the model's.

        Its arguments may be named x, y, z, t, or after a variable: u, v, w, rho, theta, theta_prime or a tracer.
        """
        require_choice("the forced field", name, ["velocity", "rho", "theta", *self.tracers])
        formula = Formula(self.mesh, self._variables, function, self.state[name].space.name, f"the forcing of {name}")
        with self.velocity.as_assigned():
            self._forcings.add(name, self.state[name], formula, self.time)

    def add_diagnostic(self, name: str, function: Callable[[], Any]) -> None:
        """Record `function()`: a number in the time series and the summary, or a scalar Field in the snapshots."""
        require_new_name(name, self._names())
        self._own.add(name, function)

    def _require_possible(self, dt: float) -> float:
        dt = require_positive("dt", dt)
        if self._diffusion:
            self._diffusion.subcycles(dt * max(self._viscosity, self._diffusivity))
        if self._moisture and not self._has_stepped:
            self._moisture.require_possible()
        return dt

    def prepare(self, dt: float) -> None:
        """Set up the solver for steps of `dt` seconds. `step` does so whenever `dt` changes."""
        self._dynamics.prepare(self._require_possible(dt))

    def step(self, dt: float) -> None:
        """Advance the state by `dt` seconds. Raises RunError if a solver fails or a field turns unphysical.

        A step that is too long for the flow is taken in equal parts, with a warning.
        """
        dt, start = self._require_possible(dt), self.time
        left, parts, self._iterations = Fraction(dt), 1, 0
        courants = []
        while parts:
            try:
                courants.append(self._advance(float(left / parts)))
            except StepTooLong as refusal:
                if self._cfl:
                    raise
                parts = self._split(dt, left, refusal)
            else:
                left, parts = left - left / parts, parts - 1
                self.time, self.courant = start + float(Fraction(dt) - left), max(courants)

    def _split(self, dt: float, left: Fraction, refusal: StepTooLong) -> int:
        """Into how many parts to cut what is `left` of a step."""
        if not dt < _MOST_PARTS * refusal.longest:
            raise RunError(self._unphysical() or f"the flow needs steps of {refusal.longest:.3g} s, as {refusal}")
        self._warn(
            "long step",
            f"at t = {self.time:g} s, a step of {dt:g} s is outside the stable range, as {refusal}. Such steps are "
            f"taken in parts. To avoid that, use --cfl, or a --dt below {refusal.longest:.3g} s.",
        )
        return math.ceil(left / refusal.longest)

    def _advance(self, dt: float) -> float:
        """One step of the dynamics and of all that follows it. Returns its Courant number."""
        try:
            rates = self._dynamics.step(dt, self._cfl)
        except RunError as error:
            raise RunError(self._unphysical() or f"{error}, for velocity and rho") from None
        self._iterations += self._dynamics.iterations
        if self._settings.paper_iteration and dt * rates.horizontal > PAPERS_HORIZONTAL_COURANT:
            self._warn(
                "paper",
                f"at t = {self.time:g} s, the horizontal Courant number is {dt * rates.horizontal:.3g}. Above "
                f"{PAPERS_HORIZONTAL_COURANT:g}, the paper's iteration lets sound grow in a steady wind. Leave out "
                "--paper-iteration, or use a smaller --dt.",
            )
        with timers("forcing"):
            self._diffuse_and_force(dt)
        if self._moisture:
            with timers("condensation"):
                self._moisture.condense(dt)
        self._has_stepped = True
        if fault := self._unphysical():
            raise RunError(fault)
        return dt * rates.total

    def _diffuse_and_force(self, dt: float) -> None:
        if self._diffusion:
            self._diffusion.diffuse_velocity(self.velocity, self._viscosity * dt)
            self._diffusion.diffuse_scalar(self.theta, self._diffusivity * dt, self.theta_background.columns)
        if self._forcings.labels and not self._unphysical():  # or else a forcing would get the blame
            self._forcings.apply(self.time, dt)
        if self._diffusion or self._forcings.labels:
            self.velocity.confine()

    def diagnostics(self) -> dict[str, float]:
        """Mass, energy, extrema, the Courant number and solver iterations of the latest step, and the user's own."""
        measured = self._measure_state()
        measured |= self._tracers.diagnostics()
        if self._moisture:
            measured["water"] = measured.pop("vapour_mass") + measured.pop("cloud_mass")
            theta_e_prime, energy = self._moisture.measure()
            measured["energy"] += self.comm.allreduce(energy)
            measured |= ranges(self.comm, {"theta_e_prime": theta_e_prime.owned})
        return {
            **measured,
            "courant": self.courant,
            "solver_iterations": self._iterations,
            **self._own.measure(),
        }

    def _unphysical(self) -> str:
        """What is wrong with the state, if anything."""
        faults = []
        for name, field in self.state.items():
            least = float(field.owned.min())
            if not math.isfinite(least + float(field.owned.max())):
                faults.append(f"{name} is not finite")
            elif least <= 0 and name in ("rho", "theta"):
                faults.append(f"{name} is not positive")
            elif least < 0 and name in ("vapour", "cloud"):
                faults.append(f"{name} is negative, as a forcing took more than there was")
        if not greatest(self.comm, len(faults)):
            return ""
        return " and ".join(sorted(set(self.mesh.comm.allreduce(faults))))

    def __repr__(self) -> str:
        settings, parameters = self._settings, self.parameters
        kind = " as in the paper" if settings.paper_iteration else ""
        shown = "background", "tracers", "viscosity", "diffusivity", "sponge", "forcings"
        return (
            f"compressible Euler model on a {self.mesh}\n"
            f"{'; '.join(f'{name} {parameters[name]}' for name in shown if name in parameters)}\n"
            f"{settings.outer} outer × {settings.inner} inner iterations{kind}; α = {settings.off_centring:g}; "
            f"solver_rtol = {settings.solver_rtol:g}"
        )
