"""The built-in meshes. Each rank makes only its own cells."""

from typing import Any

import numpy as np

from ..runtime.errors import InputError, require_count, require_positive
from ..runtime.memory import require_memory
from ..runtime.startup import MPI, PETSc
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
    parameters = {"kind": "slice", "width": width, "height": height, "nx": nx, "nz": nz, "walls": bool(walls)}
    return Mesh(comm, cells, height * np.arange(nz + 1) / nz, parameters)
