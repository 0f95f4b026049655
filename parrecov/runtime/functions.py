"""Call users' functions of position, and check what they return."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .errors import InputError, together

Function = Callable[..., Any]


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
