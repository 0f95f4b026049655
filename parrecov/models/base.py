"""What all models share. simulation/model.py says what each method is for."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from ..dynamics import semi_implicit
from ..dynamics.dry_euler import DryEuler
from ..dynamics.semi_implicit import Settings
from ..dynamics.step_range import take_in_parts
from ..mesh.mesh import Mesh
from ..physics.formulas import Variables
from ..runtime.errors import RunError
from ..spaces.gathering import as_dataset
from ..spaces.local import LocalArray
from .faults import fastest_wind, unphysical
from .selection import Selection
from .warnings import Warnings


class StateOnly:
    """A model that remembers nothing but its state, unless it says otherwise."""

    @property
    def memory(self) -> dict[str, LocalArray]:
        return {}

    @property
    def totals(self) -> dict[str, float]:
        return {}

    def restore_totals(self, totals: dict[str, float]) -> None:
        """It has none."""

    def expect_changes(self) -> None:
        """They need no memory."""


class Fluid(StateOnly, ABC):
    """A model that advances its `_equations` by the semi-implicit step. Every method is collective."""

    velocity: Any  # a Field, which the model holds on to
    _equations: DryEuler

    def __init__(self, mesh: Mesh, settings: Settings) -> None:
        self.mesh, self.comm, self.cell_count = mesh, mesh.comm, mesh.cell_count
        self.time = 0.0  # s
        self.courant = 0.0  # of the latest step's advecting wind
        self._iterations = 0  # of the solver S, in the latest step
        self._settings, self._warnings = settings, Warnings(self, settings.paper_iteration)

    @property
    @abstractmethod
    def variables(self) -> Variables: ...

    @property
    @abstractmethod
    def usual_output(self) -> list[str]: ...

    @abstractmethod
    def _checked_step(self, dt: float) -> float:
        """A user's `dt`, unless it is known to fail."""

    @abstractmethod
    def _step_physics(self, dt: float) -> None:
        """All that follows the dynamics."""

    @abstractmethod
    def _fault(self) -> str | None:
        """What is unphysical about the state."""

    def to_xarray(self, variables: Any = None) -> Any:
        """On every rank, the Dataset of a snapshot now, with the usual or those `variables`. Times are in seconds."""
        selection = Selection(self.variables, self.usual_output if variables is None else variables)
        return as_dataset(self.comm, selection.snapshot(float(self.time)))

    def step(self, dt: float) -> None:
        """Advance the state by `dt` seconds. Raises RunError if a solver fails or a field turns unphysical.

        A step that is too long for the flow is taken in equal parts, with a warning.
        """
        dt, start = self._checked_step(dt), self.time
        courants: list[float] = []
        iterations: list[int] = []

        def take(part: float) -> None:
            self._step_dynamics(part)
            courants.append(part * self._equations.rates.total)
            iterations.append(self._equations.solver.iterations)
            self.courant, self._iterations = max(courants), sum(iterations)
            self._step_physics(part)
            self.time += part

        if self._equations.range.cfl:  # A Simulation is following the flow, and will itself try a shorter step.
            with self._undone_if_stirred(dt):
                take(dt)
        else:
            take_in_parts(
                dt, take, lambda text: self._warnings.give("long step", text), lambda: fastest_wind(self.velocity)
            )
        self.time = start + dt

    def _undone_if_stirred(self, dt: float) -> contextlib.AbstractContextManager[None]:
        """A step that is undone, with StepTooLong, if the physics sets off more flow than it resolves."""
        return contextlib.nullcontext()

    def _step_dynamics(self, dt: float) -> None:
        try:
            semi_implicit.step(self._equations, dt, self._settings)
        except RunError as error:
            fault = self._fault() or unphysical(self.comm, self._equations.abandoned_estimate(), ())
            unknowns = f"velocity and {self._equations.DENSITY}"
            raise RunError(fault or f"{error}, for {unknowns}; {fastest_wind(self.velocity)}") from None

    def _require_physical(self) -> None:
        if fault := self._fault():
            raise RunError(fault) from None

    @property
    def _latest_step(self) -> dict[str, float]:
        return {"courant": self.courant, "solver_iterations": self._iterations}

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings.given.values())

    def prepare(self, dt: float) -> None:
        self._equations.prepare(self._checked_step(dt))

    def longest_step(self, cfl: float) -> float:
        return self._equations.longest_step(cfl)

    def within(self, cfl: float) -> contextlib.AbstractContextManager[None]:
        return self._equations.range.within(cfl)

    def require_end(self, stop_time: float) -> None:
        """Any end will do."""

    @contextlib.contextmanager
    def being_changed(self) -> Iterator[None]:
        with self._equations.processes_acting(again=True):
            yield
        self._require_physical()
