"""From the staggered variables of a snapshot to the places of another mesh. Nothing here is collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .axes import find_axes
from .scattered import scattered
from .weights import Weights, cell_means

_FACES = {"x": "x_face", "y": "y_face", "z": "z_face"}  # of each dimension of cells


def _edges(snapshot: Any, dimension: str) -> tuple[np.ndarray, float | None]:
    """Of the cells along that dimension, and its period if it has one."""
    faces, centres = snapshot[_FACES[dimension]].values, snapshot[dimension].values
    return faces, None if len(faces) > len(centres) else float(2 * centres[-1] - faces[-1])


def regridding(
    snapshot: Any, name: str, targets: Mapping[str, np.ndarray], widths: Mapping[str, Any], periods: Mapping[str, float]
) -> dict[str, Weights]:
    """For each dimension of the variable `name`, with the vertical one last.

    Along a coordinate in `widths`, the targets are the centres of cells so wide, and get means over them.
    Otherwise they get a cubic's values. Its z is that of the levels, which follow the terrain.
    """
    data = snapshot[name]
    by_dimension = {"cell": scattered(data, targets)} if "cell" in data.dims else {}
    for dimension in (dimension for dimension, size in reversed(list(data.sizes.items())) if dimension != "cell"):
        if data.sizes[dimension] == 1:
            by_dimension[dimension] = Weights(np.zeros(1, int), np.ones(1))
            continue
        (axis,) = find_axes(snapshot[dimension], list(targets))
        along, period = targets[axis.name], periods.get(axis.name)
        by_dimension[dimension] = axis.weights(along, period, count=4)  # which refuses a mesh that is not covered
        if dimension in _FACES and axis.name in widths:
            (edges, own_period), half = _edges(snapshot, dimension), widths[axis.name] / 2
            by_dimension[dimension] = cell_means(edges, along - half, along + half, own_period, axis.rounding)
    return by_dimension
