"""Cuts through a field, small enough for every rank to hold."""

import math

import numpy as np

from ..mesh.geometry import unit_corners
from ..mesh.mesh import Mesh
from ..runtime.errors import InputError, real_number, require_count
from ..runtime.rounding import ROUNDING, apart


def _columns_at(mesh: Mesh, name: str, value: float) -> np.ndarray:
    """Whether each owned column has that `value` of the horizontal coordinate `name`."""
    corners = mesh.positions(unit_corners(mesh.dimension), np.zeros(()))[mesh.coordinate_names.index(name)]
    least, greatest = mesh.bounds[name]
    nudge = 1e-9 * (greatest - least)  # A line along the cells' sides takes those on one side of it.
    offsets = corners - (value + nudge if value + nudge < greatest else value - nudge)
    if name == "longitude":
        offsets = (offsets + np.pi) % (2 * np.pi) - np.pi
    low, high = offsets.min(axis=1), offsets.max(axis=1)
    is_crossed = (low < 0) & (high > 0)
    if name == "longitude":  # The offsets also change sign on the far side of the sphere.
        is_crossed &= high - low < np.pi
    return is_crossed


def _checked_cut(mesh: Mesh, given: dict[str, float]) -> dict[str, float]:
    """A user's cut, moved onto the mesh if only rounding parts the two."""
    names, cut = mesh.coordinate_names, {}
    for name, number in given.items():
        if name not in names or math.isnan(value := real_number(number)):
            raise InputError(
                f"a preview is cut by giving a number for one of {', '.join(names)}, not {name}={number!r}."
            )
        least, greatest = (-np.pi, 2 * np.pi) if name == "longitude" else mesh.bounds[name]
        cut[name] = min(max(value, min(least, 0) if name == "z" else least), greatest)
        if abs(value - cut[name]) > ROUNDING * max(-least, greatest):
            shown, _ = apart(value, cut[name])
            raise InputError(f"the cut {name}={shown} misses the mesh. Give one from {least:.8g} to {greatest:.8g}.")
    if len(names) - len(cut) > 2:
        raise InputError(f"a preview of a 3D field needs a cut, such as {names[1]}=0 or z=0.")
    return cut


def _thinned_columns(mesh: Mesh, most: int) -> np.ndarray:
    """Whether each owned column is kept when the ground plan is thinned to `most` points along each direction."""
    cell_numbers = mesh.cells.numbers[: mesh.columns]
    if not mesh.grid:
        return cell_numbers % math.ceil(mesh.cells.total / most**mesh.dimension) == 0
    counts = [axis.cells for axis in mesh.grid]
    kept = np.ones(mesh.columns, bool)
    for index, count in zip(np.unravel_index(cell_numbers, counts, order="F"), counts, strict=True):
        kept &= index % math.ceil(count / most) == 0
    return kept


def gather_preview(
    mesh: Mesh, heights: np.ndarray, values: np.ndarray, most: int, cut: dict[str, float]
) -> tuple[np.ndarray, ...]:
    """`Field.preview`, of the owned `values` (components, columns, heights). Collective."""
    most = require_count("most", most)
    cut = _checked_cut(mesh, cut)
    names = mesh.coordinate_names
    rows = [np.abs(heights - cut["z"]).argmin()] if "z" in cut else slice(None, None, math.ceil(len(heights) / most))
    free = [name for name in names[: mesh.dimension] if name not in cut]  # of the horizontal coordinates
    kept = _thinned_columns(mesh, most) if len(free) == mesh.dimension else np.ones(mesh.columns, bool)
    for name in cut.keys() - {"z"}:
        kept &= _columns_at(mesh, name, cut[name])

    centre = np.full((1, mesh.dimension), 0.5)
    positions = np.array(mesh.positions(centre, heights[rows], np.flatnonzero(kept)))[:, :, 0]
    coordinates = positions[[index for index, name in enumerate(names) if name not in cut]]
    own_table = np.concatenate([coordinates, values[:, kept][..., rows]])  # (coordinates and components, columns, rows)
    own_numbers = mesh.cells.numbers[: mesh.columns][kept]
    table = np.concatenate(mesh.comm.allgather(own_table), axis=1)
    cell_numbers = np.concatenate(mesh.comm.allgather(own_numbers))
    if not len(cell_numbers):
        raise InputError(f"the cut {cut} misses the mesh, whose bounds are {mesh.bounds}.")
    if len(free) == 1:
        along_line = table[0, :, 0]
        order = np.lexsort((cell_numbers, along_line))[:: math.ceil(len(cell_numbers) / most)]
    else:
        order = np.argsort(cell_numbers)
    return tuple(table[:, order])
