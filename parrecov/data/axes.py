"""Which axis of a user's data is which, and where on each a mesh's points lie."""

import contextlib
import math
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..runtime.errors import InputError
from ..runtime.reading import open_hdf5
from ..runtime.rounding import ROUNDING, apart
from .weights import Weights, polynomial

OWN_LEVELS = "where the ground is at 0"  # ends the long name of z in parrecov's own output
_NAMES = {  # in lower case, with CM1's and CF's
    "x": "x x_face xh xf easting projection_x_coordinate",
    "y": "y y_face yh yf northing projection_y_coordinate",
    "z": "z z_face zh zf height altitude",
    "longitude": "longitude lon",
    "latitude": "latitude lat",
}
_METRES = dict.fromkeys(["", "m", "meter", "meters", "metre", "metres"], 1.0) | dict.fromkeys(
    ["km", "kilometer", "kilometers", "kilometre", "kilometres"], 1e3
)


def is_xarray(value: Any, kind: str = "DataArray") -> bool:
    """xarray is slow to import, and a user who has its objects has done so."""
    return "xarray" in sys.modules and isinstance(value, getattr(sys.modules["xarray"], kind))


def metres_in(variable: Any) -> float:
    """How many the unit of that xarray variable has."""
    unit = str(variable.attrs.get("units", "")).strip()
    word = re.sub(r" (above .*|a?msl|a[sg]l)$", "", unit.lower())
    if word not in _METRES:
        raise InputError(f"'{variable.name or 'it'}' is in {unit}. Give it in m or km")
    return _METRES[word]


class Axis(NamedTuple):
    """The `dimension` of the data that runs along the coordinate `name`. Its values, in `order`, are the `nodes`."""

    name: str
    dimension: Any
    nodes: np.ndarray  # rising, in m or degrees
    order: np.ndarray
    rounding: float  # of the nodes
    follows_terrain: bool

    def weights(self, targets: np.ndarray, period: float | None = None, count: int = 2) -> Weights:
        """For the polynomial through `count` nodes. Data reach half a spacing beyond their ends, as cells do."""
        nodes, (first_spacing, last_spacing) = self.nodes, np.diff(self.nodes)[[0, -1]]
        low, high = nodes[0] - first_spacing / 2 - self.rounding, nodes[-1] + last_spacing / 2 + self.rounding
        if self.name in ("longitude", "latitude"):
            targets = np.degrees(targets)
        if self.name == "latitude":  # A Gaussian grid stops three quarters of a spacing short of the poles.
            low, high = (-91 if low - first_spacing / 2 < -90 else low), (91 if high + last_spacing / 2 > 90 else high)
        if self.name == "longitude":
            period, targets = 360.0, low + (targets - low) % 360
        if period and self.rounding < nodes[0] + period - nodes[-1] < 1.5 * max(first_spacing, last_spacing):
            targets = targets - period * np.floor((targets - low) / period)
        else:
            period = None
            if targets.min() < low or targets.max() > high:
                is_below = targets.min() < low
                needed, end = apart(*((targets.min(), nodes[0]) if is_below else (targets.max(), nodes[-1])))
                raise InputError(
                    f"the data do not cover the mesh. They {'begin' if is_below else 'end'} at {self.name} = {end}, "
                    f"and it needs {needed}. Give wider data, or check the origin and the unit of '{self.dimension}'"
                )
        indices, shares = polynomial(nodes, targets, count, period, self.rounding)
        return Weights(self.order[indices], shares)


def _coordinate_of(data: Any, dimension: Any) -> str | None:
    attributes = data[dimension].attrs
    for word in dimension, attributes.get("standard_name"), attributes.get("axis"):
        for name, spellings in _NAMES.items():
            if str(word).lower() in spellings.split():
                return name
    return None


def _follows_terrain(z: Any) -> bool:
    """Whether it is from parrecov's output over terrain. Release 0.1 marked that only in the file as a whole."""
    if not str(z.attrs.get("long_name")).endswith(OWN_LEVELS):
        return False
    with contextlib.suppress(KeyError, OSError, TypeError), open_hdf5(Path(z.encoding["source"])) as file:
        return "terrain" in file
    return "formula_terms" in z.attrs


