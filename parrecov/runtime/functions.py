"""Call users' functions of position, and check what they return."""

import contextlib
import inspect
import math
import os
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .console import warn_once
from .ensembles import FIX
from .errors import InputError, together
from .ranges import greatest
from .rounding import ROUNDING

Function = Callable[..., Any]
_COLUMNS_ASKED = 2000  # at most, to see whether a function repeats itself


def accepts(function: Function, count: int) -> bool:
    """Whether `function` can be called with `count` arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # Some built-in functions have no signature.
        pass
    return True


def _checked(value: Any, points: Sequence[np.ndarray], names: Sequence[str], what: str) -> np.ndarray:
    """`value` as finite floats, shaped like the points."""
    shape = points[0].shape
    try:
        given = np.asanyarray(value)  # A netCDF variable shows its mask only now.
        values = np.asarray(np.ma.filled(given * 1.0, np.nan) if np.ma.is_masked(given) else given)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{what} must give real numbers, but gave {type(value).__name__} of {values.dtype}.")
    if values.shape not in ((), shape):
        raise InputError(
            f"{what} gave shape {values.shape} for coordinates of shape {shape}. "
            "Return one number, or an array shaped like the arguments."
        )
    values = np.broadcast_to(values.astype(float, copy=False), shape)
    if not np.isfinite(values).all():
        bad = tuple(np.argwhere(~np.isfinite(values))[0])
        place = ", ".join(f"{name} = {point[bad]:g}" for name, point in zip(names, points, strict=True))
        raise InputError(f"{what} gave {values[bad]} at {place}. It must be finite everywhere, and not masked.")
    return values


def evaluate(
    comm: Any, function: Any, names: Sequence[str], points: Sequence[np.ndarray], what: str, components: int = 0
) -> list[np.ndarray]:
    """The components of `function(*points)`, each shaped like the points. Collective.

    `components` is 0 for a scalar. `function` may also be a constant, or return constants.
    `what` names it in messages, and `names` its arguments.
    """
    with together(comm):
        if callable(function) and not accepts(function, len(points)):
            raise InputError(f"{what} must take the arguments ({', '.join(names)}).")
        value = function(*points) if callable(function) else function
        if components:
            value = np.asanyarray(value) if hasattr(value, "__array__") else value
            stacked = isinstance(value, np.ndarray) and value.shape[1:] in ((), points[0].shape) and value.ndim
            if not (stacked or isinstance(value, tuple | list)) or len(value) != components:
                raise InputError(f"{what} must give {components} components, along ({', '.join(names)}).")
        values = [_checked(part, points, names, what) for part in (value if components else [value])]
    return values


def _warn_once(comm: Any, what: str, fault: str) -> None:
    """For each line of the user's code that has called the package."""
    package = str(Path(__file__).parents[1]) + os.sep
    *_, caller = (frame for frame in traceback.extract_stack() if not frame.filename.startswith(package))
    text = f"{what} ({Path(caller.filename).name}, line {caller.lineno}) {fault}"
    if comm.rank == 0:
        warn_once(text)


@contextlib.contextmanager
def _generators_untouched(function: Function) -> Iterator[None]:
    """A block after which numpy's generators that `function` can see go on as if it had not run."""
    cells = getattr(function, "__closure__", None) or ()
    seen = [*getattr(function, "__globals__", {}).values(), *(getattr(function, "__defaults__", None) or ())]
    for cell in cells:
        with contextlib.suppress(ValueError):  # It is not yet set.
            seen.append(cell.cell_contents)
    bits = [each.bit_generator for each in seen if isinstance(each, np.random.Generator)]
    older: list[Any] = [np.random, *(each for each in seen if isinstance(each, np.random.RandomState))]
    states, older_states = [each.state for each in bits], [each.get_state() for each in older]
    yield
    for generator, state in zip(bits, states, strict=True):
        generator.state = state
    for each, older_state in zip(older, older_states, strict=True):
        each.set_state(older_state)


def unrepeatable_part(comm: Any, function: Function, arguments: Sequence[np.ndarray], count: int, what: str) -> float:
    """The rms of what `function` gives by chance, with a warning; zero for a function of position. Collective.

    It has `count` components. It is asked for some rows of its `arguments`, and again for half of those in reverse.
    """

    def asked(points: np.ndarray) -> np.ndarray:
        shape = count, *points.shape[1:]
        try:
            with np.errstate(all="ignore"):
                given = function(*points.copy())
            parts = [given] if count == 1 else given
            return np.array([np.broadcast_to(np.asarray(part, float), shape[1:]) for part in parts]).reshape(shape)
        except Exception:  # It may hold an array that fits only this rank's own points.
            return np.full(shape, np.nan)

    points = np.array([array[:: math.ceil(len(array) / _COLUMNS_ASKED)] for array in arguments])
    with _generators_untouched(inspect.unwrap(function)):
        values = asked(points)
        points, expected = points[:, ::-2], values[:, ::-2]
        differences = np.nan_to_num(asked(points) - expected).ravel()
    rounding = ROUNDING * greatest(comm, np.abs(np.nan_to_num(values)).max())
    if greatest(comm, np.abs(differences).max()) > rounding:
        _warn_once(
            comm,
            what,
            "is no function of position: asked again, it gives other values at the same points. "
            "So the result depends on the number of ranks. For random numbers, use parrecov.Noise(seed).",
        )
        squares, size = comm.allreduce(np.array([np.sum(differences**2), differences.size]))
        return math.sqrt(squares / size)
    if comm.size == 1:
        return 0.0
    points, expected = comm.bcast((points, expected))
    if greatest(comm, np.abs(np.nan_to_num(asked(points) - expected)).max()) > rounding:
        _warn_once(comm, what, f"gives other values on other ranks, at the same points. {FIX}")
    return 0.0
