"""What a stream shows of its fields: all, a profile, a section, or some points. All is collective."""

from collections.abc import Collection, Mapping
from typing import Any, Protocol

import numpy as np

from ..mesh.mesh import Mesh
from ..runtime.errors import InputError
from ..spaces import components, layout
from ..spaces.descriptions import DESCRIPTIONS, attributes_of, described, description_of, given_coordinate
from ..spaces.field import Field, volume_weights
from ..spaces.layout import Distributed, Variable
from ..spaces.probes import Probes, at_heights, checked_points, paired
from .globe import LatitudeLongitude, ZonalMean
from .levels import OwnLevels, PressureLevels, Sample, TrueHeights

Variables = dict[str, Variable]


class View(Protocol):
    frame: Variables  # the coordinates, and all else that does not change

    def __call__(self, sample: Sample, wanted: Collection[str]) -> Variables: ...


def _fields(sample: Sample) -> dict[str, Field]:
    return {name: field for name, field in sample.items() if isinstance(field, Field)}


def _horizontal_frame(mesh: Mesh) -> Variables:
    axes = {name: axis for name, axis in layout.axis_variables(mesh).items() if not name.startswith("z")}
    return layout.plan(mesh) | axes


class _Whole:
    def __init__(self, mesh: Mesh) -> None:
        self.frame = layout.plan(mesh) | layout.axis_variables(mesh)

    def __call__(self, sample: Sample, wanted: Collection[str]) -> Variables:
        return components.variables(_fields(sample), wanted)


class _Profile:
    """The mean of the air on each of the `levels`."""

    def __init__(self, mesh: Mesh, levels: OwnLevels) -> None:
        self._mesh, self._levels, areas = mesh, levels, mesh.geometry.area[: mesh.columns]
        if isinstance(levels, PressureLevels):  # Terrain squeezes the model's layers, but not these.
            areas = volume_weights(mesh, "ground")[:, 0]
        self._shares = areas / mesh.comm.allreduce(areas.sum())
        self.frame = dict(levels.frame)
        if mesh.has_terrain:
            ground = np.array(self._mean(mesh.centre_ground))
            self.frame["terrain"] = Variable(
                (), ground, described(DESCRIPTIONS["terrain"]) | {"cell_methods": "area: mean"}
            )

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return self._mesh.comm.allreduce(self._shares @ values[: self._mesh.columns])

    def __call__(self, sample: Sample, wanted: Collection[str]) -> Variables:
        found = {}
        for name, (dimensions, values, attributes, presence) in self._levels.columns(sample, wanted).items():
            if name in wanted:
                if presence is None:
                    means = self._mean(values)
                else:
                    share = self._mean(presence)
                    means = self._mean(np.where(presence > 0, presence * values, 0)) / np.where(share, share, np.nan)
                attributes = attributes | {"cell_methods": "area: mean"}
                found[name] = Variable(dimensions, means if dimensions else means[0], attributes)
        return found


class _AtHeights:
    """Horizontal sections on the staggering of a snapshot. They are NaN within the ground."""

    def __init__(self, mesh: Mesh, levels: TrueHeights) -> None:
        self._mesh, self._z = mesh, levels.z
        self.frame = _horizontal_frame(mesh) | levels.frame

    def __call__(self, sample: Sample, wanted: Collection[str]) -> Variables:
        found = {}
        for name, field in _fields(sample).items():
            rows = components.local_rows(field)
            for part, place in components.places(field).items():
                if (label := part or name) in wanted and field.space.name == "ground":
                    found[label] = place.variable(label, rows[part], field.description)
                elif label in wanted:
                    ground = place.positions(np.zeros(1))[: len(rows[part]), :, -1]
                    values = at_heights(self._mesh, place.heights, rows[part], ground, self._z[None])
                    dimensions, shape = ("z", *place.dimensions[1:]), (len(self._z), *place.shape[1:])
                    attributes = attributes_of(self._mesh, label, dimensions, field.description)
                    found[label] = Variable(dimensions, Distributed(place.points, values, shape, True), attributes)
        return found


class _AtPressures:
    """Pressure levels over the centres of the columns."""

    def __init__(self, mesh: Mesh, levels: PressureLevels) -> None:
        self._mesh, self._levels = mesh, levels
        self.frame = _horizontal_frame(mesh) | levels.frame

    def __call__(self, sample: Sample, wanted: Collection[str]) -> Variables:
        flat, found = layout.staggering(self._mesh, None), {}
        for name, (vertical, values, attributes, _) in self._levels.columns(sample, wanted).items():
            if name in wanted:
                shape = (values.shape[1], *flat.shape) if vertical else flat.shape
                attributes = attributes_of(self._mesh, name, flat.dimensions, ("",)) | attributes
                distributed = Distributed(flat.points, values, shape, points_last=True)
                found[name] = Variable((*vertical, *flat.dimensions), distributed, attributes)
        return found


