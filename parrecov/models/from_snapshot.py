"""The Euler model's state from a snapshot, whose mesh may be another. All is collective.

What is interpolated is the departure from the model's background, which is put in balance on the snapshot's own levels
and ground. So air at rest stays at rest, and ρ follows from a pressure that is as smooth as it was.
"""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..air.hydrostatic import Hydrostatic
from ..air.thermodynamics import cell_mean, density, exner
from ..data.axes import is_xarray, using
from ..data.reading import open_netcdf, read_window
from ..data.regridding import edges_along, regridding
from ..data.weights import Weights, interpolate
from ..mesh.mesh import Mesh, periods_of
from ..pictures.sections import nearest_snapshot
from ..runtime.console import warn
from ..runtime.ensembles import require_same_on_all
from ..runtime.errors import InputError, on_first_rank, require_not_negative, together
from ..runtime.rounding import ROUNDING, apart
from ..spaces import layout
from ..spaces.components import SCALAR, places, set_components
from ..spaces.field import Field
from ..version import FORMAT_VERSION, SNAPSHOTS

Rows = dict[str, dict[str, np.ndarray]]  # owned values, by field and by component
_AXES = "z", "z_face", "y", "y_face", "x", "x_face", "cell"  # in a snapshot's order


def _place_of(dimension: str) -> int:
    return _AXES.index(dimension) if dimension in _AXES else len(_AXES)


def _in_folder(folder: Path, time: float | None) -> Path:
    if not (paths := sorted(folder.glob(SNAPSHOTS))):
        raise InputError("that folder holds no run's snapshots. Check the path")
    return paths[-1] if time is None else nearest_snapshot(folder, time)


@contextlib.contextmanager
def _opened(comm: Any, source: Any, time: float | None) -> Iterator[Any]:
    """The Dataset of one time."""
    with contextlib.ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            require_same_on_all(comm, {"path": str(source)}, "the snapshot's")
            path = on_first_rank(comm, lambda: _in_folder(Path(source), time) if Path(source).is_dir() else source)
            with together(comm):
                source = stack.enter_context(open_netcdf(path))
        if not (is_xarray(source, "Dataset") and {"time", "z", "z_face"} <= set(source.variables)):
            raise InputError("that is no snapshot. Give a run's folder, a file of its snapshots/, or xarray's Dataset")
        if source.attrs.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
            raise InputError("a later release wrote it. Upgrade parrecov")
        if source.time.dtype.kind == "M":  # xarray has made dates of the seconds.
            source = source.assign_coords(time=(source.time - np.datetime64(0, "s")) / np.timedelta64(1, "s"))
        if "time" in source.dims:
            source = source.isel(time=-1 if time is None else np.abs(source.time.values - time).argmin())
        if time is not None and abs(float(source.time) - time) > ROUNDING * time:
            raise InputError(
                "it has no snapshot at t = {} s. The nearest is at {} s".format(*apart(time, float(source.time)))
            )
        if unsorted := [
            name for name in _AXES if name in source.indexes and not source.indexes[name].is_monotonic_increasing
        ]:
            source = source.sortby(unsorted)
        is_in_order = all(list(each.dims) == sorted(each.dims, key=_place_of) for each in source.data_vars.values())
        yield source if is_in_order else source.transpose(*_AXES, ..., missing_dims="ignore")


def _require_state(snapshot: Any, mesh: Mesh, is_moist: bool) -> None:
    if ("vapour" in snapshot and "cloud" in snapshot) != is_moist:
        fix = "has no vapour and cloud" if is_moist else "is moist, and the model is dry"
        raise InputError(f"it {fix}. Use that run's background, or set single fields with assign")
    is_slice = "y" not in snapshot.variables
    if missing := [name for name in ("rho", "theta", *("uw" if is_slice else "uvw")) if name not in snapshot]:
        raise InputError(f"it lacks {' and '.join(missing)}. Write it with the default variables")
    for name, period in periods_of(mesh.grid).items():
        if f"{name}_face" in snapshot:
            edges, own_period = edges_along(snapshot, name)
            if abs((length := own_period or edges[-1]) - period) > ROUNDING * period:
                lengths = "it is {} m long, and the mesh has a period of {} m".format(*apart(length, period))
                raise InputError(f"along {name} {lengths}. Give both one length, or the mesh walls")
    lid = float(snapshot.z_face[-1])
    if abs(lid - mesh.levels[-1]) > ROUNDING * lid:
        raise InputError(
            "its lid is at {} m, and the mesh's at {} m. Give both one height".format(*apart(lid, mesh.levels[-1]))
        )


def _has_same_mesh(snapshot: Any, mesh: Mesh) -> bool:
    if not all(
        name in snapshot and np.array_equal(snapshot[name], values) for name, values in layout.axes(mesh).items()
    ):
        return False
    plan, columns = layout.plan(mesh), layout.staggering(mesh, None)
    if ("terrain" in snapshot) != mesh.has_terrain or snapshot.rho.shape[1:] != columns.shape:
        return False
    is_same = True
    for name in plan.keys() & {"terrain", "x", "y"}:
        is_same &= np.array_equal(_own_rows(snapshot, name, columns), plan[name].values.owned_rows)
    return not mesh.comm.allreduce(not is_same)


def _window(snapshot: Any, name: str, by_dimension: Mapping[str, Weights]) -> tuple[np.ndarray, list[Weights]]:
    window, weights = read_window(snapshot[name], by_dimension)
    if not np.isfinite(window).all():
        raise InputError(f"its {name} has NaN or infinite values")
    return window, weights


