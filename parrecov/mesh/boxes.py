"""Slices and boxes. Each rank makes only its own cells."""

import math
from typing import Any

import numpy as np

from ..data.axes import is_xarray
from ..data.terrain import as_function
from ..runtime.errors import InputError, require_choice, require_count, require_positive
from ..runtime.startup import MPI
from .geometry import unit_corners
from .mesh import Axis, Mesh, periods_of
from .partition import require_possible, tile
from .plex import BaseCells
from .vertical import make_ground, make_levels, number_array


def _number(indices: np.ndarray, counts: list[int]) -> np.ndarray:
    """Number `indices` (..., axes) with x fastest. They wrap round at `counts`."""
    return np.ravel_multi_index(tuple(np.moveaxis(indices, -1, 0)), counts, mode="wrap", order="F")


def _fits(shape: tuple[int, ...], grid: tuple[Axis, ...]) -> bool:
    """Whether that is the shape of the vertices, with x first."""
    pairs = zip(shape, grid, strict=False)
    return len(shape) == len(grid) and all(size in (axis.faces, axis.cells + 1) for size, axis in pairs)


def _terrain_at(terrain: Any, grid: tuple[Axis, ...], corners: np.ndarray) -> Any:
    """An array of terrain at the vertices `corners` (cells, corners, axes). A function stays one."""
    if terrain is None or callable(terrain):
        return terrain
    heights = number_array(terrain, "the terrain").T
    if not _fits(heights.shape, grid):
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

    def ground_of(given: Any) -> tuple[np.ndarray, dict[str, Any]]:
        def at(places: np.ndarray) -> tuple[Any, np.ndarray]:
            return _terrain_at(given, grid, places), lengths * places / counts

        return make_ground(comm, at(corners), at(corners % faces), heights)

    try:
        with as_function(comm, terrain, "xy"[: len(grid)], periods_of(grid), fills_box=True) as given:
            ground, surface = ground_of(given)
    except InputError:  # A height for each corner needs no coordinates, so any that it has do not count.
        if not (is_xarray(terrain) and _fits(terrain.shape[::-1], grid)):
            raise
        ground, surface = ground_of(terrain)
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
    `terrain` is the ground's height in m: a function of x, an array of its nx + 1 values at the cells' ends,
    or a netCDF file or DataArray, which is interpolated.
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
