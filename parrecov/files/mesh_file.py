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
    place, xi = staggering(mesh, vertical, across), np.full((2 * mesh.dimension + 1, mesh.dimension), 0.5)
    for side in range(2 * mesh.dimension):
        xi[side, side // 2] = side % 2
    points = np.stack(mesh.positions(xi, place.heights, slice(None)), axis=-1)
    points = np.pad(points, [(0, 0)] * 3 + [(0, 2 - mesh.dimension)])
    rows = points[:, -1] if across is None else by_facet(mesh, points[:, :-1])
    if across is not None and not mesh.grid[across].walls:  # The two ends are one face, which files put at 0.
        length = mesh.grid[across].length
        rows[..., across] *= rows[..., across] < (1 - 1e-9) * length
    return Distributed(f"points.{'.'.join(place.dimensions)}", place.points, rows, (*place.shape, 3), points_last=True)


def _cells(mesh: Mesh, vertical: str) -> list[Distributed]:
    """A cell round each value of ρ's space, or of θ's, with corners of its own."""
    heights = mesh.levels if vertical == "z" else np.concatenate([[0], mesh.heights, mesh.levels[-1:]])
    if mesh.on_sphere:
        heights = heights if mesh.extruded else heights[:1]
        points = mesh.coordinates[: mesh.columns, None, LOOP] * mesh.widening(heights)[:, None, None]
    else:
        points = np.stack(mesh.positions(unit_corners(2)[LOOP], heights), axis=-1).swapaxes(1, 2)
    total, name = mesh.cells.total, ".".join(staggering(mesh, vertical).dimensions)
    numbers = 4 * (mesh.cells.numbers[:, None, None] + total * np.arange(len(heights))[:, None]) + np.arange(4)
    corners = np.concatenate([numbers[:, :-1], numbers[:, 1:]], axis=2) if mesh.extruded else numbers
    return [
        Distributed(f"points.{name}", mesh.cells, points, (4 * total * len(heights), 3), points_last=True),
        Distributed(f"cells.{name}", mesh.cells, corners, (total * corners.shape[1], corners.shape[2]), True),
    ]


def write_mesh_file(folder: RunFolder, mesh: Mesh) -> None:
    """Write the file, if `mesh` needs one. Collective."""
    if not mesh.grid:
        datasets = _cells(mesh, "z") + (_cells(mesh, "z_face") if mesh.extruded else [])
    elif mesh.has_terrain:
        places = [("z_face", None), *(("z", across) for across in [None, *range(mesh.dimension)])]
        datasets = [_curved_grid(mesh, *place) for place in places]
    else:
        return

    def describe(file: Any) -> None:
        set_attributes(file, {"format_version": np.int32(FORMAT_VERSION)})

    write_file(folder, MESH_FILE, datasets, describe)
