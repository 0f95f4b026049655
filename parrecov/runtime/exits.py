"""The code with which a script ends, which Python shows to no hook. This needs no MPI."""

import atexit
import builtins
import dis
import sys
from types import FrameType
from typing import Any

from .launcher import launched_ranks

plain_exit = sys.exit
_codes: dict[FrameType, Any] = {}  # the latest given to sys.exit, by its thread's outermost frame


def _noted_exit(code: Any = None) -> Any:
    frame = sys._getframe()
    while frame.f_back:
        frame = frame.f_back
    _codes[frame] = code
    plain_exit(code)


def note_exits() -> None:
    """From now on."""
    sys.exit = builtins.exit = builtins.quit = _noted_exit  # type: ignore[assignment]


def _has_returned(frame: FrameType) -> bool:
    """Whether a frame that has finished came to its end, and was not left by an exception."""
    return dis.opname[frame.f_code.co_code[frame.f_lasti]].startswith("RETURN")


def exit_code() -> int:
    """Of the script that has just ended, as far as it is known: a bare `raise SystemExit` gives 0."""
    trace = getattr(sys, "last_traceback", None)  # pytest sets it too, for exceptions that it catches.
    if trace is not None and trace.tb_frame.f_back is None and not hasattr(sys, "ps1"):
        return getattr(sys.last_value, "exit_code", 1)
    for frame, code in _codes.items():
        if code and not _has_returned(frame):  # Otherwise the script caught that exit.
            return code if isinstance(code, int) else 1
    return 0


def _abort_if_failed_early() -> None:
    if "mpi4py.MPI" in sys.modules and f"{__package__}.ending" not in sys.modules and (code := exit_code()):
        from mpi4py.run import set_abort_status

        set_abort_status(code)


def guard_start() -> None:
    """For a script that starts MPI itself, and fails before its first use of parrecov has set up `ending`."""
    if launched_ranks() > 1:
        note_exits()
        atexit.register(_abort_if_failed_early)
