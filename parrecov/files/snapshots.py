"""Snapshots and streams: netCDF-4 files with CF attributes."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..spaces.descriptions import TOPOLOGY
from ..spaces.layout import Distributed, Variable
from ..version import FORMAT_VERSION, __version__
from .folder import RunFolder
from .hdf5 import set_attributes, write_file

PRECISIONS = {"double": np.float64, "single": np.float32}


def snapshot_name(step: int, folder: str = "snapshots") -> str:
    return f"{folder}/step_{step:09d}.nc"


def _rounded(variable: Variable, precision: str) -> Any:
    """Its values. Coordinates, and all else that does not change with time, stay in double precision."""
    dimensions, values, _ = variable
    if "time" not in dimensions or not variable.attributes or variable.attributes.get("axis") == "T":
        return values
    if isinstance(values, Distributed):
        return dataclasses.replace(values, rows=values.rows.astype(PRECISIONS[precision], copy=False))
    return values.astype(PRECISIONS[precision])


def write_netcdf(
    folder: RunFolder,
    name: str,
    variables: Mapping[str, Variable],
    precision: str,
    step: int,
    parameters: dict[str, Any],
) -> None:
    """Write the file `name`. Each dimension must be among its `variables`. Collective."""
    values = {name: _rounded(variable, precision) for name, variable in variables.items()}
    distributed = {name: array for name, array in values.items() if isinstance(array, Distributed)}

    def describe(file: Any) -> None:
        for name in values:
            if name not in distributed:
                file.create_dataset(name, data=values[name], track_order=True)
        scales_first = sorted(variables, key=lambda name: variables[name].dimensions != (name,))
        opened = {name: file[name] for name in scales_first}
        for name, dataset in opened.items():
            if variables[name].dimensions == (name,):
                dataset.make_scale(name)
            else:
                for axis, scale in enumerate(variables[name].dimensions):
                    dataset.dims[axis].attach_scale(opened[scale])
            set_attributes(dataset, variables[name].attributes)
        attributes = {
            "Conventions": "CF-1.8 UGRID-1.0" if TOPOLOGY in variables else "CF-1.8",
            "title": parameters["case"],
            "source": f"parrecov {__version__}",
            "history": "written by parrecov",
            "format_version": np.int32(FORMAT_VERSION),
            "step": np.int32(step),
            "parameters": json.dumps(parameters),
        }
        set_attributes(file, attributes)

    write_file(folder, name, distributed, describe)
