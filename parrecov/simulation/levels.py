"""The levels on which a stream shows its fields: the model's own, true heights, or pressures. All is collective."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..mesh.mesh import Mesh
from ..mesh.vertical import number_array
from ..physics.formulas import Variables
from ..runtime.errors import InputError
from ..runtime.ranges import ranges
from ..runtime.rounding import ROUNDING
from ..spaces import layout
from ..spaces.descriptions import Description, described, description_of, given_coordinate
from ..spaces.field import Field
from ..spaces.layout import Variable
from ..spaces.levels import between_layers
from ..spaces.probes import at_heights, centred

_IN_AIR = "in.air"  # No variable can have this name.
_LEEWAY = 1.2  # the factor by which the pressures at floor and lid may yet change
_ON_PRESSURES = (
    "Interpolated linearly in log p at each time. NaN below the ground and above the lid. "
    "A mean leaves out the places and times at which the level lies there."
)


@dataclass
class OnPressures:
    """A component on pressure levels in the owned columns. It is zero where those lie outside the air."""

    owned: np.ndarray  # (columns, levels)
    description: Description

    def copy(self) -> "OnPressures":
        return replace(self, owned=self.owned.copy())


Sample = dict[str, Field | OnPressures]  # what a stream takes of a step. The mean of samples is a sample.


class Columns(NamedTuple):
    """A component at the centres of all local columns, and NaN outside the air."""

    dimensions: tuple[str, ...]  # its vertical one, if it has one
    values: np.ndarray  # (cells, levels)
    attributes: dict[str, str]
    presence: np.ndarray | None = None  # like `values`: the share of a time mean for which each was in the air


def _needed(mesh: Mesh, wanted: Collection[str]) -> set[str]:
    """The components that a stream needs. On the sphere, neither u nor v can be interpolated without the other."""
    return {*wanted, *("uv" if mesh.on_sphere and {"u", "v"} & {*wanted} else "")}


class OwnLevels:
    """The model's layers and levels. `frame` has the coordinates."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self.frame = {name: axis for name, axis in layout.axis_variables(mesh).items() if name.startswith("z")}

    def sample(self, fields: Mapping[str, Field], wanted: Collection[str]) -> Sample:
        return dict(fields)

    def columns(self, sample: Sample, wanted: Collection[str]) -> dict[str, Columns]:
        found, needed = {}, _needed(self._mesh, wanted)
        for name, field in sample.items():
            for part, (vertical, heights, values) in centred(field).items() if isinstance(field, Field) else []:
                if (label := part or name) in needed:
                    attributes = described(description_of(self._mesh, label, field.description))
                    found[label] = self._moved(Columns((vertical,) if vertical else (), values, attributes), heights)
        return found

    def _moved(self, columns: Columns, heights: np.ndarray) -> Columns:
        """From the model's `heights` to these levels."""
        return columns


class TrueHeights(OwnLevels):
    """The heights `z` in m."""

    def __init__(self, mesh: Mesh, z: np.ndarray) -> None:
        low, high = mesh.bounds["z"]
        if z.min() < low or z.max() > high:
            raise InputError(f"a section's z must be from {low:g} to {high:g} m, not {z.tolist()}.")
        self._mesh, self.z = mesh, np.unique(z)
        self.frame = {"z": Variable(("z",), self.z, given_coordinate("z"))}

    def _moved(self, columns: Columns, heights: np.ndarray) -> Columns:
        if not columns.dimensions:
            return columns
        values = at_heights(self._mesh, heights, columns.values, self._mesh.centre_ground[:, None], self.z[None])
        return columns._replace(dimensions=("z",), values=values)


def height_field(mesh: Mesh) -> Field:
    """The variable "height", which only a stream on pressure levels has."""
    field = Field(mesh, "rho")
    field.columns[:] = mesh.raised(mesh.heights)
    field.description = "height above sea level", "m", "altitude"
    return field


class _Bracket(NamedTuple):
    """Where pressure levels lie in the owned columns; both are (columns, pressure levels)."""

    below: np.ndarray  # the flat index of the node below each, or beyond the nodes that of the last but one
    share: np.ndarray  # that of the node above it


def _bracket(nodes: np.ndarray, targets: np.ndarray) -> _Bracket:
    """For log p at the `nodes` (columns, heights), which falls with height."""
    counts = np.zeros((len(targets), len(nodes)), np.int16)
    for row in np.ascontiguousarray(nodes[:, 1:-1].T):
        counts += row > targets[:, None]
    below = np.ascontiguousarray(counts.T) + nodes.shape[1] * np.arange(len(nodes))[:, None]
    lower, upper = nodes.take(below), nodes.take(below + 1)
    return _Bracket(below, (lower - targets) / np.where(lower == upper, np.inf, lower - upper))


