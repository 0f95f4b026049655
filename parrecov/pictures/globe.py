"""A snapshot of the sphere on a grid of longitudes and latitudes, which reaches both poles and closes at 360°."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, spatial

from .sections import Section, fields_in

_MOST_CELLS = 60_000  # A finer mesh is thinned to about so many.
_ROWS = 90, 240  # the least and the most intervals of latitude
_CANDIDATES = 8  # triangles in which a point is sought


class _Grid(NamedTuple):
    longitudes: np.ndarray  # in degrees
    latitudes: np.ndarray
    from_cells: sparse.csr_matrix  # (latitudes × longitudes, cells)


def _directions(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    """Unit vectors (points, 3), from degrees."""
    x, y = np.radians(longitude.ravel()), np.radians(latitude.ravel())
    return np.column_stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)])


@functools.lru_cache(maxsize=1)  # All frames of an animation have one mesh.
def _grid_for(coordinates: bytes) -> _Grid:
    """Values are linear in the triangles between the cells' centres, so they keep their range."""
    centres = _directions(*np.frombuffer(coordinates).reshape(2, -1))
    kept = np.arange(len(centres))
    if len(centres) > _MOST_CELLS:  # One is kept from each box of a lattice in space.
        _, kept = np.unique(np.round(centres * math.sqrt(_MOST_CELLS / 16)), axis=0, return_index=True)
    rows = int(np.clip(4 * math.isqrt(len(centres) // 6), *_ROWS))
    longitudes, latitudes = np.linspace(0, 360, 2 * rows + 1), np.linspace(-90, 90, rows + 1)
    points = _directions(*np.meshgrid(longitudes, latitudes))

    triangles = kept[spatial.ConvexHull(centres[kept]).simplices]
    corners = centres[triangles]
    _, near = spatial.KDTree(corners.mean(axis=1)).query(points, _CANDIDATES)
    inverses = np.linalg.inv(corners)
    shares = np.array([np.einsum("pi,pic->pc", points, inverses[candidate]) for candidate in near.T])
    best = shares.min(axis=2).argmax(axis=0), np.arange(len(points))
    shares = np.maximum(shares[best], 0)
    shares /= shares.sum(axis=1, keepdims=True)
    entries = shares.ravel(), triangles[near.T[best]].ravel(), 3 * np.arange(len(points) + 1)
    return _Grid(longitudes, latitudes, sparse.csr_matrix(entries, (len(points), len(centres))))


def _grid(file: Any) -> _Grid:
    return _grid_for(np.array([file["longitude"][()], file["latitude"][()]], float).tobytes())


def as_map(file: Any, cells: Section) -> Section:
    """From the values of all cells of the open snapshot."""
    longitudes, latitudes, from_cells = _grid(file)
    across, up = np.meshgrid(longitudes, latitudes)
    return cells._replace(across=across, up=up, values=(from_cells @ cells.values).reshape(across.shape))


def zonal_mean(file: Any, name: str) -> Section:
    """Of the variable `name`, along the layers."""
    longitudes, latitudes, from_cells = _grid(file)
    shares = (longitudes < 360) / (len(longitudes) - 1)
    mean = sparse.kron(sparse.identity(len(latitudes)), shares[None], format="csr") @ from_cells
    z = file[fields_in(file)[name][1]][()][:, None]
    ground = mean @ file["terrain"][()] if "terrain" in file else np.zeros(len(latitudes))
    up = (z + ground * (1 - z / file["z_face"][-1])) / 1e3
    values = np.array([mean @ file[name][0, row] for row in range(len(z))])
    labels = "latitude (°)", "z (km)"
    return Section(file["time"][0], np.broadcast_to(latitudes, up.shape), up, values, labels, ", zonal mean")
