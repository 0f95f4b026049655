"""A distributed base mesh, extruded in layers."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..runtime.startup import PETSc
from .connectivity import connect
from .geometry import contract, jacobians, measure, shape_functions
from .plex import BaseCells, distribute, send_rows

Result = TypeVar("Result")


class Mesh:
    """Columns of cells, shared between ranks; a column is never split. Made by `slice_mesh`.

    `cells`, `facets` and `vertices` are the base mesh's, and layers are the last index of every array.
    `parameters` holds the builder's name and arguments. Construction is collective.
    """

    def __init__(self, comm: Any, own: BaseCells, levels: np.ndarray, parameters: dict[str, Any]) -> None:
        PETSc.garbage_cleanup(comm)  # Frees what earlier meshes left, on all ranks at once.
        self.comm = comm
        self.parameters = parameters
        self.levels = levels
        self.layers = len(levels) - 1
        self.heights = (levels[1:] + levels[:-1]) / 2
        self.plex, base, self.cells, self.facets, self.vertices = distribute(comm, own)
        self.columns = self.cells.owned.stop
        self.coordinates = base.coordinates
        self.connectivity, self.walls = connect(base, self.facets, self.vertices, self._from_owners)
        self.geometry = measure(self.coordinates, self.connectivity.outward, levels)
        self.dimension = len(self.connectivity.axes)
        self.corners = 2**self.dimension
        self.coordinate_names = (*"xy"[: self.dimension], "z")
        self.cell_count = self.cells.total * self.layers
        # Owned cells, and the ghosts that share a vertex with one.
        vertices = self.connectivity.vertices
        self.near = np.isin(vertices, vertices[: self.columns]).any(axis=1)
        self.shared: dict[Any, Any] = {}  # see `once_per_mesh`

    def _from_owners(self, table: np.ndarray) -> np.ndarray:
        by_point = np.zeros((self.plex.getChart()[1], *table.shape[1:]), table.dtype)
        by_point[self.cells.plex_points] = table
        return send_rows(self.plex.getPointSF(), by_point, by_point.copy())[self.cells.plex_points]

    def positions(self, xi: np.ndarray, heights: np.ndarray, cells: Any = None) -> tuple[np.ndarray, ...]:
        """Coordinates in m, such as (x, z), each of shape (cells, len(xi), *heights.shape).

        `xi` are points (n, dimension) of the unit base cell. The default `cells` are the owned ones.
        """
        corners = self.coordinates[self.cells.owned if cells is None else cells]
        base = np.moveaxis(contract(shape_functions(xi), corners), 2, 0)
        spread = np.broadcast_arrays(*base.reshape(*base.shape, *[1] * heights.ndim), heights)
        return tuple(np.array(coordinate) for coordinate in spread)

    def base_weights(self, xi: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A quadrature rule of the unit base cell, as weights (columns, len(xi)) for the owned ones."""
        return weights * jacobians(self.coordinates[: self.columns], xi)[1]

    def __repr__(self) -> str:
        details = ", ".join(f"{name}={value}" for name, value in self.parameters.items() if name != "kind")
        return f"{self.parameters['kind']} mesh of {self.cell_count:,} cells ({details})"


def once_per_mesh(make: Callable[..., Result]) -> Callable[..., Result]:
    """Keep the result of `make(mesh, *arguments)` for as long as the mesh lives."""

    @functools.wraps(make)
    def shared(mesh: Mesh, *arguments: Any) -> Result:
        if (make, arguments) not in mesh.shared:
            mesh.shared[make, arguments] = make(mesh, *arguments)
        return mesh.shared[make, arguments]

    return shared
