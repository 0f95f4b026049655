"""The compressible Euler model: its state, and the parts that act on it."""

import contextlib
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from ..air.background import MoistBackground
from ..air.hydrostatic import Hydrostatic, warm_at_fixed_pressure
from ..air.sounding import Sounding
from ..air.water import Water
from ..dynamics.coriolis import make_coriolis
from ..dynamics.dry_euler import DryEuler
from ..dynamics.moist_euler import MoistEuler
from ..dynamics.rotation import Rotation
from ..dynamics.semi_implicit import DEFAULT_SOLVER_RTOL, Settings
from ..dynamics.sponge import Sponge
from ..dynamics.states import State
from ..mesh.mesh import Mesh
from ..physics.forcings import name_of
from ..physics.formulas import Formula, Variables
from ..physics.process import Process, checked_processes
from ..physics.rain import WarmRain
from ..runtime.ensembles import numbers_in, require_same_on_all, warn_unless_same
from ..runtime.errors import InputError, StepTooLong, require_choice, require_duration, require_not_negative
from ..runtime.functions import unrepeatable_part
from ..runtime.memory import require_memory
from ..runtime.names import require_new_name
from ..runtime.ranges import ranges
from ..runtime.timers import timers
from ..spaces.components import component_names
from ..spaces.descriptions import IN_MOIST_AIR
from ..spaces.field import Field, FieldsByName, volume_weights
from ..spaces.local import LocalArray
from ..spaces.probes import centred
from ..transport.tracers import Tracers
from .background_wind import background_wind
from .balance import balance_from_ground, balance_to_pressure
from .base import Fluid
from .derived import Derived
from .diagnostics import StateMeasures
from .faults import unphysical
from .from_snapshot import load_snapshot
from .processes import Processes
from .selection import Selection
from .user_diagnostics import UserDiagnostics

_BYTES_PER_CELL = {1: 1100, 2: 1700}  # at the peak, by the base mesh's dimension
_BYTES_PER_CELL_IN_SHELL = 2600
_MOIST_NAMES = "vapour", "cloud", "theta_e_prime", "latent_heating"  # Files give these their own meaning.


def _require_one_case(mesh: Mesh, background: Any, processes: list[Process], options: dict[str, Any]) -> None:
    """Notice ranks that give different arguments, as members of an ensemble would."""
    name = re.sub(r" at 0x\w+", "", name_of(background))
    require_same_on_all(mesh.comm, {"background": name, **options}, "the model's")
    warn_unless_same(mesh.comm, [numbers_in(each) for each in processes], "the settings of the processes")
    if callable(background):
        unrepeatable_part(mesh.comm, background, [mesh.levels], 1, "the background")


