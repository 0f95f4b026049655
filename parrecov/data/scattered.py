"""Interpolation from the columns of an unstructured mesh, as a snapshot holds them along its dimension "cell"."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import spatial

from ..runtime.errors import InputError
from .weights import Weights

_NEAREST = 9  # columns, to which a plane is fitted
_AT_ONCE = 2**16  # columns whose places are read, so that no rank holds all


def _cartesian(coordinates: Mapping[str, np.ndarray]) -> np.ndarray:
    """From x and y, or from longitude and latitude in radians; shape (points, components)."""
    if "x" in coordinates:
        return np.column_stack([coordinates["x"].ravel(), coordinates["y"].ravel()])
    longitude, latitude = coordinates["longitude"].ravel(), coordinates["latitude"].ravel()
    return np.column_stack(
        [np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)]
    )


def _nearest(data: Any, names: list[str], targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices (targets, n) of the nearest columns, and their offsets (targets, n, components), in that order."""
    indices, offsets = np.zeros((len(targets), 0), int), np.zeros((len(targets), 0, targets.shape[1]))
    for first in range(0, data.sizes["cell"], _AT_ONCE):
        values = {name: data[name].variable[first : first + _AT_ONCE].values for name in names}
        places = _cartesian(values if "x" in values else {name: np.radians(values[name]) for name in names})
        _, found = spatial.KDTree(places).query(targets, range(1, min(_NEAREST, len(places)) + 1))
        indices, offsets = np.hstack([indices, first + found]), np.hstack([offsets, places[found] - targets[:, None]])
        kept = np.argsort((offsets**2).sum(axis=2), axis=1, kind="stable")[:, :_NEAREST]
        indices, offsets = np.take_along_axis(indices, kept, 1), np.take_along_axis(offsets, kept[..., None], 1)
    return indices, offsets


def scattered(data: Any, targets: Mapping[str, np.ndarray]) -> Weights:
    """Along "cell" of a DataArray, for the horizontal coordinates in `targets`. It is exact for a plane."""
    names = [name for name in targets if name != "z"]
    if len(names) != 2 or any(name not in data.coords or data[name].dims != ("cell",) for name in names):
        raise InputError(f"the columns along 'cell' are not placed by the mesh's {' and '.join(names)}")
    shape = np.broadcast_shapes(*(targets[name].shape for name in names))
    places = _cartesian({name: np.broadcast_to(targets[name], shape) for name in names})
    indices, offsets = _nearest(data, names, places)
    spread = np.linalg.norm(offsets - offsets[:, :1], axis=2).max(axis=1) + 1e-300
    distances = np.linalg.norm(offsets, axis=2) / spread[:, None]
    if distances[:, 0].max() > 0.7:
        worst = distances[:, 0].argmax()
        place = ", ".join(f"{name} = {np.broadcast_to(targets[name], shape).flat[worst]:g}" for name in names)
        raise InputError(f"the data do not cover the mesh. They have no column near {place}. Give wider data")
    if places.shape[1] == 3:  # The plane is the one that touches the sphere.
        offsets -= places[:, None] * (offsets * places[:, None]).sum(axis=2, keepdims=True)
    closeness = 1 / (distances + 0.05)[..., None] ** 2
    terms = np.concatenate([np.ones_like(closeness), offsets / spread[:, None, None]], axis=2)
    shares = np.linalg.pinv(closeness * terms, rcond=1e-8)[:, 0] * closeness[..., 0]
    shares = np.where(distances[:, :1] < 1e-9, np.arange(shares.shape[1]) == 0, shares)
    return Weights(indices.reshape(*shape, -1), shares.reshape(*shape, -1))
