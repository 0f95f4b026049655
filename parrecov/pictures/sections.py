"""Sections through the variables of a snapshot. This needs no MPI, and reads no more than a picture can show."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..runtime.reading import open_hdf5
from ..version import SNAPSHOTS

_MOST_POINTS = 600  # along each axis


class Section(NamedTuple):
    """Values (rows, columns) at the points (across, up), in km or degrees. A sphere's surface has only columns."""

    time: float
    across: np.ndarray
    up: np.ndarray
    values: np.ndarray
    labels: tuple[str, str]
    where: str = ""


def fields_in(file: Any) -> dict[str, tuple[str, ...]]:
    """The dimensions of each variable of an open snapshot that depends on time."""
    found = {
        name: tuple(dimension[0].name.lstrip("/") for dimension in variable.dims)
        for name, variable in file.items()
        if variable.ndim > 1
    }
    return {name: dimensions for name, dimensions in found.items() if dimensions[0] == "time"}


def nearest_snapshot(folder: Path, time: float) -> Path:
    """Of a run's snapshots, the one nearest to `time` in s."""

    def distance(snapshot: Path) -> float:
        with open_hdf5(snapshot) as file:
            return abs(file["time"][0] - time)

    return min(sorted(folder.glob(SNAPSHOTS)), key=distance)


def _thinned(size: int, most: int = _MOST_POINTS) -> slice:
    """Every so many of `size` points, so that at most `most` are left."""
    return slice(None, None, math.ceil(size / most))


def _crossing(file: Any) -> tuple[np.ndarray, np.ndarray, str]:
    """The columns of a mesh without a grid that a line through its middle crosses, their places, and its name."""
    on_sphere = "longitude" in file
    bounds = file["longitude_bounds" if on_sphere else "y_bounds"][()]
    middle = 0.0 if on_sphere else (bounds.min() + bounds.max()) / 2
    offsets = bounds - middle - 1e-9 * np.ptp(bounds)
    columns = np.flatnonzero((offsets.min(axis=1) < 0) & (offsets.max(axis=1) > 0))
    if len(columns) < 2:  # The line passes between parts of the mesh.
        columns = np.sort(np.argsort(np.abs(offsets.mean(axis=1)))[: math.isqrt(len(bounds)) + 1])
    columns = columns[_thinned(len(columns))]
    if on_sphere:
        return columns, file["latitude"][columns], ", longitude 0"
    return columns, file["x"][columns] / 1e3, f", y = {middle / 1e3:.4g} km"


def _vertical_section(file: Any, name: str) -> Section:
    _time, vertical, *horizontal = fields_in(file)[name]
    index: tuple[Any, ...]  # of the section's columns, along the horizontal dimensions
    if horizontal == ["cell"]:
        columns, across, where = _crossing(file)
        index = (columns,)
    else:
        x = file[horizontal[-1]]
        along_x = _thinned(len(x))
        across = x[along_x] / 1e3
        if len(horizontal) == 1:
            index = (along_x,)
            where = ""
        else:
            y = file[horizontal[0]]
            middle = len(y) // 2
            index = middle, along_x
            where = f", y = {y[middle] / 1e3:.4g} km"

    rows = _thinned(len(file[vertical]))
    z = file[vertical][rows][:, None]
    lid = file["z_face"][-1]
    ground = file["terrain"][index] if "terrain" in file else np.zeros_like(across)
    up = (z + ground * (1 - z / lid)) / 1e3
    # A grid's whole lines are read far faster than every so many of their values.
    read, kept = (index, slice(None)) if horizontal == ["cell"] else (index[:-1], index[-1])
    values = file[name][(0, rows, *read)][:, kept]
    order = np.argsort(across)
    return Section(
        time=file["time"][0],
        across=np.broadcast_to(across[order], up.shape),
        up=up[:, order],
        values=values[:, order],
        labels=("latitude (°)" if "latitude" in file else "x (km)", "z (km)"),
        where=where,
    )


def read_plan(file: Any, name: str, height: float | None, most_cells: int = _MOST_POINTS**2 // 4) -> Section:
    """Seen from above: what lies on the ground, or the values at a true `height` in m, with NaN in the ground.

    A height of 0 follows the ground. A mesh without a grid is thinned to `most_cells`.
    """
    dimensions, variable = fields_in(file)[name][1:], file[name]
    if "cell" in dimensions:
        kept: tuple[slice, ...] = (_thinned(len(file["cell"]), most_cells),)
        on_sphere = "longitude" in file
        across, up = (
            file[axis][kept] / (1 if on_sphere else 1e3) for axis in (("longitude", "latitude") if on_sphere else "xy")
        )
        labels = ("longitude (°)", "latitude (°)") if on_sphere else ("x (km)", "y (km)")
    else:
        kept = tuple(_thinned(size) for size in variable.shape[-2:])
        y, x = (file[axis][each] / 1e3 for axis, each in zip(dimensions[-2:], kept, strict=True))
        (across, up), labels = np.meshgrid(x, y), ("x (km)", "y (km)")
    if not dimensions[0].startswith("z"):
        return Section(file["time"][0], across, up, variable[(0, *kept)], labels)
    assert height is not None
    nodes, lid, ground = file[dimensions[0]][()], file["z_face"][-1], np.zeros(across.shape)
    if "terrain" in file and height:  # A face takes the ground of the cell beside it.
        terrain = file["terrain"][kept]
        ground = np.pad(terrain, [(0, a - b) for a, b in zip(across.shape, terrain.shape, strict=True)], mode="edge")
    levels = (height - ground) / (1 - ground / lid)
    if (levels < 0).all():
        raise ValueError(f"--height {height:g} is within the ground everywhere. Give a greater one")
    places, values = np.interp(levels, nodes, np.arange(len(nodes))), np.zeros(across.shape)
    for node in range(math.floor(places.min()), math.ceil(places.max()) + 1):
        values += np.maximum(1 - np.abs(places - node), 0) * variable[(0, node, *kept)]
    return Section(
        file["time"][0], across, up, np.where(levels < 0, np.nan, values), labels, f", z = {height / 1e3:g} km"
    )


def has_plan(file: Any) -> bool:
    """Whether an open snapshot has two horizontal directions."""
    return "y" in file or "cell" in file


def read_section(snapshot: Path, name: str, height: float | None = None) -> Section:
    """The variable `name` in the vertical section through the middle, or at a `height` in m.

    What has no layers gives a map, or in a slice a line, with no `up`.
    """
    with open_hdf5(snapshot) as file:
        has_layers = fields_in(file)[name][1].startswith("z")
        if has_layers and height is None:
            return _vertical_section(file, name)
        if has_plan(file):
            return read_plan(file, name, height)
        return Section(file["time"][0], file["x"][()] / 1e3, np.zeros(0), file[name][0], ("x (km)", ""))
