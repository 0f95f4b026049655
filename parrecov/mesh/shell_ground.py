"""The terrain under a shell, and whether the mesh resolves it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..data.terrain import as_function
from ..runtime.errors import InputError, real_number
from ..runtime.functions import evaluate, unrepeatable_part
from ..runtime.ranges import greatest
from ..runtime.startup import MPI
from .connectivity import side_corners
from .plex import BaseCells, block_forest, block_starts, send_rows
from .vertical import ground_parameters, ground_range, require_under_lid

_NAMES = "longitude", "latitude"
_MOST_MISSED = 1 / 3  # of the terrain's range. A wave of three cells has 1/4, and a cliff has 1/2.
_MOST_RISE = 1 / 3  # along a cell's side, of the depth of the air above it


def _angles(points: np.ndarray) -> list[np.ndarray]:
    """The longitude and the latitude of `points` (..., 3), in radians."""
    x, y, z = np.moveaxis(points, -1, 0)
    return [np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]


def _place_among(points: np.ndarray) -> Callable[[int], str]:
    """For messages, from a flat index."""
    return lambda at: "longitude {:.1f}°, latitude {:.1f}°".format(*np.degrees(_angles(points.reshape(-1, 3)[at])))


def _with_middles(at_corners: np.ndarray) -> np.ndarray:
    """Values (cells, corners, ...), followed by their means along each side."""
    return np.concatenate([at_corners, at_corners[:, side_corners(2)].mean(axis=2)], axis=1)


def _agreed(comm: Any, vertices: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """One of the `heights` at each of those `vertices`. A function may round a point by where it is stored."""
    numbers, first, index = np.unique(vertices.ravel(), return_index=True, return_inverse=True)
    starts = block_starts(comm.allreduce(int(numbers.max()), MPI.MAX) + 1, comm.size)
    forest, own, chosen = block_forest(comm, numbers, starts), heights.ravel()[first], np.diff(starts)[comm.rank]
    highest = np.full(chosen, -np.inf)
    forest.reduceBegin(MPI.DOUBLE, own, highest, MPI.MAX)
    forest.reduceEnd(MPI.DOUBLE, own, highest, MPI.MAX)
    send_rows(forest, highest, own)
    forest.destroy()
    return own[index].reshape(vertices.shape)


def _refuse_worst(comm: Any, excess: np.ndarray, fault: Callable[[int], str]) -> None:
    """If any `excess` is positive, with the `fault` at the flat index of the greatest on any rank."""
    if (worst := greatest(comm, excess.max())) > 0:
        text = comm.allreduce(fault(int(excess.argmax())) if excess.max() == worst else "", MPI.MAX)
        raise InputError(f"the mesh cannot resolve the terrain's slope: {text}")


def _require_resolved(comm: Any, points: np.ndarray, heights: np.ndarray, levels: np.ndarray) -> None:
    """Of the terrain's `heights` at the `points` that `_with_middles` gives."""
    least, most = ground_range(comm, heights)
    missed = np.abs(heights - _with_middles(heights[:, :4]))
    allowed = max(_MOST_MISSED * (most - least), np.diff(levels).min() / 2)
    _refuse_worst(
        comm,
        missed - allowed,
        lambda at: (
            f"at {_place_among(points)(at)}, the terrain is {missed.flat[at]:.4g} m off the ground that the corners of "
            f"its cell give, and {allowed:.4g} m is allowed. It has a cliff there, or features narrower than three "
            "cells. Smooth it over a few cells, or use a finer mesh."
        ),
    )
    ends = heights[:, side_corners(2)]
    rises, depths = np.ptp(ends, axis=2), levels[-1] - ends.max(axis=2)
    _refuse_worst(
        comm,
        rises - _MOST_RISE * depths,
        lambda at: (
            f"at {_place_among(points[:, 4:])(at)}, the ground rises by {rises.flat[at]:.4g} m across one cell, which "
            f"is over a third of the {depths.flat[at]:.4g} m of air above it. Smooth the terrain, use a finer mesh, or "
            "raise the lid."
        ),
    )


def make_shell_ground(comm: Any, terrain: Any, own: BaseCells, levels: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """The ground's height at the corners of the `own` cells, and its parameters. Collective."""
    points = _with_middles(own.coordinates)
    with as_function(comm, terrain, _NAMES, {}, fills_box=False) as function:
        if callable(function):
            unrepeatable_part(comm, function, _angles(points), 1, "the terrain")
        elif np.isnan(real_number(function)):
            raise InputError(
                "the terrain of a shell must be a function of (longitude, latitude), a netCDF file, or data with those "
                'coordinates, as in xarray.DataArray(heights, {"latitude": ..., "longitude": ...}).'
            )
        (heights,) = evaluate(comm, function, _NAMES, _angles(points), "the terrain")
    require_under_lid(comm, heights, levels[-1], _place_among(points))
    _require_resolved(comm, points, heights, levels)
    ground = _agreed(comm, own.vertices, heights[:, :4])
    return ground, ground_parameters(*ground_range(comm, ground))
