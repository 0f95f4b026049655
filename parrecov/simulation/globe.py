"""Streams of the whole sphere: on a grid of latitudes and longitudes, and as zonal means. All is collective.

Each point of a grid belongs to the rank that has its cell, so no rank holds all values.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np
from scipy import sparse

from ..mesh.mesh import Mesh
from ..mesh.plex import Points
from ..runtime.errors import InputError, require_positive
from ..runtime.memory import require_memory
from ..runtime.rounding import ROUNDING
from ..runtime.startup import MPI
from ..spaces.descriptions import DESCRIPTIONS, described, given_coordinate
from ..spaces.layout import Distributed, Variable
from ..spaces.probes import Probes
from .levels import Columns, OwnLevels, Sample

_BYTES_PER_POINT = 100, 1500  # while the points are found in the mesh: on every rank, and on the one that has each


def _latitude_count(mesh: Mesh, grid: Any) -> int:
    """For a user's spacing in degrees, or else for that of the mesh."""
    if grid is None:
        return 2 * mesh.parameters["n"]
    count = min(180 / require_positive("grid", grid), 1e9)
    if count < 1.5 or abs(count - round(count)) > ROUNDING * count:
        raise InputError(f"grid must be a spacing in degrees that divides 180, such as 1 or 2.5, not {grid!r}.")
    on_all, on_one = _BYTES_PER_POINT
    require_memory(mesh.comm, 2 * count**2 * (on_all * mesh.comm.size + on_one), f"a stream with grid={grid!r}")
    return round(count)


class _Globe(ABC):
    """Values at the centres of equal boxes of latitude and longitude, which `_variable` turns into what is written."""

    def __init__(self, mesh: Mesh, levels: OwnLevels, latitudes: int, longitudes: int) -> None:
        self._mesh, self._levels, self._shape = mesh, levels, (latitudes, longitudes)
        self._axes = {
            "longitude": 360 * (np.arange(longitudes) + 0.5) / longitudes,
            "latitude": 180 * (np.arange(latitudes) + 0.5) / latitudes - 90,
        }
        points = np.meshgrid(*map(np.radians, self._axes.values()))
        self._probes = Probes(mesh, {name: values.ravel() for name, values in zip(self._axes, points, strict=True)})

    def _frame(self, *axes: str) -> dict[str, Variable]:
        frame = dict(self._levels.frame)
        for name in axes:
            letter = {"axis": "X" if name == "longitude" else "Y"}
            frame[name] = Variable((name,), self._axes[name], given_coordinate(name) | letter)
        if self._mesh.has_terrain:
            ground = Columns((), self._mesh.centre_ground[:, None], described(DESCRIPTIONS["terrain"]))
            frame["terrain"] = self._variable(ground, self._probes.own_ground)
        return frame

    @abstractmethod
    def _variable(self, columns: Columns, own: np.ndarray) -> Variable:
        """From the values (points, levels) of `columns` at this rank's points."""

    def __call__(self, sample: Sample, wanted: Collection[str]) -> dict[str, Variable]:
        found = self._levels.columns(sample, wanted)
        own = self._probes.between_centres({name: columns.values for name, columns in found.items()})
        return {name: self._variable(columns, own[name]) for name, columns in found.items() if name in wanted}


class LatitudeLongitude(_Globe):
    """The values at points that lie `grid` degrees apart."""

    def __init__(self, mesh: Mesh, levels: OwnLevels, grid: Any) -> None:
        count = _latitude_count(mesh, grid)
        super().__init__(mesh, levels, count, 2 * count)
        own = self._probes.own
        self._points = Points(own, own, slice(0, len(own)), 2 * count**2)
        self.frame = self._frame("latitude", "longitude")

    def _variable(self, columns: Columns, own: np.ndarray) -> Variable:
        shape = (own.shape[1], *self._shape) if columns.dimensions else self._shape
        values = Distributed(self._points, own, shape, points_last=True)
        return Variable((*columns.dimensions, "latitude", "longitude"), values, columns.attributes)


class ZonalMean(_Globe):
    """The mean of the air along circles of latitude that lie `grid` degrees apart, or else as far as the cells do."""

    def __init__(self, mesh: Mesh, levels: OwnLevels, grid: Any) -> None:
        count = _latitude_count(mesh, grid)
        along = 2 * max(count, _latitude_count(mesh, None))  # Fewer points than cells would take waves for a mean.
        super().__init__(mesh, levels, count, along)
        own = self._probes.own
        self._sums = sparse.csr_matrix((np.ones(len(own)), (own // along, np.arange(len(own)))), (count, len(own)))
        self.frame = self._frame("latitude")

    def _variable(self, columns: Columns, own: np.ndarray) -> Variable:
        weights = np.isfinite(own) * (1.0 if columns.presence is None else columns.presence[self._probes.cells])
        sums = np.array([self._sums @ np.where(weights > 0, weights * own, 0.0), self._sums @ weights])
        self._mesh.comm.Allreduce(MPI.IN_PLACE, sums, MPI.SUM)
        means = (sums[0] / np.where(sums[1] > 0, sums[1], np.nan)).T
        attributes = columns.attributes | {"cell_methods": "longitude: mean"}
        return Variable((*columns.dimensions, "latitude"), means if columns.dimensions else means[0], attributes)
