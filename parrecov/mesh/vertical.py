"""Layers and terrain, from what users give."""

import math
from typing import Any

import numpy as np

from ..runtime.errors import InputError, require_positive, together
from ..runtime.functions import evaluate
from ..runtime.startup import MPI


def number_array(values: Any, what: str) -> np.ndarray:
    """`values` as an array of floats, with NaN where they are masked."""
    try:
        return np.ma.filled(np.ma.asarray(values).astype(float, casting="same_kind", copy=False), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a function or an array of real numbers, not {values!r:.60}.") from None


def make_levels(comm: Any, height: float, nz: int, levels: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """The nz + 1 heights of the levels in m, and the parameters that name them. Collective.

    `levels` is None for equal layers, or the heights, or a function that moves those of equal layers.
    """
    height = require_positive("height", height)
    equal = height * np.arange(nz + 1) / nz
    parameters = {"height": height, "nz": nz}
    if levels is None:
        return equal, parameters
    if callable(levels):
        (given,) = evaluate(comm, levels, "z", [equal], "levels")
    else:
        given = number_array(levels, "levels")
    if given.shape != equal.shape:
        raise InputError(f"levels has shape {given.shape}. Give nz + 1 = {nz + 1} heights, from the floor to the lid.")
    if not (rises := np.diff(given) > 0).all():
        k = int(rises.argmin())
        raise InputError(
            f"the layer heights do not rise: level {k} is at {given[k]:g} m and level {k + 1} at {given[k + 1]:g} m. "
            "List them from the floor to the lid, each above the last."
        )
    if abs(given[0]) > 1e-9 * height or not math.isclose(given[-1], height):
        raise InputError(f"levels run from {given[0]:g} to {given[-1]:g} m. They must run from 0 to {height:g} m.")
    given = np.concatenate([[0], given[1:-1], [height]])
    return given, parameters | {"levels": [float(f"{z:.10g}") for z in given]}  # Machines round functions differently.


def make_ground(comm: Any, terrain: Any, coordinates: np.ndarray, height: float) -> tuple[np.ndarray, dict[str, Any]]:
    """The ground's height at `coordinates` (cells, corners, components), and its parameters. Collective.

    `terrain` is None, a function of the horizontal coordinates, or its values there.
    """
    if terrain is None:
        return np.zeros(coordinates.shape[:2]), {}
    points = list(np.moveaxis(coordinates, 2, 0).copy())
    names = ("x", "y")[: len(points)]
    (ground,) = evaluate(comm, terrain, names, points, "the terrain")
    with together(comm):
        if ground.max() >= height:
            place = ", ".join(f"{name} = {x.flat[ground.argmax()]:g}" for name, x in zip(names, points, strict=True))
            raise InputError(
                f"the terrain reaches the lid: it is {ground.max():g} m high at {place}, and the lid is at "
                f"{height:g} m. Raise the lid, or check that the terrain is in metres."
            )
    least = comm.allreduce(float(ground.min()), MPI.MIN)
    greatest = comm.allreduce(float(ground.max()), MPI.MAX)
    return ground.copy(), {"terrain": f"{round(least, 3) + 0.0:g} to {round(greatest, 3) + 0.0:g} m"}
