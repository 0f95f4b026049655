"""What a stream shows of its fields: all, a profile, a section, or some points. All is collective."""

from collections.abc import Collection, Mapping
from typing import Any, Protocol

import numpy as np

from ..mesh.mesh import Mesh
from ..runtime.errors import InputError
from ..spaces import components, layout
from ..spaces.descriptions import DESCRIPTIONS, attributes_of, described
from ..spaces.field import Field
from ..spaces.layout import Distributed, Variable
from ..spaces.probes import Probes, at_heights, centred, checked_points, paired

Variables = dict[str, Variable]


class View(Protocol):
    frame: Variables  # the coordinates, and all else that does not change

    def __call__(self, fields: Mapping[str, Field], wanted: Collection[str]) -> Variables: ...


def _attributes(name: str, field: Field) -> dict[str, str]:
    return described(field.description or DESCRIPTIONS.get(name, (name,)))


def _coordinate(name: str, dimension: str, values: np.ndarray) -> Variable:
    """One that a user gave."""
    if name in ("longitude", "latitude"):
        values = np.degrees(values)
    attributes = described((name, *DESCRIPTIONS[name][1:]))
    return Variable(
        (dimension,), values, attributes | ({"standard_name": "altitude", "positive": "up"} if name == "z" else {})
    )


def _vertical_axes(mesh: Mesh) -> Variables:
    return {name: axis for name, axis in layout.axis_variables(mesh).items() if name.startswith("z")}


class _Whole:
    def __init__(self, mesh: Mesh) -> None:
        self.frame = layout.plan(mesh) | layout.axis_variables(mesh)

    def __call__(self, fields: Mapping[str, Field], wanted: Collection[str]) -> Variables:
        return components.variables(fields, wanted)


class _Profile:
    """The mean of each layer or level."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, areas = mesh, mesh.geometry.area[: mesh.columns]
        self._shares = areas / mesh.comm.allreduce(areas.sum())
        self.frame = _vertical_axes(mesh)
        if mesh.has_terrain:
            ground = np.array(mesh.comm.allreduce(self._shares @ mesh.centre_ground[: mesh.columns]))
            self.frame["terrain"] = Variable(
                (), ground, described(DESCRIPTIONS["terrain"]) | {"cell_methods": "area: mean"}
            )

    def __call__(self, fields: Mapping[str, Field], wanted: Collection[str]) -> Variables:
        mesh, found = self._mesh, {}
        for name, field in fields.items():
            for part, (vertical, _, columns) in centred(field).items():
                if (label := part or name) in wanted:
                    means = mesh.comm.allreduce(self._shares @ columns[: mesh.columns])
                    attributes = _attributes(label, field) | {"cell_methods": "area: mean"}
                    found[label] = (
                        Variable((vertical,), means, attributes) if vertical else Variable((), means[0], attributes)
                    )
        return found


class _Levels:
    """Horizontal sections at the true heights `z`. They are NaN within the ground."""

    def __init__(self, mesh: Mesh, z: np.ndarray) -> None:
        low, high = mesh.bounds["z"]
        if z.min() < low or z.max() > high:
            raise InputError(f"a section's z must be from {low:g} to {high:g} m, not {z.tolist()}.")
        self._mesh, self._z = mesh, z
        horizontal = {name: axis for name, axis in layout.axis_variables(mesh).items() if not name.startswith("z")}
        self.frame = layout.plan(mesh) | horizontal | {"z": _coordinate("z", "z", z)}

    def __call__(self, fields: Mapping[str, Field], wanted: Collection[str]) -> Variables:
        found = {}
        for name, field in fields.items():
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


class _Lines:
    """Whole columns at `points`, or if those have a z the values there. They lie along the `dimension`."""

    def __init__(self, mesh: Mesh, points: dict[str, np.ndarray], dimension: str) -> None:
        self._mesh, self._dimension, self._z = mesh, dimension, points.get("z")
        self._probes = Probes(mesh, {name: values for name, values in points.items() if name != "z"})
        self.frame = {name: _coordinate(name, dimension, values) for name, values in points.items()}
        self._placed_by = {"coordinates": " ".join(name for name in points if name != dimension)}
        if dimension == "point":
            self._probes.require_inside(self._z)
            self.frame["point"] = Variable(
                ("point",), np.arange(len(self._probes.ground)), {"long_name": "number of the point"}
            )
        elif np.isnan(self._probes.ground).all() or (self._z is not None and not self._z[0] <= mesh.levels[-1]):
            self._probes.require_inside(self._z)
        if self._z is None:
            self.frame |= _vertical_axes(mesh)
        if mesh.has_terrain:
            self.frame["terrain"] = Variable((dimension,), self._probes.ground, described(DESCRIPTIONS["terrain"]))

    def __call__(self, fields: Mapping[str, Field], wanted: Collection[str]) -> Variables:
        found = {}
        for name, field in fields.items():
            for part, (vertical, values) in self._probes.values(field, self._z).items():
                if (label := part or name) in wanted:
                    dimensions = (vertical, self._dimension) if vertical and self._z is None else (self._dimension,)
                    values = values.T if len(dimensions) == 2 else values.ravel()
                    found[label] = Variable(dimensions, values, _attributes(label, field) | self._placed_by)
        return found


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


def make_view(mesh: Mesh, at: Mapping[str, Any], is_profile: bool) -> View:
    """For a user's coordinates `at`, which leave the others free."""
    points = checked_points(mesh, at)
    if is_profile and points:
        raise InputError(f"a horizontal mean is over whole layers, so leave out {' and '.join(points)}.")
    if not points:
        return _Profile(mesh) if is_profile else _Whole(mesh)
    free = [name for name in mesh.coordinate_names[: mesh.dimension] if name not in points]
    if len(free) == mesh.dimension:
        return _Levels(mesh, np.unique(points["z"]))
    if free:
        if any(values.size > 1 for values in points.values()):
            raise InputError(f"a vertical section lies at one value of {' and '.join(points)}. Add a stream for each.")
        points = {
            name: points[name].ravel() if name in points else _along(mesh, name)
            for name in mesh.coordinate_names
            if name in (*points, *free)
        }
    return _Lines(mesh, {name: values.ravel() for name, values in paired(points).items()}, free[0] if free else "point")
