"""Model time, as exact fractions, so that a step such as 0.1 s never drifts."""

import math
from collections.abc import Iterable
from fractions import Fraction

_SLACK = Fraction(1, 10**6)  # of a step: absorbs the rounding in a dt such as 1 / 3
_SLIVER = Fraction(1, 10**3)  # of a step: times that are closer than this count as one when steps follow the flow


def exact(seconds: float) -> Fraction:
    """The decimal number that `seconds` prints as."""
    return Fraction(str(seconds))


class Clock:
    """Steps of `dt` up to `stop_time`, in seconds. The last is shorter if it must be."""

    def __init__(self, dt: float, stop_time: float) -> None:
        self.dt = exact(dt)
        self.stop_time = exact(stop_time)
        self.restart(0, Fraction(0))

    def restart(self, step: int, time: Fraction) -> None:
        """Go on from `time`, which is the end if only rounding parts the two."""
        if step and math.isclose(time, self.stop_time, rel_tol=1e-13):
            time = self.stop_time
        self.step = step
        self.time = time
        self._before = time  # the time at which the latest step began

    @property
    def latest_dt(self) -> float:
        return float(self.time - self._before)

    @property
    def steps_left(self) -> int:
        left = (self.stop_time - self.time) / self.dt
        at_least = 1 if left > 0 else 0
        return max(math.ceil(left - _SLACK), at_least)

    @property
    def last_dt(self) -> Fraction:
        """The length of the final step."""
        rest = self.stop_time - self.time - (self.steps_left - 1) * self.dt
        return self.dt if rest > self.dt * (1 - _SLACK) else rest

    @property
    def next_dt(self) -> float:
        return float(self.last_dt if self.steps_left == 1 else self.dt)

    def choose_step(self, longest: float, intervals: Iterable[float] = (), times: Iterable[float] = ()) -> None:
        """Take equal steps of up to `longest` to the next of `times`, of the multiples of `intervals`, or the end.

        While the count of those steps holds, so does their length, and the model need not set up again.
        """
        target = self.stop_time
        for interval in intervals:
            sliver = _SLIVER * exact(min(longest, interval))
            multiple = ((self.time + sliver) // exact(interval) + 1) * exact(interval)
            if multiple < self.stop_time - sliver:
                target = min(target, multiple)
        sliver = _SLIVER * exact(longest)
        target = min(
            [target, *(time for time in map(exact, times) if self.time + sliver < time < self.stop_time - sliver)]
        )
        self.dt = (target - self.time) / max(math.ceil((target - self.time) / exact(longest)), 1)

    def advance(self) -> None:
        self._before = self.time
        self.time = self.stop_time if self.steps_left == 1 else self.time + self.dt
        self.step += 1

    def lands_on(self, interval: float) -> bool:
        """Whether `interval` is a whole number of steps."""
        steps = exact(interval) / self.dt
        return abs(steps - round(steps)) < _SLACK

    def passed(self, interval: float | None) -> bool:
        """Whether the latest step reached or passed a multiple of `interval`."""
        if interval is None:
            return False
        before, now = ((time + _SLACK * self.dt) // exact(interval) for time in (self._before, self.time))
        return now > before

    def reached(self, time: float) -> bool:
        """Whether the latest step reached or passed `time`."""
        return self._before < exact(time) - _SLACK * self.dt <= self.time
