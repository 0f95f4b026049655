"""Transport of one field by a given wind."""

import math
from fractions import Fraction
from types import MappingProxyType
from typing import Any

from ..runtime.errors import InputError, require_choice, require_count, require_duration, require_positive
from ..runtime.memory import require_memory
from ..runtime.rounding import apart, unrounded, unwrapped
from ..runtime.timers import timers
from ..spaces.arithmetic import require_same_mesh
from ..spaces.field import Field
from ..spaces.local import LocalArray, refresh
from ..spaces.projection import Projection
from .courant import stable_courant
from .limiter import bounded_courant
from .scheme import RecoveredScheme, Transported
from .staged import StagedScheme
from .surface import SurfaceScheme
from .tracers import Tracers
from .wind import Wind

_MOST_SUBCYCLES = 100_000


class Transport:
    """Moves `field` with `wind`, by the recovered-space scheme; a "dg1" field by plain upwind DG1.

    form: "advective" or "conservative".
    projection: "A" or "B", for the paper's P_A and P_B. The default is "B" with a limiter, else "A".
    wall_recovery: whether to keep second order at walls.
    limiter: False, True, or "paper" for the paper's form, which changes a field even with no flow.
    subcycles: the number of equal parts in which to take a step, or "auto" for as many as it needs.
    courant_limit: replaces the scheme's own limit on the Courant number of a subcycle.

    `time` is the field's time in s, and `courant` the Courant number of the latest subcycle.
    Construction and `step` are collective.
    """

    def __init__(
        self,
        field: Field,
        wind: Wind,
        *,
        form: str = "advective",
        projection: str | None = None,
        wall_recovery: bool = True,
        limiter: bool | str = False,
        subcycles: int | str = 1,
        courant_limit: float | None = None,
    ) -> None:
        if not isinstance(field, Field) or not isinstance(wind, Wind):
            raise InputError("Transport needs a Field and a Wind. Make them with Field(...) and Wind(...).")
        require_same_mesh(field, wind)
        projection = projection or ("B" if limiter else "A")
        require_choice("form", form, ["advective", "conservative"])
        require_choice("projection", projection, ["A", "B"])
        require_choice("wall_recovery", wall_recovery, [True, False])
        require_choice("limiter", limiter or False, [False, True, "paper"])
        space = field.space.name
        if space == "ground":
            raise InputError("what lies on the ground cannot be transported. Use the space 'rho' or 'theta'.")
        if limiter and space == "velocity":
            raise InputError("the limiter is for scalars, not for a velocity. Leave it off.")
        if limiter and space == "theta" and projection == "A":
            raise InputError("P_A makes new extrema in θ's space. With a limiter, use projection='B'.")
        if subcycles != "auto":
            subcycles = require_count("subcycles, unless it is 'auto',", subcycles)
        if courant_limit is None:
            courant_limit = bounded_courant(field.mesh) if limiter else stable_courant(field.mesh, space, projection)
        elif courant_limit != math.inf:
            courant_limit = require_positive("courant_limit", courant_limit)

        bytes_per_cell = 100  # the field, its wind and its projection
        if limiter:
            bytes_per_cell += 48 * field.mesh.corners  # three DG1 arrays
        self.bytes = field.mesh.cell_count * bytes_per_cell * field.space.components
        require_memory(field.mesh.comm, self.bytes, f"the transport of a {field}")
        self.field = field
        self.wind = wind
        self.courant_limit = courant_limit
        self.courant = 0.0
        self.parameters: dict[str, Any] = {
            "space": space,
            "form": form,
            "projection": projection,
            "wall_recovery": bool(wall_recovery),
            "limiter": limiter or False,
            "subcycles": subcycles,
        }
        self._parts = 1 if subcycles == "auto" else int(subcycles)
        member = Transported(field, form, bool(wall_recovery))
        self._scheme: StagedScheme | SurfaceScheme | RecoveredScheme
        if limiter or space == "dg1":
            self._scheme = StagedScheme(member, limiter)
        else:
            self._scheme = SurfaceScheme(member) if SurfaceScheme.suits(field) else RecoveredScheme([member])
        self._result = LocalArray(field.mesh, space)
        self._projection = Projection(field.space, projection, self._result.data)
        self._tracers = Tracers(field)
        self.tracers = MappingProxyType(self._tracers.fields)
        self._time = Fraction(0)  # Exact, so that many small steps do not drift.

    @property
    def time(self) -> float:
        return float(self._time)

    @time.setter
    def time(self, seconds: float | Fraction) -> None:
        self._time = Fraction(str(seconds if isinstance(seconds, Fraction) else unrounded(float(unwrapped(seconds)))))

    def add_tracer(self, name: str, function: Any, space: str = "rho") -> Field:
        """A new mixing ratio in `space`, which the field carries as its density. It keeps its mass and its range.

        It starts from the values of `function` at its nodes.
        """
        if self.field.space.name != "rho" or self.parameters["form"] != "conservative" or not self.field.min() > 0:
            raise InputError(
                "a tracer needs a density to carry it: a positive field in the space 'rho', "
                "transported with form='conservative'."
            )
        tracer = self._tracers.add(name, function, space, taken=[])
        self.parameters["tracers"] = {name: field.space.name for name, field in self.tracers.items()}
        return tracer

    def diagnostics(self) -> dict[str, float]:
        """NAME_min, NAME_max and NAME_mass of each tracer."""
        return self._tracers.diagnostics()

    def step(self, dt: float) -> None:
        """Advance the field by `dt` seconds, with the wind at the middle of each subcycle."""
        self._subcycle(Fraction(str(require_duration("dt", dt))), self._parts)

    def check(self, dt: float) -> None:
        """Raise the InputError, if any, with which `step(dt)` would begin."""
        self._parts_needed(Fraction(str(require_duration("dt", dt))) / self._parts)

    def _subcycle(self, interval: Fraction, parts: int) -> None:
        """Advance by `interval` in so many equal `parts`, and split further any for which the wind is too fast."""
        dt = interval / parts
        for _ in range(parts):
            fluxes, courant, needed = self._parts_needed(dt)
            if needed > 1:
                self._subcycle(dt, needed)
                continue
            with timers("transport"):
                self._advance(fluxes, float(dt))
            self._time += dt
            self.courant = courant

    def _parts_needed(self, dt: Fraction) -> tuple[LocalArray, float, int]:
        """The wind and Courant number of a subcycle of `dt`, and into how many it must be split."""
        with timers("wind"):
            fluxes, rate = self.wind.at(float(self._time + dt / 2))
        courant = rate * float(dt)
        needed = math.ceil(min(courant / self.courant_limit * (1 - 1e-14), 1e18))
        if needed > (_MOST_SUBCYCLES if self.parameters["subcycles"] == "auto" else 1):
            quality = "bounded" if self.parameters["limiter"] else "stable"
            shown, limit = apart(courant, self.courant_limit, 4)
            raise InputError(
                f"the Courant number is {shown} at t = {self.time:g} s, and this scheme is {quality} only up "
                f"to {limit}. Use a dt below {self._parts * self.courant_limit / rate:.3g} s"
                + (", or subcycles='auto'." if needed <= _MOST_SUBCYCLES else ".")
            )
        return fluxes, courant, needed

    def _advance(self, fluxes: LocalArray, dt: float) -> None:
        """q ← P A J q."""
        field = self.field
        self._tracers.begin()
        if self._tracers.flux:
            self._tracers.flux.clear()
        refresh(field)
        if isinstance(self._scheme, StagedScheme):  # A limiter may spoil P J = 1, so this gives the field whole.
            self._projection.apply(self._scheme.advect(fluxes, dt, self._tracers.flux))
            field.owned[:] = self._result.owned
        elif isinstance(self._scheme, SurfaceScheme):
            self._scheme.advect(fluxes, dt, self._tracers.flux, self._result)
            field.owned += self._result.owned
        else:
            self._projection.begin()
            self._scheme.advect(fluxes, dt, {field: self._projection.targets}, self._tracers.flux)
            self._projection.finish()
            field.owned += self._result.owned
        self._tracers.move()

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value}" for name, value in self.parameters.items())
        return f"transport ({options}) at t = {self.time:g} s, by a {self.wind}"
