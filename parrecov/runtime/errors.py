"""The two errors that users see, checks that raise them, and the end of a job that fails."""

import contextlib
import math
import numbers
import sys
import time
from collections.abc import Callable, Iterator
from types import TracebackType
from typing import Any, TypeVar

from .startup import MPI

Result = TypeVar("Result")

_WAIT_FOR_OTHERS = 3.0  # s


class InputError(ValueError):
    """A request that cannot be met. Uncaught, it prints its message once and exits with 2."""


class RunError(RuntimeError):
    """A run that cannot go on. Uncaught, it prints its message once and exits with 1."""


def require_positive(name: str, value: Any) -> float:
    """Return `value` as a float if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above zero, not {value!r}.")
    return float(value)


def require_count(name: str, value: Any) -> int:
    """Return `value` as an int if it is a whole number of at least one."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)


def require_choice(name: str, value: Any, choices: Any) -> None:
    """Check that `value` is one of `choices`."""
    if value not in list(choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


@contextlib.contextmanager
def together(comm: Any) -> Iterator[None]:
    """Raise on every rank the first InputError or RunError that any rank meets in the block.

    Collective. The block itself must not communicate.
    """
    failure = None
    try:
        yield
    except (InputError, RunError) as error:
        failure = error
    if comm.allreduce(failure is not None):
        raise next(error for error in comm.allgather(failure) if error is not None)


def on_first_rank(comm: Any, action: Callable[[], Result]) -> Result:
    """Run `action` on rank 0, and give every rank its result or its error. Collective."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = action()
    return comm.bcast(result)


# A communicator of its own: the other ranks may be inside any collective call on the world.
_failures = MPI.COMM_WORLD.Dup()
_print_traceback = sys.excepthook


def _all_ranks_failed() -> bool:
    arrived = _failures.Ibarrier()
    deadline = time.monotonic() + _WAIT_FOR_OTHERS
    while not arrived.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _end_job(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    """Report an uncaught exception once, and see that no rank is left waiting."""
    code = 2 if isinstance(error, InputError) else 1
    everyone = MPI.Is_finalized() or _all_ranks_failed()
    speaks = True
    if everyone and not MPI.Is_finalized():
        speaks = _failures.allgather(repr(error)).index(repr(error)) == _failures.rank
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    if speaks and isinstance(error, InputError | RunError):
        print(f"error: {error}", file=sys.stderr, flush=True)
    elif speaks:
        _print_traceback(kind, error, trace)
    if not everyone:
        print(f"error: rank {_failures.rank} failed, which ends the job.", file=sys.stderr, flush=True)
        time.sleep(0.2)  # MPICH's launcher drops output that is still on its way.
        MPI.COMM_WORLD.Abort(code)
    if not (hasattr(sys, "ps1") or sys.flags.interactive):
        sys.exit(code)


sys.excepthook = _end_job
