"""Whole fields on every rank, as xarray's objects. Only a user's request makes these."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from ..runtime.memory import require_memory
from ..runtime.startup import MPI
from .layout import Distributed, Variable

_AT_ONCE = 2**24  # values in a message


def _whole(comm: Any, array: Distributed) -> np.ndarray:
    whole = np.zeros(math.prod(array.shape), array.rows.dtype)
    places, values = array.owned_values()
    whole[places] = values
    for first in range(0, len(whole), _AT_ONCE):  # As integers, a value plus the others' zeros keeps every bit.
        comm.Allreduce(MPI.IN_PLACE, whole[first : first + _AT_ONCE].view(f"i{whole.itemsize}"), MPI.SUM)
    return whole.reshape(array.shape)


def as_dataset(comm: Any, variables: Mapping[str, Variable]) -> Any:
    """What xarray would read from a file of `variables`, with times in seconds. Collective."""
    import xarray

    size = sum(8 * math.prod(variable.values.shape) for variable in variables.values())
    try:
        require_memory(comm, 2 * size * comm.size, f"to_xarray() gives every rank all {size / 1e9:,.2f} GB, and so")
    except InputError as error:
        needs, *_ = str(error).rpartition("Use ")
        raise InputError(f"{needs}Ask for fewer variables, or open a snapshot, which xarray reads in parts.") from None
    whole = {
        name: (dimensions, _whole(comm, values) if isinstance(values, Distributed) else values.copy(), attributes)
        for name, (dimensions, values, attributes) in variables.items()
    }
    return xarray.decode_cf(xarray.Dataset(whole), decode_times=False, decode_timedelta=False).load()
