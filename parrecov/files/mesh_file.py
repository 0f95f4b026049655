"""The points and cells with which ParaView draws a mesh that is not rectilinear. Written once for a run."""

from typing import Any

import numpy as np

from ..mesh.geometry import unit_corners
from ..mesh.mesh import Mesh
from ..spaces.faces import by_facet
from ..version import FORMAT_VERSION, MESH_FILE
from .folder import RunFolder
from .hdf5 import Distributed, set_attributes, write_file
from .layout import LOOP, staggering


def _curved_grid(mesh: Mesh, vertical: str, across: int | None) -> Distributed:
    """The place of each value of a slice or a box. A slice lies in ParaView's x-y plane."""
    place = staggering(mesh, vertical, across)
    xi = np.full((2 * mesh.dimension + 1, mesh.dimension), 0.5)  # the middle of each side, and then of the cell
    for side in range(2 * mesh.dimension):
        xi[side, side // 2] = side % 2
    points = np.stack(mesh.positions(xi, place.heights, slice(None)), axis=-1)
    points = np.pad(points, [(0, 0)] * 3 + [(0, 2 - mesh.dimension)])
    on_sides, at_centres = points[:, :-1], points[:, -1]
    rows = at_centres if across is None else by_facet(mesh, on_sides)
    if across is not None and not mesh.grid[across].walls:  # The two ends are one face, which files put at 0.
        at_far_end = rows[..., across] >= (1 - 1e-9) * mesh.grid[across].length
        rows[at_far_end, across] = 0
    return Distributed(f"points.{'.'.join(place.dimensions)}", place.points, rows, (*place.shape, 3), points_last=True)


def _cells(mesh: Mesh, vertical: str) -> list[Distributed]:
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
    return [
        Distributed(f"points.{name}", mesh.cells, points, (4 * total * len(heights), 3), points_last=True),
        Distributed(f"cells.{name}", mesh.cells, corners, (total * rows, corners_per_cell), points_last=True),
    ]


def write_mesh_file(folder: RunFolder, mesh: Mesh) -> None:
    """Write the file, if `mesh` needs one. Collective."""
    if not mesh.grid:
        datasets = _cells(mesh, "z")
        if mesh.extruded:
            datasets += _cells(mesh, "z_face")
    elif mesh.has_terrain:
        datasets = [_curved_grid(mesh, "z_face", across=None), _curved_grid(mesh, "z", across=None)]
        datasets += [_curved_grid(mesh, "z", across) for across in range(mesh.dimension)]
    else:
        return

    def describe(file: Any) -> None:
        set_attributes(file, {"format_version": np.int32(FORMAT_VERSION)})

    write_file(folder, MESH_FILE, datasets, describe)
