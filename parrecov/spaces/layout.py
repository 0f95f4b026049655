"""How a mesh's values are arranged in files and in xarray: dimensions, coordinates and variables."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..mesh.geometry import unit_corners
from ..mesh.mesh import Mesh
from ..mesh.plex import Points
from .descriptions import DESCRIPTIONS, TOPOLOGY, Description, attributes_of, described, has_topology
from .faces import by_facet

LOOP = [0, 1, 3, 2]  # a quadrilateral's corners, in order round it


@dataclass(frozen=True)
class Distributed:
    """An array with one row for each base point, in the order of their global numbers."""

    points: Points
    rows: np.ndarray  # (local points, ...); only the owned ones are read
    shape: tuple[int, ...]  # of the whole
    points_last: bool = False  # whether the whole has the points after the rows' next axis

    @property
    def owned_rows(self) -> np.ndarray:
        return self.rows[self.points.owned]

    def owned_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Their places in the flat whole, which rise, and the values."""
        points, outer = self.points, self.rows.shape[1] if self.points_last else 1
        inner = math.prod(self.rows.shape[1:]) // outer
        values = self.owned_rows.reshape(points.owned_count, outer, inner).swapaxes(0, 1)
        row_starts = inner * (points.total * np.arange(outer)[:, None] + points.numbers[points.owned])
        return (row_starts[..., None] + np.arange(inner)).ravel(), values.ravel()


class Variable(NamedTuple):
    """Of a netCDF file. Its `values` are Distributed, or an array that every rank has."""

    dimensions: tuple[str, ...]
    values: Any
    attributes: dict[str, Any]


