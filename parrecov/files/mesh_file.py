"""The points and cells with which ParaView draws a mesh that is not rectilinear. Written once for a run."""

from typing import Any

import numpy as np

from ..mesh.geometry import unit_corners
from ..mesh.mesh import Mesh
from ..spaces.layout import LOOP, Distributed, staggering
from ..version import FORMAT_VERSION, MESH_FILE
from .folder import RunFolder
from .hdf5 import set_attributes, write_file


def _curved_grid(mesh: Mesh, vertical: str, across: int | None) -> dict[str, Distributed]:
    """The place of each value of a slice or a box. A slice lies in ParaView's x-y plane."""
    place = staggering(mesh, vertical, across)
    rows = np.pad(place.positions(), [(0, 0), (0, 0), (0, 2 - mesh.dimension)])
    return {
        f"points.{'.'.join(place.dimensions)}": Distributed(place.points, rows, (*place.shape, 3), points_last=True)
    }


def _cells(mesh: Mesh, vertical: str) -> dict[str, Distributed]:
    """A cell round each value of ρ's space, or of θ's, with corners of its own."""
    heights = mesh.levels if vertical == "z" else np.concatenate([[0], mesh.heights, mesh.levels[-1:]])
    if mesh.on_sphere:
        heights = heights if mesh.extruded else heights[:1]
        points = mesh.coordinates[: mesh.columns, None, LOOP] * mesh.widening(heights)[:, None, None]
    else:
        points = np.stack(mesh.positions(unit_corners(2)[LOOP], heights), axis=-1).swapaxes(1, 2)
    total = mesh.cells.total
    name = ".".join(staggering(mesh, vertical).dimensions)
    numbers = 4 * (mesh.cells.numbers[:, None, None] + total * np.arange(len(heights))[:, None]) + np.arange(4)
    corners = np.concatenate([numbers[:, :-1], numbers[:, 1:]], axis=2) if mesh.extruded else numbers
    _, rows, corners_per_cell = corners.shape
    return {
        f"points.{name}": Distributed(mesh.cells, points, (4 * total * len(heights), 3), points_last=True),
        f"cells.{name}": Distributed(mesh.cells, corners, (total * rows, corners_per_cell), points_last=True),
    }


def write_mesh_file(folder: RunFolder, mesh: Mesh) -> None:
    """Write the file, if `mesh` needs one. Collective."""
    if not mesh.grid:
        datasets = _cells(mesh, "z")
        if mesh.extruded:
            datasets |= _cells(mesh, "z_face")
    elif mesh.has_terrain:
        datasets = _curved_grid(mesh, "z_face", across=None)
        for across in None, *range(mesh.dimension):
            datasets |= _curved_grid(mesh, "z", across)
    else:
        return

    def describe(file: Any) -> None:
        set_attributes(file, {"format_version": np.int32(FORMAT_VERSION)})

    write_file(folder, MESH_FILE, datasets, describe)
