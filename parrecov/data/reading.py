"""Values from users' data. A file is read only where a rank's points lie. Nothing here is collective."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from ..runtime.reading import cause
from .axes import find_axes
from .scattered import scattered
from .weights import Weights, interpolate

_HDF5_SIGNATURE = b"\x89HDF"


@contextlib.contextmanager
def open_netcdf(path: str | os.PathLike[str]) -> Iterator[Any]:
    """An xarray Dataset, which reads values only when they are asked for."""
    import xarray

    with contextlib.ExitStack() as stack:
        try:
            stream = stack.enter_context(Path(path).open("rb"))
            # Given a path, HDF5 would lock the file.
            source, engine = (stream, "h5netcdf") if stream.peek().startswith(_HDF5_SIGNATURE) else (path, None)
            options: dict[str, Any] = {"engine": engine, "decode_times": False, "cache": False}
            dataset = stack.enter_context(xarray.open_dataset(source, **options))
        except OSError as error:
            raise InputError(f"{cause(error)}. Check its path, and that it is whole") from None
        except Exception:  # Each of xarray's readers has errors of its own.
            raise InputError("it is no netCDF file that xarray can read here") from None
        yield dataset


def _stretches(indices: np.ndarray, size: int) -> list[slice]:
    """One or two that hold all `indices`. A rank at a periodic end needs the other end too, but not the middle."""
    used = np.unique(indices)
    gaps = np.diff(used, append=used[-1])
    pieces = np.split(used, [gaps.argmax() + 1]) if gaps.max() > max(size / 4, 8) else [used]
    return [slice(int(piece[0]), int(piece[-1]) + 1) for piece in pieces]


def read_window(data: Any, by_dimension: Mapping[Any, Weights]) -> tuple[np.ndarray, list[Weights]]:
    """The part of a DataArray that the weights use, and the weights for that part.

    Its axes are those of `by_dimension`, and then all of any others.
    """
    if data.dtype.kind not in "biuf":
        raise InputError(f"the data must be real numbers, not {data.dtype}")
    pruned = {dimension: weights.pruned() for dimension, weights in by_dimension.items()}
    stretches = {dimension: _stretches(weights.indices, data.sizes[dimension]) for dimension, weights in pruned.items()}

    def read(variable: Any, dimensions: Sequence[Any]) -> np.ndarray:
        if not dimensions:
            return variable.compute().transpose(*pruned, ...).values.astype(float)
        first, *others = dimensions
        parts = [read(variable.isel({first: stretch}), others) for stretch in stretches[first]]
        return np.concatenate(parts, axis=len(pruned) - len(dimensions))

    local = []
    for dimension, (indices, shares) in pruned.items():
        local.append(Weights(np.searchsorted(np.r_[tuple(stretches[dimension])], indices), shares))
    return read(data.variable, list(pruned)), local


def values_at(
    data: Any,
    targets: Mapping[str, np.ndarray],
    periods: Mapping[str, float],
    levels: np.ndarray | None = None,
    *,
    fills_box: bool = False,
) -> np.ndarray:
    """The DataArray `data`, interpolated linearly to `targets`, whose coordinates broadcast against each other.

    It is uniform along a coordinate that it lacks. If its z follows the terrain, the targets lie at those `levels`.
    Where the mesh `fills_box`, no value between the targets may be missing either.
    """
    data = data.squeeze([name for name, size in data.sizes.items() if size == 1 and name != "cell"], drop=True)
    by_dimension = {"cell": scattered(data, targets)} if "cell" in data.dims else {}
    for axis in find_axes(data, ["z"] if by_dimension else list(targets)):
        along = levels if axis.follows_terrain and levels is not None else targets[axis.name]
        by_dimension[axis.dimension] = axis.weights(along, periods.get(axis.name))
    window, weights = read_window(data, by_dimension)
    shape = np.broadcast_shapes(*(coordinate.shape for coordinate in targets.values()))
    with np.errstate(invalid="ignore"):
        values, least, _ = (np.broadcast_to(part, shape) for part in interpolate(window, weights))
    is_missing = ~np.isfinite(values)
    if is_missing.any() or (fills_box and not np.isfinite(window).all()):
        place = ", ".join(
            f"{name} = {np.broadcast_to(x, shape).flat[is_missing.argmax()]:g}" for name, x in targets.items()
        )
        where = f"near {place}" if is_missing.any() else "within the mesh"
        raise InputError(f"the data have NaN, infinite or masked values {where}. Fill them, as with .fillna(...)")
    return np.where(least >= 0, np.maximum(values, 0.0), values)  # Extrapolation must not make water negative.