class CompressibleEuler(Fluid):
    """Air between a rigid floor and lid. Construction and every method are collective.

    It starts in hydrostatic balance with `background`: a function that gives θ in K from z in m, or a
    Saturated one, or a Sounding. It is `moist` if that has water, unless told otherwise. Its state is the
    Fields `velocity`, `rho`, `theta` and the `tracers`, which may be changed between steps. In moist air
    those include "vapour" and "cloud", ρ is the dry air's density, and θ is θ_vd.

    `viscosity` and `diffusivity`, in m²/s, multiply the Laplacians of the velocity and of θ's departure from the
    background. The process Diffusion has a true stress, and diffuses tracers too.
    `physics` lists Processes, which act in that order after each step: after diffusion, and before the forcings and
    condensation.
    A shell turns at the angular velocity `rotation`, in rad/s. A flat mesh has the parameter `coriolis`, in 1/s, and
    may have a `geostrophic_wind`: (u, v) or a function of z, and by default a Sounding's. A rotating slice has the
    Field `v`, the wind across it.
    `outer` and `inner` count the iterations of a step, and `off_centring` is the paper's α: by default
    0.5, or 0.52 over terrain, or 0.55 in a shell.
    `paper_iteration` uses the paper's own transport, which is unstable in a wind.
    `solver_rtol` is the tolerance of the linear solves, relative to the first residual of a step.
    """

    def __init__(
        self,
        mesh: Mesh,
        background: Callable[[np.ndarray], Any] | MoistBackground,
        *,
        moist: bool | None = None,
        physics: Iterable[Process] = (),
        viscosity: float = 0.0,
        diffusivity: float = 0.0,
        sponge: Sponge | None = None,
        rotation: Any = 0.0,
        coriolis: Any = 0.0,
        geostrophic_wind: Any = None,
        outer: int = 2,
        inner: int = 2,
        off_centring: float | None = None,
        solver_rtol: float = DEFAULT_SOLVER_RTOL,
        paper_iteration: bool = False,
    ) -> None:
        if off_centring is None:  # A wind that starts over terrain makes sound, which a centred step never damps.
            off_centring = 0.55 if mesh.on_sphere else 0.52 if mesh.has_terrain else 0.5
        settings = Settings.checked(outer, inner, off_centring, solver_rtol, paper_iteration)
        self._viscosity = require_not_negative("viscosity", viscosity)
        self._diffusivity = require_not_negative("diffusivity", diffusivity)
        processes = checked_processes(physics)
        if not isinstance(sponge, Sponge | None):
            raise InputError(f"sponge must be such as Sponge(bottom=20e3, rate=0.15), not {sponge!r}.")
        if not mesh.extruded:
            raise InputError("the Euler model needs layers. Use shell_mesh, or on the sphere's surface ShallowWater.")
        if mesh.on_sphere and paper_iteration:
            raise InputError("the paper's iteration is unstable at the steps of a global model. Leave it out.")
        self._rotation = Rotation(mesh, rotation, coriolis, geostrophic_wind)
        options = {"moist": moist, "viscosity": viscosity, "diffusivity": diffusivity, "sponge": sponge}
        _require_one_case(mesh, background, processes, options | self._rotation.parameters | asdict(settings))
        needed = (_BYTES_PER_CELL_IN_SHELL if mesh.on_sphere else _BYTES_PER_CELL[mesh.dimension]) * mesh.cell_count
        require_memory(mesh.comm, needed, f"a model of {mesh.cell_count:,} cells")
        super().__init__(mesh, settings)
        self.background, self._sponge = background, sponge
        require_choice("moist", moist, [None, True, False])
        if isinstance(background, Sounding):
            background = background.up_to_lid(mesh)
        is_moist = isinstance(background, MoistBackground) if moist is None else moist
        self._at_rest = at_rest = Hydrostatic(mesh, background, is_moist)
        self.rho_background, self.theta_background = at_rest.rho, at_rest.theta
        self._start_wind(background)
        self.rho, self.theta = self.rho_background.copy(), self.theta_background.copy()

        state, self._tracers = State(self.velocity, self.rho, self.theta), Tracers(self.rho)
        self.tracers = FieldsByName(self._tracers.fields)
        self.water: Water | None = None  # for the built-in processes, and not public
        it_rains = any(isinstance(process, WarmRain) for process in processes)
        if it_rains and not at_rest.water:
            raise InputError("WarmRain needs moist air, and this is dry. Use a moist background, or moist=True.")
        if at_rest.water:
            for name, water in zip(["vapour", "cloud"], at_rest.water, strict=True):
                self._tracers.add(name, 0.0, "theta", []).data[:] = water.data
            rain = self._tracers.add("rain", 0.0, "theta", []) if it_rains else None
            self.water = Water(self.rho, self.theta, self.tracers["vapour"], self.tracers["cloud"], rain)
            self._equations = MoistEuler(
                state, self._tracers, self.water, at_rest, sponge, self._coriolis, self._settings
            )
        else:
            self._equations = DryEuler(state, self._tracers, at_rest, sponge, self._coriolis, self._settings)
        self._measure_state = StateMeasures(self.velocity, self.rho, self.theta, self.theta_background)
        self._own = UserDiagnostics(mesh)
        self._derive = Derived(state, self.v, self.water, at_rest)
        self._derived = self._derive.variables()
        for name, field in state._asdict().items():
            self._named(name, field).is_held = True
        self._processes = Processes(processes)
        self._processes.start(self, self._viscosity, self._diffusivity, sponge, self._names)
        if processes or self._diffusivity or self._processes.relaxation:
            self._equations.expect_processes()

    def _start_wind(self, background: Any) -> None:
        profile, what = self._rotation.geostrophic, "the geostrophic wind"
        if isinstance(background, Sounding):
            profile, what = background.wind, "the sounding's wind"
            if not self.mesh.on_sphere:
                self._rotation.geostrophic = self._rotation.geostrophic or profile
        self._coriolis = make_coriolis(self.mesh, self._rotation)
        self.velocity = background_wind(self.mesh, profile, what, self._coriolis)
        self.v = self._coriolis.across if self._coriolis else None
        if self.v:
            self.v.name, self.v.is_held = "v", True

    def __setattr__(self, name: str, value: Any) -> None:
        """The model's parts hold on to its fields, so those only take new values."""
        if name == "v" and vars(self).get(name, True) is None:
            raise InputError("only a rotating slice has the field v. Assign the wind to the model's velocity.")
        is_held = name in ("velocity", "v", "rho", "theta", "theta_background") and vars(self).get(name)
        if not is_held or vars(self)[name] is value:
            super().__setattr__(name, value)
        elif isinstance(value, Field) and name != "theta_background":
            vars(self)[name].assign(value)
        else:
            raise InputError(
                f"the model's {name} cannot be replaced. Change it in place, with {name}.assign(...) or +=."
            )

    # What users call

    def perturb_theta(self, function: Any, *, relative: bool = False, **axes: Any) -> None:
        """Add `function` of position to θ at its nodes, in K or `relative` to θ, at fixed pressure and total water.

        It may be anything that `Field.assign` takes.
        """
        change = Field(self.mesh, "theta")
        change.assign(function, at_nodes=True, **axes)
        warm_at_fixed_pressure(self.rho, self.theta, self.theta * change if relative else change)
        if self.water:
            self.water.require_possible()
            self.water.equilibrate()

    def balance(self, surface_pressure: Any = None, *, pressure: Any = None) -> None:
        """Put each column in the model's own vertical balance, with the wind and the water as they are.

        It sets ρ from θ and the `surface_pressure`, by default the background's. Given the `pressure` everywhere
        instead, it also sets θ between floor and lid. Each is in Pa, and is anything that a Field can be assigned.
        """
        if pressure is not None and surface_pressure is not None:
            raise InputError("give either the surface_pressure or the pressure everywhere, and not both.")
        self._require_physical()
        state = self.rho, self.theta, self._derive.loaded_theta(), self._equations.lift()
        if pressure is not None:
            balance_to_pressure(*state, pressure)
        else:
            balance_from_ground(
                *state, self._at_rest.surface_pressure() if surface_pressure is None else surface_pressure
            )

    def start_from(self, snapshot: Any, *, time: float | None = None) -> None:
        """Take the state and the time of a run's snapshot: a file, a Dataset, or a folder's at `time` or last.

        From another mesh it is interpolated, with the pressure in balance.
        """
        if self._processes.relaxation:
            self._processes.relaxation.note_wind(self)
        self.time, is_moved = load_snapshot(snapshot, time, self.state, self._at_rest)
        if self.water and is_moved:
            self.water.equilibrate()
        for array in self.memory.values():
            array.data.fill(0.0)

    def variable(self, name: str) -> Field:
        """A new Field of a variable, such as "pressure", as it is now. "u" and "v" are cell means."""
        selection = Selection(self.variables, [name])
        (field,) = selection.fields().values()
        if name in component_names(self.mesh) and len(name) == 1:
            vertical, _, columns = centred(field)[name]
            result = Field(self.mesh, "rho" if vertical == "z" else "theta")
            result.columns[:] = columns
        else:
            result = field.copy()
            result.description = field.description
        return self._named(name, result)

    def add_tracer(self, name: str, function: Any, space: str = "rho") -> Field:
        """A new mixing ratio in `space`, from `function` at its nodes. It keeps its mass and its range."""
        return self._tracers.add(name, function, space, self._names())

    def evaluate(self, function: Any, space: str = "rho") -> Field:
        """A new Field of `function` at the nodes of `space`. Its arguments are named as for `add_forcing`."""
        return self.formula(function, space, "the function")(self.time)

    def add_forcing(self, name: str, function: Any) -> None:
        """Add `function` to the rate of change of the field `name`, as a forward Euler step after the model's.

        Its arguments may be named x, y, z, t, or after a variable: u, v, w, rho, theta, theta_prime or a tracer.
        """
        require_choice(
            "the forced field", name, ["velocity", *(["v"] if self.v else []), "rho", "theta", *self.tracers]
        )
        formula = self.formula(function, self.state[name].space.name, f"the forcing of {name}")
        self._equations.expect_processes()
        with self.velocity.as_assigned():
            self._processes.forcings.add(name, self.state[name], formula, self.time)

    def add_diagnostic(self, name: str, function: Callable[[], Any]) -> None:
        """Record `function()`: a number in the time series and the summary, or a scalar Field in the snapshots."""
        require_new_name(name, self._names())
        self._own.add(name, function)

    @contextlib.contextmanager
    def _undone_if_stirred(self, dt: float) -> Iterator[None]:
        if not (self._processes.labels or self._processes.forcings.labels):
            yield
            return
        arrays = [field.data for field in (*self.state.values(), *self.memory.values())]
        values, totals, time = [array.copy() for array in arrays], self.totals, self.time
        yield
        try:
            self._equations.check_processes(dt)
        except StepTooLong:
            for array, before in zip(arrays, values, strict=True):
                array[:] = before
            self.restore_totals(totals)
            self.time = time
            raise

    def _checked_step(self, dt: float) -> float:
        dt = require_duration("dt", dt)
        for started in self._processes.all:
            started.process.check(self, dt)
        return dt

    def _step_physics(self, dt: float) -> None:
        self._warnings.of_slow_growth(dt, dt * self._equations.rates.horizontal)
        try:
            with timers("physics"), self._equations.processes_acting():
                for started in self._processes.physics:
                    started.apply(dt)
        except InputError:  # A formula is not to blame for a state that has blown up.
            self._require_physical()
            raise
        for started in self._processes.adjustments:
            started.apply(dt)
        self._require_physical()

    def diagnostics(self) -> dict[str, float]:
        """Mass, energy, extrema, the latest step's Courant number and solver iterations, totals, and the user's own."""
        measured = self._measure_state() | self._tracers.diagnostics()
        if self.v:
            v = self.v.owned_columns
            energy = float((volume_weights(self.mesh, "rho") * self.rho.owned_columns * v**2).sum()) / 2
            measured["energy"] += self.comm.allreduce(energy)
            measured |= ranges(self.comm, {"v": v})
        if self.mesh.on_sphere:
            measured |= ranges(self.comm, {"surface_pressure": self._derive.surface_pressure()})
        if self.water:
            measured["water"] = sum(measured.pop(f"{name}_mass") for name in self.water.species)
            theta_e_prime, energy = self.water.measure()
            measured["energy"] += self.comm.allreduce(energy)
            measured |= ranges(self.comm, {"theta_e_prime": theta_e_prime.owned})
        return measured | self._latest_step | self.totals | self._own.measure()

    @property
    def _variables(self) -> Variables:
        """The state, and what follows from it."""
        variables: Variables = {name: (lambda field=field: field) for name, field in self.state.items()}  # type: ignore[misc]
        variables["theta_prime"] = lambda: self._named("theta_prime", self.theta - self.theta_background)
        if water := self.water:
            variables["theta_e_prime"] = lambda: water.measure().theta_e_prime
        return variables

    def formula(self, function: Any, space: str, what: str) -> Formula:
        """Of this model's variables. `what` names it in messages. Not public."""
        return Formula(self.mesh, self._variables, self._derived, function, space, what)

    def _fault(self) -> str | None:
        return unphysical(self.comm, self.state, self.water.species if self.water else ())

    def _named(self, name: str, field: Field) -> Field:
        field.name = name
        if self.water and name in IN_MOIST_AIR:
            field.description = IN_MOIST_AIR[name]
        return field

    def _names(self) -> list[str]:
        """Those that the model's files hold already."""
        return [*self._variables, *self.diagnostics(), *self._own.fields, *_MOIST_NAMES]

    # What a Simulation calls: see simulation/model.py

    @property
    def state(self) -> dict[str, Field]:
        state = {"velocity": self.velocity, "rho": self.rho, "theta": self.theta, **self._tracers.fields}
        if self.v:
            state["v"] = self.v
        return state | self._processes.fields

    @property
    def memory(self) -> dict[str, LocalArray]:
        jump = self._equations.pressure_jump
        return {"pressure.jump": jump} if jump else {}

    @property
    def totals(self) -> dict[str, float]:
        return self._processes.totals

    def restore_totals(self, totals: dict[str, float]) -> None:
        for started in self._processes.all:
            started.restore(totals)

    @property
    def parameters(self) -> dict[str, Any]:
        options = {
            "moist": bool(self.water),
            "tracers": {name: field.space.name for name, field in self.tracers.items()},
            "viscosity": self._viscosity,
            "diffusivity": self._diffusivity,
            "sponge": self._sponge and repr(self._sponge),
            **self._rotation.parameters,
            "physics": self._processes.labels,
            "forcings": self._processes.forcings.labels,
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
        """The background, the assigned velocity, and the first value of each formula, which its name leaves open."""
        with self.velocity.as_assigned():
            velocity = self.velocity.copy()
        givens = {
            "velocity": velocity,
            "theta.background": self.theta_background,
            **self._processes.forcings.first_values,
        }
        givens |= self._coriolis.givens if self._coriolis else {}
        for started in self._processes.all:
            for name, (function, space) in started.process._formulas().items():
                if callable(function):
                    givens[f"{name}.formula"] = self.formula(function, space, f"the {name}")(self.time)
        return givens

    @property
    def variables(self) -> Variables:
        """A user's own may have the name of a derived one, and then take its place."""
        return self._derived | self._variables | self._own.fields

    @property
    def usual_output(self) -> list[str]:
        return [*self._variables, *(["surface_pressure"] if self.mesh.on_sphere else []), *self._own.fields]

    def expect_changes(self) -> None:
        self._equations.expect_processes()

    def __repr__(self) -> str:
        settings, parameters = self._settings, self.parameters
        kind = " as in the paper" if settings.paper_iteration else ""
        shown = "background", *self._rotation.parameters, "tracers", "viscosity", "diffusivity", "sponge", "physics"
        options = [f"{name} = {parameters[name]}" for name in (*shown, "forcings") if name in parameters]
        return (
            f"compressible Euler model on a {self.mesh}\n{'; '.join(options)}\n"
            f"{settings.outer} outer × {settings.inner} inner iterations{kind}; α = {settings.off_centring:g}; "
            f"solver_rtol = {settings.solver_rtol:g}"
        )
