"""One step of a run: of a fixed length, or as long as the flow allows."""

from collections.abc import Callable

from ..runtime.errors import RunError, StepTooLong
from ..runtime.timers import timers
from .clock import Clock
from .model import Model

_MOST_SHRINKING = 1e4  # of the step under `cfl`; beyond it a run would crawl for ever


class Stepper:
    """Advances `model` and `clock` together, by `dt`. All is collective.

    With `cfl`, steps may be shorter, and land on the intervals and the times that `landings()` gives.
    """

    def __init__(
        self,
        model: Model,
        clock: Clock,
        dt: float,
        cfl: float | None,
        landings: Callable[[], tuple[list[float], list[float]]],
    ) -> None:
        self._model, self._clock, self._dt, self._cfl, self._landings = model, clock, dt, cfl, landings
        self._steps_taken, self._stepping_seconds = 0, 0.0

    @property
    def seconds_per_step(self) -> float:
        return self._stepping_seconds / self._steps_taken

    def prepare(self) -> None:
        """Set up for the first step, and refuse it if it is known to fail."""
        self._model.require_end(float(self._clock.stop_time))
        if self._cfl:
            self._choose_step(self._model.longest_step(self._cfl))
        self._model.prepare(self._clock.next_dt)

    def step(self) -> None:
        if self._cfl:
            self._follow_flow(self._cfl)
        else:
            self._step_model()
        self._steps_taken += 1
        self._clock.advance()
        self._model.time = float(self._clock.time)

    def _choose_step(self, longest: float) -> None:
        """With `cfl`. The choice depends only on the state and the time, so restarts stay bitwise."""
        if not self._dt < _MOST_SHRINKING * longest:
            raise RunError(
                f"at t = {float(self._clock.time):g} s, --cfl asks for a step of {longest:.3g} s. "
                "If the flow has not blown up, give a --dt nearer to that."
            )
        self._clock.choose_step(min(self._dt, longest), *self._landings())

    def _follow_flow(self, cfl: float) -> None:
        """Take a step at about that Courant number, even if the flow only starts within it."""
        longest = self._model.longest_step(cfl)
        while True:
            self._choose_step(longest)
            try:
                with self._model.within(cfl):
                    return self._step_model()
            except StepTooLong as refusal:
                longest = refusal.longest

    def _step_model(self) -> None:
        clock, model = self._clock, self._model
        if self._steps_taken == 0 or clock.steps_left == 1:
            with timers("set-up"):
                model.prepare(clock.next_dt)
        start = timers.now()
        try:
            with timers("rest of step"):
                model.step(clock.next_dt)
        except RunError as error:
            fix = "a smaller --dt" + (", or other solver options" if "solver" in str(error) else "")
            raise RunError(
                f"step {clock.step + 1}, from t = {float(clock.time):g} s: {error}. The Courant number was "
                f"{model.courant:.3g}. Try {fix}."
            ) from None
        finally:
            self._stepping_seconds += timers.now() - start
