"""Slices and boxes. Each rank makes only its own cells."""

import math
from typing import Any

import numpy as np

from ..runtime.errors import InputError, require_choice, require_count, require_positive
from ..runtime.startup import MPI
from .geometry import unit_corners
from .mesh import Axis, Mesh
from .partition import require_possible, tile
from .plex import BaseCells
from .vertical import make_ground, make_levels, number_array


def _number(indices: np.ndarray, counts: list[int]) -> np.ndarray:
    """Number `indices` (..., axes) with x fastest. They wrap round at `counts`."""
    return np.ravel_multi_index(tuple(np.moveaxis(indices, -1, 0)), counts, mode="wrap", order="F")


def _terrain_at(terrain: Any, grid: tuple[Axis, ...], corners: np.ndarray) -> Any:
    """An array of terrain at the vertices `corners` (cells, corners, axes). A function stays one."""
    if terrain is None or callable(terrain):
        return terrain
    heights = number_array(terrain, "the terrain").T
    fits = (size in (axis.faces, axis.cells + 1) for size, axis in zip(heights.shape, grid, strict=True))
    if heights.ndim != len(grid) or not all(fits):
        raise InputError(
            f"the terrain has shape {heights.T.shape}. Give a height for each corner of the cells, in an array of "
            f"shape {tuple(axis.cells + 1 for axis in grid[::-1])} with x last; a periodic direction may omit its end."
        )
    return heights[tuple(np.moveaxis(corners % heights.shape, -1, 0))]


def _build(
    comm: Any, grid: tuple[Axis, ...], height: float, nz: int, levels: Any, terrain: Any, parameters: dict[str, Any]
) -> Mesh:
    """The slice or box along `grid`. `parameters` lacks those of the layers and the terrain. Collective."""
    comm = MPI.COMM_WORLD if comm is None else comm
    nz = require_count("nz", nz)
    counts = [axis.cells for axis in grid]
    faces = [axis.faces for axis in grid]
    require_possible(comm, math.prod(counts), nz)
    heights, vertical = make_levels(comm, height, nz, levels)

    nx, *other_counts = counts
    numbers = tile(math.prod(other_counts), nx, comm.rank, comm.size)
    cells = np.stack(np.unravel_index(numbers, counts, order="F"), axis=-1)[:, None]
    corners = cells + unit_corners(len(grid)).astype(int)
    facets = []
    first = 0  # the number of the first facet across each axis
    for index, step in enumerate(np.eye(len(grid), dtype=int)):
        shape = [*counts[:index], faces[index], *counts[index + 1 :]]
        facets.append(first + _number(cells + np.outer([0, 1], step), shape))
        first += math.prod(shape)

    lengths = np.array([axis.length for axis in grid])

    def terrain_at(places: np.ndarray) -> tuple[Any, np.ndarray]:
        return _terrain_at(terrain, grid, places), lengths * places / counts

    ground, surface = make_ground(comm, terrain_at(corners), terrain_at(corners % faces), heights)
    own = BaseCells(numbers, _number(corners, faces), np.hstack(facets), lengths * corners / counts, ground)
    return Mesh(comm, own, heights, parameters | vertical | surface, grid)


def slice_mesh(
    width: float,
    height: float,
    nx: int,
    nz: int,
    *,
    walls: bool = False,
    levels: Any = None,
    terrain: Any = None,
    comm: Any = None,
) -> Mesh:
    """A vertical slice [0, width] × [0, height] in m, of nx × nz cells. Collective.

    It has a rigid floor and lid, and is periodic in x unless it has side `walls`.
    `levels` stretches the layers: nz + 1 heights from 0 to `height`, or a function that moves equal ones.
    `terrain` is the ground's height in m: a function of x, or an array of its nx + 1 values at the cells' ends.
    `comm` is an mpi4py communicator; the default is all ranks.
    """
    x = Axis(require_positive("width", width), require_count("nx", nx), bool(walls))
    parameters = {"mesh": "slice", "width": x.length, "nx": x.cells, "walls": x.walls}
    return _build(comm, (x,), height, nz, levels, terrain, parameters)


def box_mesh(
    width: float,
    depth: float,
    height: float,
    nx: int,
    ny: int,
    nz: int,
    *,
    walls: bool | str = False,
    levels: Any = None,
    terrain: Any = None,
    comm: Any = None,
) -> Mesh:
    """A box [0, width] × [0, depth] × [0, height] in m, of nx × ny × nz cells. Collective.

    It is periodic in x and y, unless `walls` closes "x", "y", or with True both.
    `terrain` is a function of (x, y), or an array (ny + 1, nx + 1). The rest is as for `slice_mesh`.
    """
    require_choice("walls", walls, [False, True, "x", "y"])
    x = Axis(require_positive("width", width), require_count("nx", nx), walls in (True, "x"))
    y = Axis(require_positive("depth", depth), require_count("ny", ny), walls in (True, "y"))
    parameters = {"mesh": "box", "width": x.length, "depth": y.length, "nx": x.cells, "ny": y.cells}
    parameters["walls"] = walls if isinstance(walls, str) else bool(walls)
    return _build(comm, (x, y), height, nz, levels, terrain, parameters)
