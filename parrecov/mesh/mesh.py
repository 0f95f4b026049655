"""A distributed base mesh, extruded in layers."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..runtime.ensembles import require_same_on_all
from ..runtime.ranges import ranges
from ..runtime.startup import PETSc
from .connectivity import connect
from .geometry import area_elements, contract, measure, shape_functions, unit_corners
from .halos import Ties, tie_ghosts
from .plex import BaseCells, Points, distribute, send_rows

Result = TypeVar("Result")


class Axis(NamedTuple):
    """One horizontal direction of a slice or a box."""

    length: float  # m
    cells: int
    walls: bool

    @property
    def faces(self) -> int:
        """How many faces lie across it. With no walls, the two ends are one face."""
        return self.cells + 1 if self.walls else self.cells


def periods_of(grid: tuple[Axis, ...]) -> dict[str, float]:
    """The length of each periodic direction, by its coordinate's name."""
    return {name: axis.length for name, axis in zip("xy", grid, strict=False) if not axis.walls}


class Mesh:
    """Columns of cells, shared between ranks; a column is never split. Made by a builder.

    `cells`, `facets` and `vertices` are the base mesh's, and layers are the last index of every array.
    `parameters` holds the builder's name and arguments. Construction is collective.
    With no `levels` it is a surface, held as one layer of 1 m so that the same kernels serve.
    `levels`, and `heights` between them, are where the ground is at 0; `positions` follows the terrain.
    A slice or a box has a `grid`. Its cells are numbered with x fastest, and its facets axis by axis.
    It `is_regular`, and so is any other mesh of equal rectangles whose builder says so.
    """

    def __init__(
        self,
        comm: Any,
        own: BaseCells,
        levels: np.ndarray | None,
        parameters: dict[str, Any],
        grid: tuple[Axis, ...] = (),
        is_regular: bool = False,
    ) -> None:
        PETSc.garbage_cleanup(comm)  # Frees what earlier meshes left, on all ranks at once.
        require_same_on_all(comm, parameters, "the mesh's")
        self.comm = comm
        self.parameters = parameters
        self.grid = grid
        self.is_regular = bool(grid) or is_regular
        self.radius: float = parameters.get("radius", math.inf)
        self.extruded = levels is not None
        if levels is None:
            levels = np.array([0.0, 1.0])
        self.levels = levels
        self.layers = len(levels) - 1
        self.heights = (levels[1:] + levels[:-1]) / 2

        self.plex, base, self.cells, self.facets, self.vertices = distribute(comm, own)
        self.columns = self.cells.owned_count
        self.coordinates = base.coordinates
        self.ground = base.ground
        self.centre_ground = self.ground.mean(axis=1)
        self.has_terrain = bool(comm.allreduce(int(self.ground.any())))
        # The local columns whose heights may differ. On level ground, the first stands for all.
        self.distinct = slice(None) if self.has_terrain else slice(0, 1)
        self.connectivity, self.walls = connect(base, self.facets, self.vertices, self.from_owners)

        thickness = self.depths = np.diff(levels)
        if self.extruded:  # The mean of r²/a² over each layer, which is 1 unless this is a shell
            thickness = thickness * (self.widening(self.heights) ** 2 + (thickness / self.radius) ** 2 / 12)
        # At a level the nearer layer weighs more, which keeps second order on stretched layers.
        self.share_below = np.concatenate([[0], thickness[1:] / (thickness[1:] + thickness[:-1]), [1]])
        self.geometry = measure(
            self.coordinates, self.ground / levels[-1], self.connectivity.outward, thickness, self.depths
        )
        self.w_thickness = self.depths * (self.depths / thickness)  # what a layer counts for in the inertia of w
        self.is_uniform = bool(grid) and not self.has_terrain  # Its cells are all alike, but for their thickness.

        self.dimension = len(self.connectivity.axes)
        self.corners = 2**self.dimension
        self.on_sphere = self.coordinates.shape[2] > self.dimension
        self.is_unstructured = not (grid or self.on_sphere)
        horizontal = ("longitude", "latitude") if self.on_sphere else ("x", "y")[: self.dimension]
        self.coordinate_names: tuple[str, ...] = (*horizontal, "z") if self.extruded else horizontal
        self.cell_count = self.cells.total * self.layers
        # Owned cells, and the ghosts that share a vertex with one.
        vertices = self.connectivity.vertices
        self.near = np.isin(vertices, vertices[: self.columns]).any(axis=1)
        self.shared: dict[Any, Any] = {}  # see `once_per_mesh`

    def from_owners(self, table: np.ndarray, points: Points | None = None) -> np.ndarray:
        """`table`, by cell or by `points`, with each ghost's row taken from its owner. Collective."""
        places = (points or self.cells).plex_points
        _, size = self.plex.getChart()
        by_point = np.zeros((size, *table.shape[1:]), table.dtype)
        by_point[places] = table
        return send_rows(self.plex.getPointSF(), by_point, by_point.copy())[places]

    @functools.cached_property
    def cell_ties(self) -> Ties:
        """What ties the ghost cells to their owners. Collective on first use."""
        count = len(self.cells)
        places = self.from_owners(np.column_stack([np.full(count, self.comm.rank), np.arange(count)]))
        return tie_ghosts(self.comm, count, np.arange(self.columns, count), *places[self.columns :].T)

    def widening(self, heights: np.ndarray) -> np.ndarray:
        """How much longer a horizontal line is at `heights` than on the base mesh."""
        curvature = 1 / self.radius if self.extruded else 0.0
        return 1 + heights * curvature

    def geopotential_height(self, heights: np.ndarray) -> np.ndarray:
        """Φ/g at true `heights`, in m. In a shell, gravity falls as the inverse square of the radius."""
        return heights / self.widening(heights)

    def decay(self, heights: np.ndarray) -> np.ndarray:
        """The share of the ground's height by which `heights` are raised (Gal-Chen and Somerville, 1975)."""
        return 1 - heights / self.levels[-1]

    def raised(self, heights: np.ndarray) -> np.ndarray:
        """The true `heights` above the centre of each local column, in m; shape (cells, len(heights))."""
        return heights + np.outer(self.centre_ground, self.decay(heights))

    @functools.cached_property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The least and greatest value of each coordinate. Collective on first use."""
        points = self.positions(unit_corners(self.dimension), self.levels[[0, -1]])
        found = ranges(self.comm, dict(zip(self.coordinate_names, points, strict=True)))
        return {name: (found[f"{name}_min"], found[f"{name}_max"]) for name in self.coordinate_names}

    def positions(self, xi: np.ndarray, heights: np.ndarray, cells: Any = None) -> tuple[np.ndarray, ...]:
        """The coordinates of `coordinate_names`, in m or radians, each of shape (cells, n, *heights.shape).

        `xi` are points (n, dimension) of the unit base cell, or (cells, n, dimension) if they differ
        between cells. The default `cells` are the owned ones.
        """
        if cells is None:
            cells = self.cells.owned
        phi = shape_functions(xi)
        base = np.moveaxis(contract(phi, self.coordinates[cells]), 2, 0).copy()
        ground = contract(phi, self.ground[cells, :, None])[..., 0]
        raised = heights + np.multiply.outer(ground, self.decay(heights))
        if self.on_sphere:
            x, y, z = base
            base = np.array([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        spread = np.broadcast_arrays(*base.reshape(*base.shape, *[1] * heights.ndim), raised)
        return tuple(np.array(coordinate) for coordinate in spread[: len(self.coordinate_names)])

    def local_components(self, vectors: np.ndarray, positions: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        """Horizontal Cartesian `vectors` (..., components), along the horizontal coordinates at `positions`."""
        if not self.on_sphere:
            return list(np.moveaxis(vectors, -1, 0))
        x, y, z = np.moveaxis(vectors, -1, 0)
        longitude, latitude, *_ = positions
        outward = x * np.cos(longitude) + y * np.sin(longitude)
        return [y * np.cos(longitude) - x * np.sin(longitude), z * np.cos(latitude) - outward * np.sin(latitude)]

    def base_weights(self, xi: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """A quadrature rule of the unit base cell, as weights (columns, len(xi)) for the owned ones."""
        owned = self.cells.owned
        return weights * area_elements(self.coordinates[owned], self.ground[owned] / self.levels[-1], xi)

    def __repr__(self) -> str:
        shown = dict(self.parameters)
        if "levels" in shown:
            shown["levels"] = "stretched"
        if shown["mesh"] == "Gmsh":  # Gmsh can leave periodicity out of a file, so users must see what it had.
            shown.setdefault("periodic", False)
        details = ", ".join(f"{name}={value}" for name, value in shown.items() if name != "mesh")
        return f"{self.parameters['mesh']} mesh of {self.cell_count:,} cells ({details})"


def once_per_mesh(make: Callable[..., Result]) -> Callable[..., Result]:
    """Keep the result of `make(mesh, *arguments)` for as long as the mesh lives."""

    @functools.wraps(make)
    def shared(mesh: Mesh, *arguments: Any) -> Result:
        if (make, arguments) not in mesh.shared:
            mesh.shared[make, arguments] = make(mesh, *arguments)
        return mesh.shared[make, arguments]

    return shared
