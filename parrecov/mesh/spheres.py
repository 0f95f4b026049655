"""The cubed sphere, as a surface or a shell. Each rank makes only its own cells."""

import dataclasses
from typing import Any

import numpy as np

from ..runtime.errors import require_count, require_positive
from ..runtime.startup import MPI
from .connectivity import side_corners
from .mesh import Mesh
from .partition import require_possible, tile_cube
from .plex import BaseCells, Points
from .shell_ground import make_shell_ground
from .vertical import make_levels


def _number_on_cube(point: np.ndarray, n: int) -> np.ndarray:
    """Number the whole points (..., 3) on the surface of the cube [0, n]³: its base, each ring, its top."""
    i, j, k = np.moveaxis(point, -1, 0)
    around = np.where((j == 0) | (i == n), i + j, 4 * n - i - j)
    below = (n + 1) ** 2 + 4 * n * (k - 1)
    return np.select([k == 0, k == n], [i * (n + 1) + j, below + i * (n + 1) + j], below + around)


def _number_edges(ends: np.ndarray, n: int) -> np.ndarray:
    """Number the edges between the whole points `ends` (..., 2, 3), two for each cell, so that kernels read in order.

    Those along one axis lie in n rings round it. Each goes to the cell that follows it in its ring.
    """
    axis = np.abs(np.diff(ends, axis=-2))[..., 0, :].argmax(axis=-1)
    ring, i, j = np.moveaxis(np.take_along_axis(ends.min(axis=-2), (axis[..., None] + np.arange(3)) % 3, -1), -1, 0)
    quarter, place = np.divmod(np.where((j == 0) | (i == n), i + j, 4 * n - i - j), n)
    place = np.where(quarter < 2, place, n - 1 - place)
    along_row = quarter % 2 == 0
    panel = (axis + 1 + along_row) % 3 + 3 * np.isin(quarter, [1, 2])
    return 2 * (n * n * panel + np.where(along_row, n * place + ring, n * ring + place)) + along_row


def _corners_on_cube(numbers: np.ndarray, n: int) -> np.ndarray:
    """Those of the cells with these `numbers`, as whole points (cells, corners, 3)."""
    panel, row, column = np.unravel_index(numbers, (6, n, n))
    # Panels come in the order -x, -y, -z, +x, +y, +z. Columns run along the next axis, and rows along the third.
    along = np.stack([column[:, None] + [0, 1, 0, 1], row[:, None] + [0, 0, 1, 1]], axis=-1)
    on_panel = np.insert(along, 0, (n * (panel // 3))[:, None], axis=-1)
    return np.take_along_axis(on_panel, (np.arange(3) - panel[:, None, None]) % 3, axis=-1)


def facets_by_middle(mesh: Mesh) -> Points:
    """The facets, with the numbers that their middles have on a cube of twice the size. Those have gaps."""
    n, numbers = mesh.parameters["n"], np.zeros_like(mesh.facets.numbers)
    middles = _corners_on_cube(mesh.cells.numbers, n)[:, side_corners(2)].sum(axis=2)
    numbers[mesh.connectivity.facets] = _number_on_cube(middles, 2 * n)
    return dataclasses.replace(mesh.facets, numbers=numbers)


def _own_cells(comm: Any, radius: float, n: int) -> BaseCells:
    """This rank's share of the 6 n² cells. Corners are found as whole points on the cube, and then moved out."""
    numbers = tile_cube(n, comm.rank, comm.size)
    corners = _corners_on_cube(numbers, n)
    tangents = np.tan(np.pi / 4 * (2 * np.arange(n + 1) - n) / n)[corners]
    coordinates = radius * tangents / np.sqrt((tangents**2).sum(axis=-1, keepdims=True))
    vertices = _number_on_cube(corners, n)
    facets = _number_edges(corners[:, side_corners(2)], n)
    return BaseCells(numbers, vertices, facets, coordinates, np.zeros(vertices.shape))


def sphere_mesh(radius: float, n: int, *, comm: Any = None) -> Mesh:
    """The surface of an equiangular cubed sphere, of `radius` in m and 6 n² bilinear cells. Collective.

    `comm` is an mpi4py communicator; the default is all ranks.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    radius = require_positive("radius", radius)
    n = require_count("n", n)
    require_possible(comm, 6 * n * n, 1)
    return Mesh(comm, _own_cells(comm, radius, n), None, {"mesh": "sphere", "radius": radius, "n": n})


def shell_mesh(
    radius: float, height: float, n: int, nz: int, *, levels: Any = None, terrain: Any = None, comm: Any = None
) -> Mesh:
    """`sphere_mesh`, extruded outwards by `height` in m. Cells widen as they rise. Collective.

    `nz` and `levels` are as for `slice_mesh`. `terrain` is the ground's height in m: a function of (longitude,
    latitude) in radians, or a netCDF file or DataArray on a grid of those. The mesh must resolve it.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    radius = require_positive("radius", radius)
    n = require_count("n", n)
    nz = require_count("nz", nz)
    require_possible(comm, 6 * n * n, nz)
    heights, vertical = make_levels(comm, height, nz, levels)
    own, parameters = _own_cells(comm, radius, n), {"mesh": "shell", "radius": radius, "n": n, **vertical}
    if terrain is not None:
        ground, surface = make_shell_ground(comm, terrain, own, heights)
        own, parameters = dataclasses.replace(own, ground=ground), parameters | surface
    return Mesh(comm, own, heights, parameters)
