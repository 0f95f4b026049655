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
    """Columns of cells, shared between ranks; a column is never split. Made by a builder.

    `cells`, `facets` and `vertices` are the base mesh's, and layers are the last index of every array.
    `parameters` holds the builder's name and arguments. Construction is collective.
    With no `levels` it is a surface, held as one layer of 1 m so that the same kernels serve.
    """

    def __init__(self, comm: Any, own: BaseCells, levels: np.ndarray | None, parameters: dict[str, Any]) -> None:
        PETSc.garbage_cleanup(comm)  # Frees what earlier meshes left, on all ranks at once.
        self.comm = comm
        self.parameters = parameters
        self.extruded = levels is not None
        self.levels = levels = np.array([0.0, 1.0]) if levels is None else levels
        self.layers = len(levels) - 1
        self.heights = (levels[1:] + levels[:-1]) / 2
        self.plex, base, self.cells, self.facets, self.vertices = distribute(comm, own)
        self.columns = self.cells.owned.stop
        self.coordinates = base.coordinates
        self.connectivity, self.walls = connect(base, self.facets, self.vertices, self._from_owners)
        self.geometry = measure(self.coordinates, self.connectivity.outward, levels)
        self.dimension = len(self.connectivity.axes)
        self.corners = 2**self.dimension
        self.on_sphere = self.coordinates.shape[2] > self.dimension
        horizontal = ("longitude", "latitude") if self.on_sphere else "xy"[: self.dimension]
        self.coordinate_names = (*horizontal, *"z" * self.extruded)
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
        """The coordinates of `coordinate_names`, in m or radians, each of shape (cells, n, *heights.shape).

        `xi` are points (n, dimension) of the unit base cell, or (cells, n, dimension) if they differ
        between cells. The default `cells` are the owned ones.
        """
        corners = self.coordinates[self.cells.owned if cells is None else cells]
        base = np.moveaxis(contract(shape_functions(xi), corners), 2, 0).copy()
        if self.on_sphere:
            x, y, z = base
            base = np.array([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        spread = np.broadcast_arrays(*base.reshape(*base.shape, *[1] * heights.ndim), heights)
        return tuple(np.array(coordinate) for coordinate in spread[: len(self.coordinate_names)])

    def local_components(self, vectors: np.ndarray, positions: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        """Horizontal Cartesian `vectors` (..., components), along the horizontal coordinates at `positions`."""
        if not self.on_sphere:
            return list(np.moveaxis(vectors, -1, 0))
        (x, y, z), (longitude, latitude) = np.moveaxis(vectors, -1, 0), positions[:2]
        outward = x * np.cos(longitude) + y * np.sin(longitude)
        return [y * np.cos(longitude) - x * np.sin(longitude), z * np.cos(latitude) - outward * np.sin(latitude)]

    def base_weights(self, xi: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A quadrature rule of the unit base cell, as weights (columns, len(xi)) for the owned ones."""
        return weights * jacobians(self.coordinates[: self.columns], xi)[1]

    def __repr__(self) -> str:
        details = ", ".join(f"{name}={value}" for name, value in self.parameters.items() if name != "mesh")
        return f"{self.parameters['mesh']} mesh of {self.cell_count:,} cells ({details})"


def once_per_mesh(make: Callable[..., Result]) -> Callable[..., Result]:
    """Keep the result of `make(mesh, *arguments)` for as long as the mesh lives."""

    @functools.wraps(make)
    def shared(mesh: Mesh, *arguments: Any) -> Result:
        if (make, arguments) not in mesh.shared:
            mesh.shared[make, arguments] = make(mesh, *arguments)
        return mesh.shared[make, arguments]

    return shared
