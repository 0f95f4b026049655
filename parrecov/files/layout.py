"""How a mesh's values are arranged in a snapshot: dimensions, coordinates and their CF attributes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..mesh.geometry import unit_corners
from ..mesh.mesh import Mesh
from ..mesh.plex import Points
from ..spaces.faces import normal_speeds
from ..spaces.field import Field
from .hdf5 import Distributed

LOOP = [0, 1, 3, 2]  # a quadrilateral's corners, in order round it


@dataclass(frozen=True)
class Staggering:
    """Where a variable's values lie: on `points` of the base mesh, at each of `heights`."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    points: Points
    heights: np.ndarray

    def dataset(self, name: str, rows: np.ndarray, before: tuple[int, ...] = ()) -> Distributed:
        """The dataset of `rows` (local points, heights), with the further axes `before` its own."""
        return Distributed(name, self.points, rows, (*before, *self.shape), points_last=True)


class Variable(NamedTuple):
    """A dataset of a snapshot, with the names of its dimensions."""

    dataset: Distributed
    dimensions: tuple[str, ...]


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
    return Staggering(tuple(sizes), tuple(sizes.values()), points, heights)


def variables(fields: dict[str, Field]) -> dict[str, tuple[Staggering, np.ndarray]]:
    """The staggering and the local values of each variable. Collective."""
    found: dict[str, tuple[Staggering, np.ndarray]] = {}
    for name, field in fields.items():
        mesh = field.mesh
        if field.space.name != "velocity":
            found[name] = staggering(mesh, "z" if field.space.name == "rho" else "z_face"), field.columns
            continue
        speeds = np.zeros(field.space.size)
        speeds[field.space.owned] = normal_speeds(mesh, field.owned)
        sides, w = field.space.views(speeds)
        if mesh.grid:
            found |= {"uv"[axis]: (staggering(mesh, "z", axis), sides) for axis in range(mesh.dimension)}
        else:
            u, v, _ = field.at_nodes_of("rho")
            found |= {"u": (staggering(mesh, "z"), u[:, 0]), "v": (staggering(mesh, "z"), v[:, 0])}
        found["w"] = staggering(mesh, "z_face"), w
    return found


def axes(mesh: Mesh) -> dict[str, np.ndarray]:
    """The values along each dimension that is small enough for every rank."""
    values = {"z": mesh.heights, "z_face": mesh.levels} if mesh.extruded else {}
    for name, axis in zip("xy", mesh.grid, strict=False):
        spacing = axis.length / axis.cells
        values |= {name: spacing * (np.arange(axis.cells) + 0.5), f"{name}_face": spacing * np.arange(axis.faces)}
    return values if mesh.grid else values | {"corner": np.arange(4, dtype=np.int32)}


def _centres_and_outlines(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Of the owned columns, in m or degrees: shapes (2 coordinates, columns, 1) and (2 coordinates, columns, 4)."""
    xi = np.vstack([[0.5, 0.5], unit_corners(2)[LOOP]])
    x, y, *_ = mesh.positions(xi, np.zeros(()))
    if mesh.on_sphere:
        centre = x[:, :1]
        longitude = centre + (x - centre + math.pi) % (2 * math.pi) - math.pi  # with no jump within a cell
        x, y = np.degrees([longitude, y])
    centres, outlines = np.split(np.array([x, y]), [1], axis=2)
    if mesh.on_sphere:
        # CF lists corners anticlockwise, and half of the cube's panels have theirs the other way.
        first, second, _, last = np.moveaxis(mesh.coordinates[: mesh.columns, LOOP], 1, 0)
        clockwise = np.sum(np.cross(second - first, last - first) * first, axis=1) < 0
        outlines[:, clockwise] = outlines[:, clockwise, ::-1]
    return centres, outlines


def plan(mesh: Mesh) -> list[Variable]:
    """The variables that place each column: its terrain, and without a grid its number, centre and outline."""
    flat = staggering(mesh, None)
    found = []
    if mesh.has_terrain:
        found.append(Variable(flat.dataset("terrain", mesh.raised(np.zeros(1))), flat.dimensions))
    if mesh.grid:
        return found
    found.append(Variable(flat.dataset("cell", mesh.cells.numbers[:, None].astype(float)), ("cell",)))
    centres, outlines = _centres_and_outlines(mesh)
    for name, centre, outline in zip(mesh.coordinate_names, centres, outlines, strict=False):
        bounds = Distributed(f"{name}_bounds", mesh.cells, outline, (mesh.cells.total, 4))
        found.append(Variable(flat.dataset(name, centre), ("cell",)))
        found.append(Variable(bounds, ("cell", "corner")))
    return found