def _axis(name: str, coordinate: Any) -> Axis:
    if coordinate.dtype.kind not in "iuf" or not np.isfinite(coordinate.values).all():
        raise InputError(f"the axis '{coordinate.name}' must hold finite numbers")
    if name in ("longitude", "latitude"):
        scale = math.degrees(1) if str(coordinate.attrs.get("units")).startswith("rad") else 1.0
    else:
        scale = metres_in(coordinate)
    order = np.argsort(coordinate.values)
    nodes = scale * coordinate.values[order].astype(float)
    if name == "longitude" and np.ptp(nodes) < 360:  # A region may straddle the seam, so begin after the widest gap.
        gaps = np.diff(nodes, prepend=nodes[-1] - 360)
        first = int(gaps.argmax()) if gaps.max() > 1.5 * gaps[0] else 0
        order, nodes = np.roll(order, -first), np.concatenate([nodes[first:], nodes[:first] + 360])
    if not (spacings := np.diff(nodes)).all():
        raise InputError(f"the axis '{coordinate.name}' has the value {nodes[spacings.argmin()]:g} twice. Drop one")
    rounding = min(np.abs(nodes).max() * (ROUNDING if coordinate.dtype == np.float32 else 1e-13), spacings.min() / 10)
    return Axis(name, coordinate.name, nodes, order, float(rounding), name == "z" and _follows_terrain(coordinate))


def find_axes(data: Any, names: Sequence[str]) -> list[Axis]:
    """An Axis for each dimension of the DataArray `data` but "cell". Each must run along one of `names`."""
    axes: dict[str, Axis] = {}
    for dimension in data.dims:
        if dimension == "cell":
            continue
        name = _coordinate_of(data, dimension)
        if name is None or name not in names:
            raise InputError(
                f"the axis '{dimension}' is not one of the mesh's {', '.join(names)}. "
                f"Rename it, or choose one of its values with .isel({dimension}=0)"
            )
        if name in axes:
            raise InputError(
                f"the axes '{axes[name].dimension}' and '{dimension}' cannot be told apart: both seem to be {name}. "
                f"Name them {', '.join(names)}"
            )
        if dimension not in data.coords:
            raise InputError(f"the axis '{dimension}' has no values. Give them with .assign_coords({dimension}=...)")
        axes[name] = _axis(name, data[dimension])
    return list(axes.values())


def labelled(values: Any, axes: Mapping[str, Any]) -> Any:
    """A plain array as a DataArray. Its `axes`, by name, are matched to its dimensions by their lengths."""
    import xarray

    array, coordinates = np.ma.asanyarray(values), {name: np.asarray(axis) for name, axis in axes.items()}
    if any(axis.ndim != 1 for axis in coordinates.values()):
        raise InputError(f"each of {', '.join(axes)} must be a list of the values along that axis")
    by_length: dict[int, str] = {}
    for name, axis in coordinates.items():
        if len(axis) in by_length and len(axis) > 1:
            raise InputError(
                f"the axes {by_length[len(axis)]} and {name} cannot be told apart: both have {len(axis)} values. "
                "Say which is which, with xarray.DataArray(array, coords={...})"
            )
        by_length[len(axis)] = name
    if sorted(array.shape) != sorted(map(len, coordinates.values())):
        lengths = ", ".join(f"{len(axis)} along {name}" for name, axis in coordinates.items())
        raise InputError(f"the array has shape {array.shape}, but its axes have {lengths}. Give one for each dimension")
    array = array.squeeze()
    return xarray.DataArray(array, {by_length[size]: coordinates[by_length[size]] for size in array.shape})


@contextlib.contextmanager
def using(what: str) -> Iterator[None]:
    """A block whose InputErrors are completed by `what` the data are."""
    try:
        yield
    except InputError as error:
        raise InputError(f"cannot use {what}: {str(error).rstrip('.')}.") from None
