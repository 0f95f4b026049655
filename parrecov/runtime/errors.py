"""The two errors that users see, and checks that raise them."""

import contextlib
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from . import ending  # noqa: F401  (It reports these errors.)
from .rounding import ROUNDING, unrounded, unwrapped

Result = TypeVar("Result")


class InputError(ValueError):
    """A request that cannot be met. Uncaught, it prints its message once and exits with 2."""

    exit_code = 2


class RunError(RuntimeError):
    """A run that cannot go on. Uncaught, it prints its message once and exits with 1."""

    exit_code = 1


class StepTooLong(Exception):
    """A step that was not taken, and left the state as it was. One of `longest` seconds may do. Users never see it."""

    def __init__(self, longest: float, reason: str) -> None:
        super().__init__(reason)
        self.longest = longest


def real_number(value: Any) -> float:
    """A user's `value` as a float, or NaN if it is not one finite number."""
    value = unwrapped(value)
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)
    try:
        return float(value) if is_real and math.isfinite(value) else math.nan
    except OverflowError:
        return math.nan


def require_positive(name: str, value: Any) -> float:
    """Return `value` as a float if it is a finite number above zero."""
    if not (number := real_number(value)) > 0:
        raise InputError(f"{name} must be a finite number above zero, not {unwrapped(value)!r}.")
    return number


def require_duration(name: str, value: Any) -> float:
    """The same for a time. Steps add up, so the rounding of single precision is taken out of it."""
    return unrounded(require_positive(name, value))


def require_not_negative(name: str, value: Any) -> float:
    """Return `value` as a float if it is a finite number, and zero or more."""
    if not (number := real_number(value)) >= 0:
        raise InputError(f"{name} must be a finite number that is not negative, not {unwrapped(value)!r}.")
    return number


def require_count(name: str, value: Any) -> int:
    """Return `value` as an int if it is a whole number of at least one, such as 40, 40.0 or 0.3 / 0.1."""
    number = real_number(value)
    if not (number > 0.5 and abs(number - round(number)) <= min(ROUNDING * number, 0.01)):
        raise InputError(f"{name} must be a whole number of at least 1, not {unwrapped(value)!r}.")
    return round(number)


def require_choice(name: str, value: Any, choices: Any) -> None:
    """Check that `value` is one of `choices`."""
    if value not in list(choices):
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


@contextlib.contextmanager
def together(comm: Any) -> Iterator[None]:
    """Raise on every rank the first InputError, RunError or SystemExit that any rank meets in the block.

    Collective. If the block communicates, it must finish with that before it raises.
    """
    failure = None
    try:
        yield
    except (InputError, RunError, SystemExit) as error:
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
