"""Several transported fields as one model, which a Simulation can run and checkpoint."""

import contextlib
import math
from fractions import Fraction
from typing import Any

from ..physics.formulas import Variables
from ..runtime.errors import InputError, RunError, require_duration
from ..runtime.memory import require_memory
from ..runtime.names import require_new_name
from ..runtime.ranges import ranges
from ..spaces.arithmetic import require_same_mesh
from ..spaces.field import Field
from ..spaces.gathering import as_dataset
from ..spaces.local import LocalArray
from ..transport.transport import Transport
from .base import StateOnly
from .selection import Selection


class TransportSuite(StateOnly):
    """Named Transports that advance together, on one mesh or on several. Every method is collective.

    With `snapshots`, a Simulation writes the fields, which must then be scalars on one mesh.
    """

    def __init__(self, *, snapshots: bool = False) -> None:
        self._snapshots = snapshots
        self.transports: dict[str, Transport] = {}
        self.warnings: list[str] = []  # A member refuses a step that is too long for it.
        self._own_dt: dict[str, float] = {}
        self._time = 0.0

    def add(self, name: str, transport: Transport, *, dt: float | None = None) -> None:
        """Add `transport`. With `dt` it takes steps of that length, whenever the suite's time allows one."""
        require_new_name(name, [*self.state, *transport.tracers])
        if self._snapshots:
            for field in self.state.values():
                require_same_mesh(field, transport.field)
            if transport.field.space.name not in ("rho", "theta"):
                raise InputError(f"a suite's snapshots hold only the spaces 'rho' and 'theta', and {name} has neither.")
        self.transports[name] = transport
        total = sum(member.bytes for member in self.transports.values())
        require_memory(self.comm, total, f"the transport of {len(self.transports)} fields")
        if dt is not None:
            self._own_dt[name] = require_duration("dt", dt)

    @property
    def comm(self) -> Any:
        if not self.transports:
            raise InputError("the suite is empty. Add a Transport to it first.")
        return next(iter(self.transports.values())).field.mesh.comm

    @property
    def state(self) -> dict[str, Field]:
        fields = {name: transport.field for name, transport in self.transports.items()}
        for transport in self.transports.values():
            for name, tracer in transport.tracers.items():
                require_new_name(name, fields)
                fields[name] = tracer
        return fields

    @property
    def cell_count(self) -> int:
        return sum({field.mesh: field.mesh.cell_count for field in self.state.values()}.values())

    @property
    def courant(self) -> float:
        return max(transport.courant for transport in self.transports.values())

    @property
    def parameters(self) -> dict[str, Any]:
        members = {
            name: {**transport.field.mesh.parameters, **transport.parameters, "dt": self._own_dt.get(name)}
            for name, transport in self.transports.items()
        }
        return {"model": "transport", "fields": members}

    @property
    def time(self) -> float:
        return self._time

    @time.setter
    def time(self, seconds: float) -> None:
        self._time = seconds
        for name, transport in self.transports.items():
            dt = self._own_dt.get(name)
            transport.time = seconds if dt is None else self._steps_in(seconds, dt) * Fraction(str(dt))

    @staticmethod
    def _steps_in(seconds: float, dt: float) -> int:
        return math.floor(seconds / dt + 1e-6)

    def longest_step(self, cfl: float) -> float:
        winds = (transport.wind.at(transport.time) for transport in self.transports.values())
        rate = max(rate for _, rate in winds)
        return cfl / rate if rate else math.inf

    def within(self, cfl: float) -> contextlib.AbstractContextManager[None]:
        """A given wind holds no surprise."""
        return contextlib.nullcontext()

    def givens(self) -> dict[str, LocalArray]:
        """The winds at t = 0."""
        winds = {name: transport.wind.at(0.0) for name, transport in self.transports.items()}
        return {f"{name}.wind": fluxes for name, (fluxes, _) in winds.items()}

    def require_end(self, stop_time: float) -> None:
        """Refuse an end that a member with a step of its own would miss."""
        for name, dt in self._own_dt.items():
            if stop_time / dt - self._steps_in(stop_time, dt) > 1e-6:
                raise InputError(
                    f"{name} takes steps of {dt:.15g} s, which miss the end at {stop_time:.15g} s. Change one."
                )

    def prepare(self, dt: float) -> None:
        """Refuse a `dt` that is too long for a member's next step."""
        for name, transport in self.transports.items():
            transport.check(self._own_dt.get(name, dt))

    def step(self, dt: float) -> None:
        """Advance the suite's time by `dt` seconds."""
        dt = require_duration("dt", dt)
        self._time += dt
        for name, transport in self.transports.items():
            if own := self._own_dt.get(name):
                for _ in range(self._steps_in(self._time - transport.time, own)):
                    transport.step(own)
            else:
                transport.step(dt)
        faulty = [name for name, field in self.state.items() if not math.isfinite(field.owned.sum())]
        if self.comm.allreduce(len(faulty)):
            raise RunError(f"{self.comm.allreduce(faulty)[0]} is not finite")

    def diagnostics(self) -> dict[str, float]:
        """The Courant number, the range of each scalar, and the mass of each tracer."""
        scalars = {name: field.owned for name, field in self.state.items() if field.space.name != "velocity"}
        measures = {"courant": self.courant, **ranges(self.comm, scalars)}
        for transport in self.transports.values():
            measures |= transport.diagnostics()
        return measures

    @property
    def variables(self) -> Variables:
        """Its scalars in ρ's or θ's space."""
        scalars = {name: field for name, field in self.state.items() if field.space.name in ("rho", "theta")}
        return {name: field.copy for name, field in scalars.items()}

    @property
    def usual_output(self) -> list[str]:
        return list(self.state) if self._snapshots else []

    def to_xarray(self, variables: Any = None) -> Any:
        """On every rank, the Dataset of a snapshot now, with all scalars or those `variables`."""
        selection = Selection(self.variables, list(self.variables) if variables is None else variables)
        return as_dataset(self.comm, selection.snapshot(float(self.time)))

    def being_changed(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def __repr__(self) -> str:
        meshes = dict.fromkeys(field.mesh for field in self.state.values())
        return "\n".join([f"transport of {len(self.transports)} field(s)", *(f"on a {mesh}" for mesh in meshes)])
