"""The end of a job: a failure on any rank is reported once, and leaves no rank waiting."""

import atexit
import contextlib
import gc
import itertools
import os
import sys
import time
import weakref
from collections.abc import Iterator
from types import TracebackType
from typing import Any

from .deadlock import Watch
from .exits import exit_code, note_exits, plain_exit
from .startup import MPI, PETSc

_PATIENCE = 3.0  # s for which a failed rank waits for the others to fail too


def _completes(request: Any, gives_up: Iterator[bool]) -> bool:
    """Wait for an MPI request, until `gives_up` gives True."""
    with ending.watch.waiting():
        while not request.Test():
            if next(gives_up):
                return False
            time.sleep(0.001)
    return True


def wait_for(request: Any, *, patient: bool) -> bool:
    """Whether an MPI request completes: at all if `patient`, else within a few seconds."""
    deadline = time.monotonic() + _PATIENCE
    return _completes(request, (not patient and time.monotonic() > deadline for _ in itertools.count()))


def abort(code: int, what: str = "failed, which ends the job.") -> None:
    """End all ranks at once, and say `what` this one did."""
    with contextlib.suppress(OSError, ValueError):  # Even with nowhere to print, the job must end.
        sys.stdout.flush()
    with contextlib.suppress(OSError, ValueError):
        print(f"error: rank {MPI.COMM_WORLD.rank} {what}", file=sys.stderr, flush=True)
    time.sleep(0.2)  # MPICH's launcher drops output that is still on its way.
    code = code % 256 or 1
    MPI.COMM_WORLD.Abort(code)
    os._exit(code)  # MPICH's Abort may return, and this rank would go on to wait in PETSc's clean-up.


class _Ending:
    """The hooks for exceptions and exits. Making it is collective, and must come before they are installed."""

    def __init__(self) -> None:
        # A communicator of its own: the other ranks may be inside any collective call on the world.
        self._comm = MPI.COMM_WORLD.Dup()
        self.watch = Watch(self._comm)
        self.solvers: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()  # to destroy at exit
        self._has_met = False  # whether this rank has already waited for the others
        self._print_traceback = sys.excepthook

    def _meet(self, failure: str) -> list[str] | None:
        """Each rank's failure, which is "" for none; or None if the others do not come."""
        if MPI.Is_finalized():
            return [failure]
        if self._has_met:
            return [failure] * self._comm.size
        self._has_met = True
        arrival = self._comm.Ibarrier()
        if not (wait_for(arrival, patient=False) if failure else _completes(arrival, self.watch.looks())):
            return None
        self.watch.close()
        return self._comm.allgather(failure)

    def on_exception(self, kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        """sys.excepthook. Of the ranks that fail alike, the first prints."""
        code = getattr(error, "exit_code", None)
        failures = self._meet(repr(error))
        with contextlib.suppress(OSError, ValueError):
            sys.stdout.flush()
        try:
            if failures is None or len(failures) == 1 or failures.index(repr(error)) == self._comm.rank:
                if code:
                    print(f"error: {error}", file=sys.stderr, flush=True)
                else:
                    self._print_traceback(kind, error, trace)
        finally:  # A user's hook may itself exit, or fail.
            if failures is None:
                abort(code or 1)
        if not (hasattr(sys, "ps1") or sys.flags.interactive):
            plain_exit(code or 1)

    def at_exit(self) -> None:
        """Wait for the other ranks to end too, and end the job if they will not."""
        code = exit_code()
        if self._meet("exit" if code else "") is None:
            if code:
                abort(code)
            abort(1, "has ended, and all ranks that have not are waiting. Every rank must make each collective call.")
        # Left to itself, PETSc would free matrices written in Python after Python has gone, and crash.
        if not (MPI.Is_finalized() or PETSc.Sys.isFinalized()):
            gc.collect()
            for solver in list(self.solvers.values()):
                solver.destroy()
            PETSc.garbage_cleanup()

    def at_finalize(self, *_attribute: Any) -> None:
        """For a script that calls MPI.Finalize itself. PETSc must end before MPI does."""
        self.at_exit()
        PETSc._finalize()


ending = _Ending()
sys.excepthook = ending.on_exception
atexit.register(ending.at_exit)
if MPI.COMM_WORLD.size > 1:
    note_exits()
# MPI.Finalize begins by deleting the attributes of this communicator.
MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=ending.at_finalize), True)
