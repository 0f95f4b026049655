"""The built-in meshes. Each rank makes only its own cells."""

from typing import Any

import numpy as np

from ..runtime.errors import InputError, require_count, require_positive
from ..runtime.memory import require_memory
from ..runtime.startup import MPI, PETSc
from .connectivity import side_corners
from .mesh import Mesh
from .plex import BaseCells, block_starts

# The least that any use of a mesh takes: its tables, and one field with its wind and work arrays.
_BYTES_PER_COLUMN, _BYTES_PER_CELL = 1000, 150


def _own_columns(comm: Any, columns: int, layers: int) -> np.ndarray:
    """This rank's share of range(columns), once the mesh is known to be possible. Collective."""
    if comm.size > columns:
        raise InputError(
            f"there are more ranks ({comm.size}) than columns ({columns}), and a column is never split. "
            f"Use at most {columns} ranks, or a finer mesh."
        )
    cells = float(min(columns * layers, 10**30))
    require_memory(comm, cells * (_BYTES_PER_COLUMN / layers + _BYTES_PER_CELL), f"a mesh of {cells:.3g} cells")
    if 4 * columns * (layers + 1) > np.iinfo(PETSc.IntType).max:
        raise InputError(
            f"a mesh of {cells:.3g} cells has more unknowns than this PETSc can number. "
            "Use a coarser mesh, or a PETSc configured with --with-64-bit-indices."
        )
    return np.arange(*block_starts(columns, comm.size)[comm.rank : comm.rank + 2])


def slice_mesh(width: float, height: float, nx: int, nz: int, *, walls: bool = False, comm: Any = None) -> Mesh:
    """A vertical slice [0, width] × [0, height] in m, of nx × nz equal cells. Collective.

    It has a rigid floor and lid, and is periodic in x unless it has side `walls`.
    `comm` is an mpi4py communicator; the default is all ranks.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    width, height = require_positive("width", width), require_positive("height", height)
    nx, nz = require_count("nx", nx), require_count("nz", nz)
    numbers = _own_columns(comm, nx, nz)
    ends = numbers[:, None] + [0, 1]
    vertices = ends if walls else ends % nx
    cells = BaseCells(numbers, vertices, vertices, (width * ends / nx)[..., None])
    parameters = {"mesh": "slice", "width": width, "height": height, "nx": nx, "nz": nz, "walls": bool(walls)}
    return Mesh(comm, cells, height * np.arange(nz + 1) / nz, parameters)


def _number_on_cube(point: np.ndarray, n: int) -> np.ndarray:
    """Number the whole points (..., 3) on the surface of the cube [0, n]³: its base, each ring, its top."""
    i, j, k = np.moveaxis(point, -1, 0)
    around = np.where((j == 0) | (i == n), i + j, 4 * n - i - j)
    below = (n + 1) ** 2 + 4 * n * (k - 1)
    return np.select([k == 0, k == n], [i * (n + 1) + j, below + i * (n + 1) + j], below + around)


def sphere_mesh(radius: float, n: int, *, comm: Any = None) -> Mesh:
    """The surface of an equiangular cubed sphere, of `radius` in m and 6 n² bilinear cells. Collective.

    `comm` is an mpi4py communicator; the default is all ranks.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    radius, n = require_positive("radius", radius), require_count("n", n)
    numbers = _own_columns(comm, 6 * n * n, 1)
    panel, row, column = np.unravel_index(numbers, (6, n, n))
    # Panels come in the order -x, -y, -z, +x, +y, +z, so that each touches the one before it.
    along = np.stack([column[:, None] + [0, 1, 0, 1], row[:, None] + [0, 0, 1, 1]], axis=-1)
    on_panel = np.insert(along, 0, (n * (panel // 3))[:, None], axis=-1)
    corners = np.take_along_axis(on_panel, (np.arange(3) - panel[:, None, None]) % 3, axis=-1)
    tangents = np.tan(np.pi / 4 * (2 * np.arange(n + 1) - n) / n)[corners]
    coordinates = radius * tangents / np.sqrt((tangents**2).sum(axis=-1, keepdims=True))
    middles = corners[:, side_corners(2)].sum(axis=2)  # of the sides, on a cube of twice the size
    cells = BaseCells(numbers, _number_on_cube(corners, n), _number_on_cube(middles, 2 * n), coordinates)
    return Mesh(comm, cells, None, {"mesh": "sphere", "radius": radius, "n": n})