@dataclass(frozen=True)
class Staggering:
    """Where a variable's values lie: on `points` of the base mesh, at each of `heights`."""

    mesh: Mesh
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    points: Points
    heights: np.ndarray
    across: int | None  # the axis across which the points lie, if they are sides

    def variable(self, name: str, rows: np.ndarray, description: Description = ()) -> Variable:
        """Of `rows` (local points, heights)."""
        values = Distributed(self.points, rows, self.shape, points_last=True)
        return Variable(self.dimensions, values, attributes_of(self.mesh, name, self.dimensions, description))

    def positions(self, heights: np.ndarray | None = None) -> np.ndarray:
        """The coordinates (local points, heights, coordinates) of its values, or of other `heights` over its points."""
        mesh, across, heights = self.mesh, self.across, self.heights if heights is None else heights
        xi = np.full((1 if across is None else 2 * mesh.dimension, mesh.dimension), 0.5)
        if across is None:
            return np.stack(mesh.positions(xi, heights, slice(None)), axis=-1)[:, 0]
        for side in range(2 * mesh.dimension):
            xi[side, side // 2] = side % 2
        rows = by_facet(mesh, np.stack(mesh.positions(xi, heights, slice(None)), axis=-1))
        if not mesh.grid[across].walls:  # The two ends are one face, which files put at 0.
            rows[rows[..., across] >= (1 - 1e-9) * mesh.grid[across].length, across] = 0
        return rows


def staggering(mesh: Mesh, vertical: str | None, across: int | None = None) -> Staggering:
    """That of cells, or of the sides `across` an axis of a grid; along "z", "z_face", or nothing."""
    sizes = {}  # of the dimensions, the slowest first
    if vertical is None:
        heights = np.zeros(1)
    else:
        heights = mesh.levels if vertical == "z_face" else mesh.heights
        if mesh.extruded:
            sizes[vertical] = len(heights)
    if not mesh.grid:
        sizes["cell"] = mesh.cells.total
    for index, axis in reversed(list(enumerate(mesh.grid))):
        name = "xy"[index]
        if index == across:
            sizes[f"{name}_face"] = axis.faces
        else:
            sizes[name] = axis.cells
    if across is None:
        points = mesh.cells
    else:
        firsts = np.cumsum([0, *(mesh.cells.total // axis.cells * axis.faces for axis in mesh.grid)]).tolist()
        points = mesh.facets.between(firsts[across], firsts[across + 1])
    return Staggering(mesh, tuple(sizes), tuple(sizes.values()), points, heights, across)


def axes(mesh: Mesh) -> dict[str, np.ndarray]:
    """The values along each dimension that is small enough for every rank."""
    values = {"z": mesh.heights, "z_face": mesh.levels} if mesh.extruded else {}
    for name, axis in zip("xy", mesh.grid, strict=False):
        spacing = axis.length / axis.cells
        values |= {name: spacing * (np.arange(axis.cells) + 0.5), f"{name}_face": spacing * np.arange(axis.faces)}
    return values if mesh.grid else values | {"corner": np.arange(4, dtype=np.int32)}


def axis_variables(mesh: Mesh) -> dict[str, Variable]:
    """The `axes`, and over terrain the share of it by which each height is raised."""
    found = {}
    for name, values in axes(mesh).items():
        found[name] = Variable((name,), values, attributes_of(mesh, name, (name,)))
        if mesh.has_terrain and name in ("z", "z_face"):
            share = f"{name}_terrain_share"
            found[share] = Variable((name,), mesh.decay(values), attributes_of(mesh, share, (name,)))
    return found


def _loops(mesh: Mesh) -> np.ndarray:
    """The corners of each owned column, anticlockwise as CF lists them; shape (columns, 4)."""
    loops = np.tile(LOOP, (mesh.columns, 1))
    if mesh.on_sphere:  # Half of the cube's panels have theirs the other way.
        first, second, _, last = np.moveaxis(mesh.coordinates[: mesh.columns, LOOP], 1, 0)
        loops[np.sum(np.cross(second - first, last - first) * first, axis=1) < 0] = LOOP[::-1]
    return loops


def _centres_and_outlines(mesh: Mesh) -> list[np.ndarray]:
    """Of the owned columns, in m or degrees: shapes (2 coordinates, columns, 1) and (2 coordinates, columns, 4)."""
    x, y, *_ = mesh.positions(np.vstack([[0.5, 0.5], unit_corners(2)]), np.zeros(()))
    if mesh.on_sphere:
        centre = x[:, :1]
        longitude = centre + (x - centre + math.pi) % (2 * math.pi) - math.pi  # with no jump within a cell
        x, y = np.degrees([longitude, y])
    centres, corners = np.split(np.array([x, y]), [1], axis=2)
    return [centres, np.take_along_axis(corners, _loops(mesh)[None], axis=2)]


def _topology(mesh: Mesh) -> dict[str, Variable]:
    """The ground plan in the UGRID conventions, which call vertices nodes, and cells faces."""
    vertices, names, of_cells = mesh.vertices, mesh.coordinate_names[:2], mesh.connectivity.vertices
    numbers = vertices.numbers.astype(np.int32)

    def of_nodes(rows: np.ndarray, attributes: dict[str, str]) -> Variable:
        return Variable(("mesh_node",), Distributed(vertices, rows[:, None], (vertices.total,)), attributes)

    found = {"mesh_node": of_nodes(numbers, described(("number of the vertex", "1")))}
    for name, at_corners in zip(names, mesh.positions(unit_corners(2), np.zeros(()), slice(None)), strict=False):
        rows = np.empty(len(vertices))
        rows[of_cells] = np.degrees(at_corners) if mesh.on_sphere else at_corners
        found[f"mesh_node_{name}"] = of_nodes(rows, described((f"{name} of vertices", *DESCRIPTIONS[name][1:])))
    loops = numbers[np.take_along_axis(of_cells[: mesh.columns], _loops(mesh), axis=1)]
    found["mesh_face_nodes"] = Variable(
        ("cell", "corner"),
        Distributed(mesh.cells, loops, (mesh.cells.total, 4)),
        {"long_name": "vertices of each column", "cf_role": "face_node_connectivity", "start_index": np.int32(0)},
    )
    attributes = {
        "long_name": "topology of the ground plan",
        "cf_role": "mesh_topology",
        "topology_dimension": np.int32(2),
        "node_coordinates": " ".join(f"mesh_node_{name}" for name in names),
        "face_node_connectivity": "mesh_face_nodes",
        "face_dimension": "cell",
        "face_coordinates": " ".join(names),
    }
    return found | {TOPOLOGY: Variable((), np.array(0, np.int32), attributes)}


def plan(mesh: Mesh) -> dict[str, Variable]:
    """The variables that place each column: its terrain, and without a grid its number, centre and corners."""
    flat, found = staggering(mesh, None), {}
    if mesh.has_terrain:
        found["terrain"] = flat.variable("terrain", mesh.raised(np.zeros(1)))
    if mesh.grid:
        return found
    found["cell"] = flat.variable("cell", mesh.cells.numbers[:, None].astype(float))
    centres, outlines = _centres_and_outlines(mesh)
    for name, centre, outline in zip(mesh.coordinate_names, centres, outlines, strict=False):
        found[name] = flat.variable(name, centre)
        found[f"{name}_bounds"] = Variable(("cell", "corner"), Distributed(mesh.cells, outline, (*flat.shape, 4)), {})
    return found | _topology(mesh) if has_topology(mesh) else found


def over_time(mesh: Mesh, times: list[float], records: list[dict[str, Variable]]) -> dict[str, Variable]:
    """The variables of one record for each of `times`, joined along a first dimension "time"."""
    joined = {}
    for name, (dimensions, first, attributes) in records[0].items():
        parts = [record[name].values for record in records]
        if isinstance(first, Distributed):
            rows = np.hstack([part.rows for part in parts]) if len(parts) > 1 else first.rows
            values: Any = Distributed(first.points, rows, (len(parts), *first.shape), points_last=True)
        else:
            values = np.array(parts)
        joined[name] = Variable(("time", *dimensions), values, attributes)
    return joined | {"time": Variable(("time",), np.array(times), attributes_of(mesh, "time", ("time",)))}