def _interpolated(values: np.ndarray, bracket: _Bracket) -> np.ndarray:
    """Next to floor and lid this extrapolates, which must not make water negative."""
    lower, upper = values.take(bracket.below), values.take(bracket.below + 1)
    found = lower + bracket.share * (upper - lower)
    return np.where((lower >= 0) & (upper >= 0) & (found < 0), 0.0, found)


class PressureLevels(OwnLevels):
    """The `pressures` in Pa, from the ground up, in a model with the `known` variables. Values are linear in log p.

    The levels move, so each sample is put on them before it enters a time mean.
    """

    def __init__(self, mesh: Mesh, known: Variables, pressures: Any) -> None:
        if "pressure" not in known or known["pressure"]().space.name != "rho":
            raise InputError("pressure levels need the model's variable 'pressure', and it has none. Leave them out.")
        if mesh.layers < 2:
            raise InputError("pressure levels need a mesh of two or more layers. Use more, or leave the levels out.")
        given = number_array(pressures, "pressure")
        if not (given.size and (given > 0).all() and np.isfinite(given).all()):
            raise InputError(f"pressure must be one or more finite numbers above zero, not {pressures!r:.60}.")
        self._mesh, self._known, self._pressures = mesh, known, np.unique(given)[::-1]
        self.frame = {"pressure": Variable(("pressure",), self._pressures, given_coordinate("pressure"))}
        least, greatest = ranges(mesh.comm, {"p": np.exp(self._logarithms()["z_face"])}).values()
        if (is_outside := (given < least / _LEEWAY) | (given > greatest * _LEEWAY)).any():
            raise InputError(
                f"a pressure of {given[is_outside].flat[0]:g} Pa is outside the air, which has from {least:.6g} to "
                f"{greatest:.6g} Pa. Give levels within that, in Pa."
            )

    def _logarithms(self) -> dict[str, np.ndarray]:
        """log p in the owned columns, by vertical dimension."""
        in_layers = np.log(self._known["pressure"]().owned_columns)
        depths = np.diff(self._mesh.levels)
        between = between_layers(depths[1:] / (depths[1:] + depths[:-1]), in_layers)
        # The model's own surface pressure says what lies underground. A user's of that name may be anything.
        ground = self._known["surface_pressure"]() if "surface_pressure" in self._known else None
        if ground is not None and "surface_air_pressure" in ground.description:
            between[:, 0] = np.log(ground.owned_columns[:, 0])
        return {"z": in_layers, "z_face": between}

    def sample(self, fields: Mapping[str, Field], wanted: Collection[str]) -> Sample:
        mesh, nodes, targets = self._mesh, self._logarithms(), np.log(self._pressures)
        floor, lid = nodes["z_face"][:, :1], nodes["z_face"][:, -1:]
        in_air = ((targets <= floor + ROUNDING) & (targets >= lid - ROUNDING)).astype(float)
        found: Sample = {_IN_AIR: OnPressures(in_air, ())}
        brackets: dict[str, _Bracket] = {}
        for name, field in fields.items():
            if field.space.name == "ground":
                found[name] = field
                continue
            for part, (vertical, _, columns) in centred(field).items():
                if vertical and (label := part or name) in _needed(mesh, wanted):
                    if vertical not in brackets:
                        brackets[vertical] = _bracket(nodes[vertical], targets)
                    values = _interpolated(columns[: mesh.columns], brackets[vertical])
                    found[label] = OnPressures(in_air * values, description_of(mesh, label, field.description))
        return found

    def _with_ghosts(self, owned: np.ndarray) -> np.ndarray:
        return self._mesh.from_owners(np.pad(owned, [(0, len(self._mesh.cells) - len(owned)), (0, 0)]))

    def columns(self, sample: Sample, wanted: Collection[str]) -> dict[str, Columns]:
        """A time mean is over those times at which its place was in the air."""
        found, presence = super().columns(sample, wanted), self._with_ghosts(sample[_IN_AIR].owned)
        for label, part in sample.items():
            if isinstance(part, OnPressures) and label != _IN_AIR:
                values = self._with_ghosts(part.owned) / np.where(presence > 0, presence, np.nan)
                attributes = described(part.description) | {"comment": _ON_PRESSURES}
                found[label] = Columns(("pressure",), values, attributes, presence)
        return found
