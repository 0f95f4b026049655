"""Progress, as a bar on a terminal and as plain lines in a log."""

import shutil
import time

from ..runtime.console import CLEAR_LINE, on_terminal, say
from ..runtime.timers import timers


def duration(seconds: float) -> str:
    """Seconds as H:MM:SS."""
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"


class Pace:
    """How fast a job advances from the model time `start`, with its output but without compiling."""

    def __init__(self, start: float) -> None:
        self._start, self._began = start, timers.now()

    def years_per_day(self, time: float) -> float:
        """The simulated years, of 365 days, in a day of the wall clock, now that the model is at `time`."""
        return (time - self._start) / (timers.now() - self._began) / 365


class Progress:
    """Shows the progress of a run of which the share `done` is done; nothing unless it `speaks`."""

    def __init__(self, done: float, *, speaks: bool) -> None:
        self._speaks = speaks
        self._has_bar = speaks and on_terminal()
        self._done = self._first = done
        self._start = self._shown = time.monotonic()

    def say(self, text: str = "", end: str = "\n") -> None:
        """Print `text` in place of the bar."""
        if self._speaks:
            say((CLEAR_LINE if self._has_bar else "") + text, end)

    def advance(self, share: float, status: str) -> None:
        """Note the `share` that is done. A log gets a line at each tenth of the run, and at least one a minute."""
        now = time.monotonic()
        new_tenth = int(10 * share + 1e-9) > int(10 * self._done + 1e-9)
        self._done = share
        if not new_tenth and now - self._shown < (0.1 if self._has_bar else 60):
            return
        self._shown = now
        left = (now - self._start) * (1 - share) / (share - self._first)
        text = f"{share:4.0%}  {status}  {duration(left)} left"
        if self._has_bar:
            bar = f"[{'#' * round(20 * share):-<20}] {text}"
            self.say(bar[: shutil.get_terminal_size().columns - 1], end="\n" if share == 1 else "")
        else:
            self.say(text)
