"""Users' functions that a run calls between steps."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.errors import InputError, require_count, require_duration
from ..runtime.functions import accepts
from .clock import Clock


class Callback:
    """`function`, which is due `every` so many seconds, after so many `steps`, or `at` some times; else always."""

    def __init__(self, function: Callable[..., Any], every: Any, steps: Any, at: Any) -> None:
        if not (callable(function) and (accepts(function, 0) or accepts(function, 1))):
            raise InputError("a callback must be a function of no arguments, or of one, which is the Simulation.")
        if sum(choice is not None for choice in (every, steps, at)) > 1:
            raise InputError("a callback has one schedule. Give only one of every, steps and at.")
        self.function, self.name = function, getattr(function, "__name__", type(function).__name__)
        self.every = None if every is None else require_duration("every", every)
        self._steps = 1 if steps is None else require_count("steps", steps)
        self._has_times = at is not None
        self.times = [require_duration("each time in at", time) for time in np.ravel(at)] if self._has_times else []

    def is_due(self, clock: Clock) -> bool:
        """After the clock's latest step."""
        if self.every:
            return clock.passed(self.every)
        return any(map(clock.reached, self.times)) if self._has_times else clock.step % self._steps == 0

    def __call__(self, simulation: Any) -> None:
        if accepts(self.function, 0):
            self.function()
        else:
            self.function(simulation)
