"""Terrain from a netCDF file, or from xarray."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..runtime.ensembles import require_same_file
from ..runtime.errors import InputError, together
from .axes import is_xarray, metres_in, using
from .reading import open_netcdf, values_at

_NAMES = (
    "surface_altitude",
    "terrain",
    "orography",
    "orog",
    "topography",
    "topo",
    "elevation",
    "hgt",
    "zs",
    "height",
    "z",
)


def _heights_in(dataset: Any) -> Any:
    """The variable of a Dataset that is the ground's height."""
    arrays = [variable for variable in dataset.data_vars.values() if variable.ndim]
    for name in _NAMES:
        for variable in arrays:
            if name in (variable.attrs.get("standard_name"), str(variable.name).lower()):
                return variable
    if len(arrays) != 1:
        found = ", ".join(str(variable.name) for variable in arrays) or "no arrays"
        raise InputError(f"it has {found}, and none is named as terrain. Give xarray.open_dataset(path)[name]")
    return arrays[0]


def _is_placed(terrain: Any) -> bool:
    """Whether it says where its values lie. Any other array has one for each corner of the cells."""
    return is_xarray(terrain, "Dataset") or (is_xarray(terrain) and bool(terrain.indexes))


@contextlib.contextmanager
def as_function(
    comm: Any, terrain: Any, names: Sequence[str], periods: Mapping[str, float], *, fills_box: bool
) -> Iterator[Callable[..., np.ndarray] | Any]:
    """A path or xarray's data as a function of the coordinates `names`. Any other `terrain` stays. Collective."""
    is_path = isinstance(terrain, str | os.PathLike)
    if not (is_path or _is_placed(terrain)):
        yield terrain
        return
    what = f"the terrain '{terrain}'" if is_path else "the terrain"
    if is_path:
        require_same_file(comm, terrain, "the terrain")
    with contextlib.ExitStack() as stack:
        with together(comm), using(what):
            data = stack.enter_context(open_netcdf(terrain)) if is_path else terrain
            data = _heights_in(data) if is_xarray(data, "Dataset") else data
            metres = metres_in(data)

        def heights(*position: np.ndarray) -> np.ndarray:
            with using(what):
                return metres * values_at(data, dict(zip(names, position, strict=True)), periods, fills_box=fills_box)

        yield heights
