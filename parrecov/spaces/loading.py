"""Set a field from users' data on a grid of their own."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..data.axes import is_xarray, labelled, using
from ..data.reading import values_at
from ..mesh.mesh import Mesh, periods_of
from ..runtime.errors import InputError, together
from . import layout
from .components import SCALAR, places, set_components
from .sampling import node_positions, sample

if TYPE_CHECKING:
    from .field import Field


def is_data(field: "Field", given: Any) -> bool:
    """Whether `given` is for `load`, and is no constant, function, or array for this rank's nodes alone."""
    if field.space.name == "velocity":
        parts = given if isinstance(given, tuple | list) else []
        return is_xarray(given, "Dataset") or any(callable(part) or _is_array(field, part) for part in parts)
    return is_xarray(given, "Dataset") or _is_array(field, given)


def _is_array(field: "Field", given: Any) -> bool:
    if is_xarray(given):
        return given.ndim > 0
    return isinstance(given, np.ndarray | list) and np.ndim(given) > 0 and np.shape(given) != _own_nodes(field)


def _own_nodes(field: "Field") -> tuple[int, ...]:
    mesh = field.mesh
    return (
        (mesh.columns, 1, field.columns.shape[1])
        if field.space.name in ("rho", "theta", "ground")
        else (mesh.columns, mesh.corners, 2, mesh.layers)
    )


def _as_data(given: Any, axes: Mapping[str, Any], place: layout.Staggering | None) -> Any:
    """A DataArray. With no `axes`, a plain array must be laid out as in a snapshot."""
    import xarray

    if is_xarray(given):
        return given
    if axes:
        return labelled(given, axes)
    if place is None or not place.mesh.grid or np.shape(given) != place.shape:
        raise InputError(
            f"an array of shape {np.shape(given)} does not say where its values lie. "
            "Give its axes, as in assign(array, x=..., z=...)"
        )
    known = layout.axis_variables(place.mesh)
    return xarray.DataArray(np.ma.asanyarray(given), {name: known[name] for name in place.dimensions}, place.dimensions)


def _at(
    mesh: Mesh, given: Any, points: Any, levels: np.ndarray, axes: Mapping[str, Any], place: Any, what: str
) -> np.ndarray:
    """One component at `points`, whose horizontal coordinates are the same along the trailing axes of `levels`."""
    if callable(given) or np.ndim(given) == 0:
        (values,) = sample(mesh, given, points, what)
        return values
    lowest = (..., *[slice(1)] * levels.ndim)
    targets = {name: x if name == "z" else x[lowest] for name, x in zip(mesh.coordinate_names, points, strict=True)}
    values = np.zeros(points[0].shape)
    with together(mesh.comm), using(what):
        data = _as_data(given, axes, place)
        if values.size:
            values[:] = values_at(data, targets, periods_of(mesh.grid), levels, fills_box=mesh.is_uniform)
    return values


def _by_component(field: "Field", given: Any) -> dict[str, Any]:
    """A Dataset with no y, such as a slice's, may lack v."""
    if field.space.name != "velocity":
        if is_xarray(given, "Dataset"):
            raise InputError(f"a scalar field needs one variable of the Dataset: {', '.join(given.data_vars)}.")
        return {SCALAR: given}
    names = list(places(field))
    if is_xarray(given, "Dataset"):
        is_flat = set(given.dims) <= {"time", "x", "x_face", "z", "z_face"}
        if missing := [name for name in names if name not in given and (name != "v" or not is_flat)]:
            raise InputError(
                f"the Dataset has no {' or '.join(missing)}. Give a tuple of ({', '.join(names)}). Any may be 0."
            )
        return {name: given.get(name, 0.0) for name in names}
    if not isinstance(given, tuple | list) or len(given) != len(names):
        raise InputError(f"a velocity needs data for ({', '.join(names)}), in a tuple or by those names in a Dataset.")
    return dict(zip(names, given, strict=True))


def load(field: "Field", given: Any, axes: Mapping[str, Any]) -> None:
    """Interpolate linearly to the field's nodes. If that is refused, the field stays as it was. Collective."""
    mesh, parts = field.mesh, _by_component(field, given)
    if unknown := axes.keys() - {*mesh.coordinate_names}:
        raise InputError(f"assign takes no '{unknown.pop()}'. The mesh's axes are {', '.join(mesh.coordinate_names)}.")
    if field.space.name == "dg1":
        levels = np.array([mesh.levels[:-1], mesh.levels[1:]])
        field.set_nodes([_at(mesh, given, node_positions(mesh, "dg1"), levels, axes, None, "the data")])
        return
    values = {}
    for name, place in places(field).items():
        label = getattr(parts[name], "name", None) or name
        points = list(np.moveaxis(place.positions()[place.points.owned], -1, 0))
        what = f"the data '{label}'" if label else "the data"
        values[name] = _at(mesh, parts[name], points, place.heights, axes, place, what)
    set_components(field, values)