def _own_rows(snapshot: Any, name: str, place: layout.Staggering) -> np.ndarray:
    """The variable `name` on this rank's points, from a snapshot of the same mesh."""
    numbers, count = place.points.numbers[place.points.owned], place.mesh.dimension if place.mesh.grid else 1
    if not len(numbers):
        return np.zeros((0, len(place.heights)))
    indices = zip(place.dimensions[-count:], np.unravel_index(numbers, place.shape[-count:]), strict=True)
    window, weights = _window(snapshot, name, {key: Weights(i[:, None], np.ones((len(i), 1))) for key, i in indices})
    return window[tuple(each.indices[:, 0] for each in weights)].reshape(len(numbers), -1)


def _copied(snapshot: Any, fields: Mapping[str, Field]) -> Rows:
    with together(fields["rho"].mesh.comm):
        return {
            name: {part: _own_rows(snapshot, part or name, place) for part, place in places(field).items()}
            for name, field in fields.items()
        }


def _weights(snapshot: Any, name: str, place: layout.Staggering) -> dict[str, Weights]:
    """From the variable `name` to the owned rows of `place`."""
    mesh, horizontal = place.mesh, place.positions(np.zeros(1))[place.points.owned]
    targets = {axis: horizontal[..., index] for index, axis in enumerate(mesh.coordinate_names)} | {"z": place.heights}
    widths: dict[str, Any] = {name: axis.length / axis.cells for name, axis in zip("xy", mesh.grid, strict=False)}
    widths["z"] = np.diff(mesh.levels)
    return regridding(
        snapshot, name, targets, {key: widths[key] for key in widths if key in place.dimensions}, periods_of(mesh.grid)
    )


def _regridded(snapshot: Any, name: str, place: layout.Staggering, *, is_bounded: bool) -> np.ndarray:
    if name not in snapshot or not place.points.owned_count:  # A slice has no v.
        return np.zeros((place.points.owned_count, len(place.heights)))
    values, least, greatest = interpolate(*_window(snapshot, name, _weights(snapshot, name, place)))
    return np.clip(values, least, greatest) if is_bounded else values


def _air(snapshot: Any, mesh: Mesh, at_rest: Hydrostatic) -> dict[str, np.ndarray]:
    """ρ, θ and any water."""
    names = ["rho", "theta", "vapour", "cloud"] if at_rest.water else ["rho", "theta"]
    with together(mesh.comm):
        *plan, (_, to_layers) = _weights(snapshot, "rho", layout.staggering(mesh, "z")).items()
        *_, to_levels = _weights(snapshot, "theta", layout.staggering(mesh, "z_face")).values()
        given = {name: _window(snapshot, name, dict(plan))[0] for name in [*names, "terrain"] if name in snapshot}
        _, to_columns = _window(snapshot, "theta", dict(plan))
    ground, column_of = np.unique(given.get("terrain", 0 * given["rho"][..., 0]).ravel(), return_inverse=True)
    rest, rest_exner = at_rest.balance(ground[:, None], snapshot.z_face.values)

    def departure(values: np.ndarray, resting: np.ndarray, vertical: Weights) -> Any:
        return interpolate(values - resting[column_of].reshape(values.shape), [*to_columns, vertical])

    air = {}
    for name, background in zip(names[1:], (at_rest.theta, *(at_rest.water or ())), strict=True):
        air[name] = np.maximum(
            background.owned_columns + np.clip(*departure(given[name], getattr(rest, name), to_levels)), 0
        )
    cell_exner = exner(at_rest.rho.owned_columns, cell_mean(at_rest.theta.owned_columns))
    cell_exner += departure(exner(given["rho"], cell_mean(given["theta"])), rest_exner, to_layers).values
    return air | {"rho": density(cell_exner, cell_mean(air["theta"]))}


def _moved(snapshot: Any, fields: Mapping[str, Field], at_rest: Hydrostatic) -> Rows:
    mesh = fields["rho"].mesh
    rows = {name: {SCALAR: values} for name, values in _air(snapshot, mesh, at_rest).items()}
    with together(mesh.comm):
        for name in (name for name in fields if name not in rows):
            rows[name] = {
                part: _regridded(snapshot, part or name, place, is_bounded=part == SCALAR)
                for part, place in places(fields[name]).items()
            }
    return rows


def load_snapshot(source: Any, time: Any, state: Mapping[str, Field], at_rest: Hydrostatic) -> tuple[float, bool]:
    """Set those fields of `state` that the snapshot has. Returns its time, and whether it was interpolated."""
    mesh = state["rho"].mesh
    time = None if time is None else require_not_negative("time", time)
    what = f"'{source}' to start from" if isinstance(source, str | os.PathLike) else "the data to start from"
    with using(what), _opened(mesh.comm, source, time) as snapshot:
        _require_state(snapshot, mesh, bool(at_rest.water))
        if "rainfall" in snapshot and "rain" not in state and mesh.comm.rank == 0:
            warn("the snapshot has rain, which is left out, since the model has no WarmRain.")
        fields = {name: field for name, field in state.items() if name == "velocity" or name in snapshot}
        are_alike = all(
            snapshot[name].dims[0] == place.dimensions[0]
            for name, field in fields.items()
            for part, place in places(field).items()
            if part == SCALAR
        )
        is_same = are_alike and _has_same_mesh(snapshot, mesh)
        rows = _copied(snapshot, fields) if is_same else _moved(snapshot, fields, at_rest)
        for name, parts in rows.items():
            set_components(fields[name], parts)
            fields[name].chance = 0.0
            fields[name].note_change()
        return float(snapshot.time), not is_same
