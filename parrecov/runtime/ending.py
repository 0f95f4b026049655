"""The end of a job: a failure on any rank is reported once, and leaves no rank waiting."""

import atexit
import builtins
import contextlib
import gc
import sys
import time
import weakref
from types import TracebackType
from typing import Any

from .startup import MPI, PETSc

_PATIENCE = 3.0  # s for which a failed rank waits for the others to fail too


def wait_for(request: Any, *, patient: bool) -> bool:
    """Whether an MPI request completes: at all if `patient`, else within a few seconds."""
    deadline = time.monotonic() + _PATIENCE
    while not request.Test():
        if not patient and time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def abort(code: int) -> None:
    """End all ranks at once."""
    print(f"error: rank {MPI.COMM_WORLD.rank} failed, which ends the job.", file=sys.stderr, flush=True)
    time.sleep(0.2)  # MPICH's launcher drops output that is still on its way.
    MPI.COMM_WORLD.Abort(code)


class _Ending:
    """The hooks for exceptions and exits. Making it is collective, and must come before they are installed."""

    def __init__(self) -> None:
        # A communicator of its own: the other ranks may be inside any collective call on the world.
        self._comm = MPI.COMM_WORLD.Dup()
        self.solvers: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()  # to destroy at exit
        self._has_met = False  # whether this rank has already waited for the others
        self._code: Any = None  # that of the latest sys.exit
        self._print_traceback = sys.excepthook
        self._exit = sys.exit

    def _meet(self, failure: str) -> list[str] | None:
        """Each rank's failure, which is "" for none; or None if this one failed and the others do not come."""
        if MPI.Is_finalized():
            return [failure]
        if self._has_met:
            return [failure] * self._comm.size
        self._has_met = True
        if not wait_for(self._comm.Ibarrier(), patient=not failure):
            return None
        return self._comm.allgather(failure)

    def on_exception(self, kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        """sys.excepthook. Of the ranks that fail alike, the first prints."""
        code = getattr(error, "exit_code", None)
        failures = self._meet(repr(error))
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        if failures is None or len(failures) == 1 or failures.index(repr(error)) == self._comm.rank:
            if code:
                print(f"error: {error}", file=sys.stderr, flush=True)
            else:
                self._print_traceback(kind, error, trace)
        if failures is None:
            abort(code or 1)
        if not (hasattr(sys, "ps1") or sys.flags.interactive):
            self._exit(code or 1)

    def note_exit(self, code: Any = None) -> Any:
        """sys.exit, with a note of the code: Python shows that to no hook."""
        self._code = code
        self._exit(code)

    def at_exit(self) -> None:
        if self._meet("exit" if self._code else "") is None:
            abort(self._code if isinstance(self._code, int) else 1)
        # Left to itself, PETSc would free matrices written in Python after Python has gone, and crash.
        if not (MPI.Is_finalized() or PETSc.Sys.isFinalized()):
            gc.collect()
            for solver in list(self.solvers.values()):
                solver.destroy()
            PETSc.garbage_cleanup()


ending = _Ending()
sys.excepthook = ending.on_exception
atexit.register(ending.at_exit)
if MPI.COMM_WORLD.size > 1:
    sys.exit = builtins.exit = ending.note_exit  # type: ignore[assignment]
