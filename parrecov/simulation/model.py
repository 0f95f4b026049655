"""What a Simulation needs of a model."""

from contextlib import AbstractContextManager
from typing import Any, Protocol

from ..physics.formulas import Variables
from ..spaces.field import Field
from ..spaces.local import LocalArray


class Model(Protocol):
    """A model knows how to take one step. Every method is collective."""

    time: float  # s; a Simulation sets it, so that it never drifts

    @property
    def comm(self) -> Any: ...

    @property
    def cell_count(self) -> int: ...

    @property
    def courant(self) -> float:
        """The Courant number of the latest step."""

    @property
    def warnings(self) -> list[str]:
        """Those that it has printed."""

    @property
    def parameters(self) -> dict[str, Any]:
        """What defines the model apart from its state, as JSON."""

    @property
    def state(self) -> dict[str, Field]:
        """The fields that a step changes. With `memory`, `totals` and the time, they are what a checkpoint holds."""

    @property
    def memory(self) -> dict[str, LocalArray]:
        """Arrays that start at zero and carry over from step to step, but are no part of the output."""

    @property
    def totals(self) -> dict[str, float]:
        """The running totals of its processes, which a checkpoint holds too."""

    def restore_totals(self, totals: dict[str, float]) -> None: ...

    def longest_step(self, cfl: float) -> float:
        """The step in s that has the Courant number `cfl` in the wind as it is now, or less if the model needs it."""

    def within(self, cfl: float) -> AbstractContextManager[None]:
        """A block in which `step` raises StepTooLong if the flow speeds up so much that it would pass `cfl`."""

    def givens(self) -> dict[str, LocalArray]:
        """Fields besides the state that a resumed run must share with the one before it."""

    def require_end(self, stop_time: float) -> None:
        """Refuse a `stop_time` that the model would miss."""

    def prepare(self, dt: float) -> None:
        """Do the set-up for steps of `dt`, and refuse it if it is known to fail."""

    def step(self, dt: float) -> None: ...

    def diagnostics(self) -> dict[str, float]:
        """A row of the time series."""

    @property
    def variables(self) -> Variables:
        """All that can be written."""

    @property
    def usual_output(self) -> list[str]:
        """The variables of a snapshot, unless the user chooses; with none, there are no snapshots."""

    def expect_changes(self) -> None:
        """Note that callbacks will run between steps. This may add to `memory`."""

    def being_changed(self) -> AbstractContextManager[None]:
        """A block in which they do."""
