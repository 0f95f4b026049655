"""Layers and terrain, from what users give."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.errors import InputError, require_positive, together
from ..runtime.functions import evaluate, unrepeatable_part
from ..runtime.ranges import greatest
from ..runtime.rounding import ROUNDING, apart
from ..runtime.startup import MPI

_SEAM = 0.1  # Terrain may differ between periodic ends by this share of the thinnest layer, as a hill's tails do.


def number_array(values: Any, what: str) -> np.ndarray:
    """`values` as an array of floats, with NaN where they are masked."""
    try:
        array = np.ma.asarray(np.asanyarray(values))  # A netCDF variable shows its mask only to asanyarray.
        return np.ma.filled(array.astype(float, casting="same_kind", copy=False), np.nan)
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
    if not (is_finite := np.isfinite(given)).all():
        raise InputError(f"level {is_finite.argmin()} is masked or not finite. Give a height for every level.")
    if not (rises := np.diff(given) > 0).all():
        k = int(rises.argmin())
        lower, upper = apart(given[k], given[k + 1])
        raise InputError(
            f"the layer heights do not rise: level {k} is at {lower} m and level {k + 1} at {upper} m. "
            "List them from the floor to the lid, each above the last."
        )
    # Heights that are sums of thicknesses gather a rounding error from each. No layer may change by much.
    slack = np.minimum(ROUNDING * (1 + nz / 8) * height, 0.1 * np.diff(given)[[0, -1]])
    if (np.abs(given[[0, -1]] - [0, height]) > slack).any():
        top, lid = apart(given[-1], height)
        raise InputError(f"levels run from {given[0]:g} to {top} m. They must run from 0 to {lid} m.")
    given = np.concatenate([[0], given[1:-1], [height]])
    return given, parameters | {"levels": [float(f"{z:.10g}") for z in given]}  # Machines round functions differently.


def require_under_lid(comm: Any, ground: np.ndarray, height: float, place: Callable[[int], str]) -> None:
    """`place` says where a flat index of `ground` lies. Collective."""
    with together(comm):
        if ground.max() >= height:
            raise InputError(
                f"the terrain reaches the lid: it is {ground.max():g} m high at {place(int(ground.argmax()))}, and the "
                f"lid is at {height:g} m. Raise the lid, or check that the terrain is in metres."
            )


def ground_range(comm: Any, ground: np.ndarray) -> tuple[float, float]:
    """Its least and greatest height. Collective."""
    return comm.allreduce(float(ground.min()), MPI.MIN), comm.allreduce(float(ground.max()), MPI.MAX)


def ground_parameters(least: float, most: float) -> dict[str, Any]:
    return {"terrain": f"{round(least, 3) + 0.0:g} to {round(most, 3) + 0.0:g} m"}


def _ground_at(comm: Any, terrain: Any, coordinates: np.ndarray, height: float) -> np.ndarray:
    points = dict(zip("xy", np.moveaxis(coordinates, 2, 0).copy(), strict=False))
    (ground,) = evaluate(comm, terrain, list(points), list(points.values()), "the terrain")
    require_under_lid(comm, ground, height, lambda at: ", ".join(f"{a} = {x.flat[at]:g}" for a, x in points.items()))
    return ground


def make_ground(
    comm: Any, corners: tuple[Any, np.ndarray], homes: tuple[Any, np.ndarray], levels: np.ndarray
) -> tuple[np.ndarray, dict[str, Any]]:
    """The ground's height at the corners of the cells, and its parameters. Collective.

    `corners` is the terrain and their coordinates (cells, corners, components). The terrain is None, a function of
    those, or its values there. `homes` is the same, but with the far end of a periodic direction moved to the near end.
    """
    terrain, coordinates = corners
    if terrain is None:
        return np.zeros(coordinates.shape[:2]), {}
    if callable(terrain):
        unrepeatable_part(comm, terrain, list(np.moveaxis(coordinates, 2, 0)), 1, "the terrain")
    unwrapped, ground = (_ground_at(comm, *given, levels[-1]) for given in (corners, homes))
    least, most = ground_range(comm, ground)
    gap = greatest(comm, np.abs(unwrapped - ground).max())
    if gap > max(_SEAM * np.diff(levels).min(), ROUNDING * max(most, -least)):
        raise InputError(f"the terrain differs by {gap:g} m between periodic ends. Mend it, or add walls.")
    return ground.copy(), ground_parameters(least, most)
