"""Evaluate users' functions of position on a mesh, and check what they return."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..mesh.geometry import contract, gauss_rule, shape_functions
from ..mesh.mesh import Mesh
from ..runtime.errors import InputError, together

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
    shape = points[0].shape
    try:
        values = np.asarray(value)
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
        raise InputError(f"{what} gave {values[bad]} at {place}. It must be finite everywhere.")
    return values


def sample(mesh: Mesh, function: Any, points: Sequence[np.ndarray], what: str, components: int = 0) -> list[np.ndarray]:
    """The components of `function(*points)`, each shaped like the points. Collective.

    `components` is 0 for a scalar. `function` may also be a constant, or return constants.
    `what` names it in messages.
    """
    names = mesh.coordinate_names
    with together(mesh.comm):
        if callable(function) and not accepts(function, len(points)):
            raise InputError(f"{what} must take the arguments ({', '.join(names)}).")
        value = function(*points) if callable(function) else function
        if components:
            stacked = isinstance(value, np.ndarray) and value.shape[1:] in ((), points[0].shape) and value.ndim
            if not (stacked or isinstance(value, tuple | list)) or len(value) != components:
                raise InputError(f"{what} must give {components} components, along ({', '.join(names)}).")
        values = [_checked(part, points, names, what) for part in (value if components else [value])]
    return values


def project_to_dg1(mesh: Mesh, function: Any, what: str, components: int = 0) -> np.ndarray:
    """The L2 projection of `function` into DG1, on the owned cells. Collective."""
    xi, weights = gauss_rule(3, mesh.dimension)
    zeta, layer_weights = gauss_rule(3)
    phi, psi = shape_functions(xi), shape_functions(zeta)
    across = contract(
        np.linalg.inv(mesh.geometry.mass[: mesh.columns]), phi.T * mesh.base_weights(xi, weights)[:, None]
    )
    along = np.linalg.solve(psi.T * layer_weights @ psi, psi.T * layer_weights)
    out = np.zeros((mesh.columns, max(components, 1), mesh.corners, 2, mesh.layers))
    for point, level in np.ndindex(len(xi), len(zeta)):
        points = mesh.positions(xi[point : point + 1], mesh.levels[:-1] + zeta[level] * mesh.geometry.thickness)
        factor = across[:, :, point, None, None] * along[:, level, None]
        for component, values in enumerate(sample(mesh, function, points, what, components)):
            out[:, component] += factor * values[:, :, None]
    return out