class _Lines:
    """Columns on the `levels` at `points`, or if those have a z the values there. They lie along the `dimension`."""

    def __init__(self, mesh: Mesh, levels: OwnLevels, points: dict[str, np.ndarray], dimension: str) -> None:
        self._mesh, self._levels, self._dimension, self._z = mesh, levels, dimension, points.get("z")
        self._probes = Probes(mesh, {name: values for name, values in points.items() if name != "z"})
        self.frame = {}
        for name, values in points.items():
            shown = np.degrees(values) if name in ("longitude", "latitude") else values
            self.frame[name] = Variable((dimension,), shown, given_coordinate(name))
        self._placed_by = {"coordinates": " ".join(name for name in points if name != dimension)}
        if dimension == "point":
            self._probes.require_inside(self._z)
            self.frame["point"] = Variable(
                ("point",), np.arange(len(self._probes.ground)), {"long_name": "number of the point"}
            )
        elif np.isnan(self._probes.ground).all() or (self._z is not None and not self._z[0] <= mesh.levels[-1]):
            self._probes.require_inside(self._z)
        if self._z is None:
            self.frame |= levels.frame
        if mesh.has_terrain:
            self.frame["terrain"] = Variable((dimension,), self._probes.ground, described(DESCRIPTIONS["terrain"]))

    def _variable(self, vertical: tuple[str, ...], values: np.ndarray, attributes: dict[str, str]) -> Variable:
        values = values.T if vertical else values.ravel()
        return Variable((*vertical, self._dimension), values, attributes | self._placed_by)

    def __call__(self, sample: Sample, wanted: Collection[str]) -> Variables:
        probes, found = self._probes, {}
        if isinstance(self._levels, PressureLevels):
            columns = self._levels.columns(sample, wanted)
            for name, own in probes.between_centres({name: each.values for name, each in columns.items()}).items():
                found[name] = self._variable(columns[name].dimensions, probes.shared(own), columns[name].attributes)
        else:  # These follow the ground between the columns, and a box's u and v between its faces.
            for name, field in _fields(sample).items():
                for part, (vertical, values) in probes.values(field, self._z).items():
                    attributes = described(description_of(self._mesh, part or name, field.description))
                    dimensions = (vertical,) if vertical and self._z is None else ()
                    found[part or name] = self._variable(dimensions, values, attributes)
        return {name: variable for name, variable in found.items() if name in wanted}


def _along(mesh: Mesh, name: str) -> np.ndarray:
    """Where a vertical section has its columns: at the cells' centres, or without a grid about as close."""
    if mesh.grid:
        return layout.axes(mesh)[name]
    low, high = mesh.bounds[name]
    if mesh.on_sphere:
        high = np.pi if name == "longitude" else np.pi / 2
        low, spacing = -high, np.pi / 2 / mesh.parameters["n"]
    else:
        spacing = np.sqrt(mesh.comm.allreduce(mesh.geometry.area[: mesh.columns].sum()) / mesh.cells.total)
    count = max(round((high - low) / spacing), 1)
    return low + (high - low) * (np.arange(count) + 0.5) / count


def _of_globe(mesh: Mesh, levels: OwnLevels, points: dict[str, np.ndarray], grid: Any, is_zonal: bool) -> View:
    what = "a zonal mean" if is_zonal else "grid"
    if not mesh.on_sphere:
        fix = "For the mean of each layer, use average='horizontal'" if is_zonal else "Leave it out"
        raise InputError(f"{what} needs a sphere or a shell, and this mesh is flat. {fix}.")
    if fixed := [name for name in points if name != "z"]:
        raise InputError(f"{what} covers the whole sphere, so leave out {' and '.join(fixed)}.")
    levels = TrueHeights(mesh, points["z"]) if points else levels
    return ZonalMean(mesh, levels, grid) if is_zonal else LatitudeLongitude(mesh, levels, grid)


def make_view(mesh: Mesh, levels: OwnLevels, at: Mapping[str, Any], averages: Collection[str], grid: Any) -> View:
    """For a user's coordinates `at`, which leave the others free."""
    points = checked_points(mesh, at)
    if isinstance(levels, PressureLevels) and "z" in points:
        raise InputError("a stream lies either at heights or on pressure levels, so leave out z or pressure.")
    if "horizontal" in averages:
        if others := [*points, *["grid"] * (grid is not None), *["the zonal mean"] * ("zonal" in averages)]:
            raise InputError(f"a horizontal mean is over whole layers, so leave out {' and '.join(others)}.")
        return _Profile(mesh, levels)
    if grid is not None or "zonal" in averages:
        return _of_globe(mesh, levels, points, grid, "zonal" in averages)
    if not points:
        return _AtPressures(mesh, levels) if isinstance(levels, PressureLevels) else _Whole(mesh)
    free = [name for name in mesh.coordinate_names[: mesh.dimension] if name not in points]
    if len(free) == mesh.dimension:
        return _AtHeights(mesh, TrueHeights(mesh, points["z"]))
    if free:
        if any(values.size > 1 for values in points.values()):
            raise InputError(f"a vertical section lies at one value of {' and '.join(points)}. Add a stream for each.")
        points = {
            name: points[name].ravel() if name in points else _along(mesh, name)
            for name in mesh.coordinate_names
            if name in (*points, *free)
        }
    flat = {name: values.ravel() for name, values in paired(points).items()}
    return _Lines(mesh, levels, flat, free[0] if free else "point")
