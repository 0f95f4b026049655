"""Notice signals and the approach of a time limit, and let all ranks agree to stop."""

import signal
import threading
import time
from typing import Any

from ..runtime.launcher import launched_ranks
from ..runtime.ranges import greatest
from ..runtime.startup import STARTED
from ..runtime.timers import timers

EXIT_STOPPED = 75  # EX_TEMPFAIL of sysexits.h: run it again
_SIGNALS = signal.SIGTERM, signal.SIGUSR1, signal.SIGINT
_ECHO = 4.0  # s
_OUT_OF_TIME = 1000  # beyond any signal's number


class _AfterEcho:
    """A handler that makes way for the `earlier` one after a moment.

    Under a launcher a signal often comes twice, directly and through it, and the second must not kill an ending job.
    """

    def __init__(self, earlier: Any) -> None:
        self.earlier, self._until = earlier, time.monotonic() + _ECHO

    def __call__(self, number: int, frame: Any) -> None:
        if time.monotonic() > self._until:
            signal.signal(number, self.earlier)
            signal.raise_signal(number)


class StopRequests:
    """Catches the signals inside a `with` block. `walltime` is in seconds since parrecov was started."""

    def __init__(self, comm: Any, walltime: float | None) -> None:
        self._comm = comm
        self._walltime = walltime
        self._signal = 0
        self._has_stopped = False  # for a signal to any rank
        self._handlers: dict[signal.Signals, Any] = {}
        self._asked: float | None = None  # when the current step began
        self._slowest = 0.0  # seconds of the slowest step

    def __enter__(self) -> "StopRequests":
        self._signal = 0
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                handler = signal.signal(number, self._note)
                self._handlers[number] = signal.SIG_DFL if handler is None else getattr(handler, "earlier", handler)
                signal.siginterrupt(number, False)  # Not every library retries an interrupted call.
        return self

    def __exit__(self, *exception: Any) -> None:
        may_echo = launched_ranks() and (self._signal or self._has_stopped)
        for number, handler in self._handlers.items():
            signal.signal(number, _AfterEcho(handler) if may_echo else handler)
        self._handlers, self._has_stopped = {}, False

    def _note(self, number: int, frame: Any) -> None:
        self._signal = number

    def start_timing(self) -> None:
        """Time the first step from now."""
        self._asked = timers.now()

    def reason(self) -> str:
        """Why the run must stop now, or "". Call it once after each step. Collective."""
        now = timers.now()
        if self._asked is not None:
            self._slowest = max(self._slowest, now - self._asked)
        self._asked = now
        own_request = self._signal
        if not own_request and self._is_out_of_time():
            own_request = _OUT_OF_TIME
        request = int(greatest(self._comm, own_request))
        if request == _OUT_OF_TIME:
            return "--walltime"
        self._has_stopped = bool(request)
        return signal.Signals(request).name if request else ""

    def _is_out_of_time(self) -> bool:
        if self._walltime is None:
            return False
        # Leave time for one more step, for a checkpoint, and for starting and ending the job.
        reserve = 3 * self._slowest + 1 + min(self._walltime / 20, 60)
        return time.monotonic() - STARTED + reserve > self._walltime
