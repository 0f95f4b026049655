"""Snapshots: one netCDF-4 file with CF attributes for each output time."""

import json
from typing import Any

import numpy as np

from ..mesh.mesh import Mesh
from ..spaces.faces import face_areas
from ..spaces.field import Field
from ..version import FORMAT_VERSION, __version__
from .folder import RunFolder
from .hdf5 import Distributed, set_attributes, write_file

_ATTRIBUTES = {
    # CF wants a date for the start, which an idealised case does not have.
    "time": {
        "units": "seconds since 1970-01-01 00:00:00",
        "standard_name": "time",
        "calendar": "standard",
        "axis": "T",
    },
    "x": {"long_name": "x of cell centres", "units": "m", "standard_name": "projection_x_coordinate", "axis": "X"},
    "x_face": {"long_name": "x of cell sides", "units": "m", "standard_name": "projection_x_coordinate", "axis": "X"},
    "z": {
        "long_name": "height of cell centres",
        "units": "m",
        "standard_name": "height",
        "axis": "Z",
        "positive": "up",
    },
    "z_face": {"long_name": "height of levels", "units": "m", "standard_name": "height", "axis": "Z", "positive": "up"},
    "rho": {"long_name": "density", "units": "kg m-3", "standard_name": "air_density"},
    "theta": {"long_name": "potential temperature", "units": "K", "standard_name": "air_potential_temperature"},
    "theta_prime": {"long_name": "potential temperature less the background's", "units": "K"},
    "u": {"long_name": "horizontal velocity", "units": "m s-1", "standard_name": "x_wind"},
    "w": {"long_name": "vertical velocity", "units": "m s-1", "standard_name": "upward_air_velocity"},
}


def snapshot_name(step: int) -> str:
    return f"snapshots/step_{step:09d}.nc"


def _coordinates(mesh: Mesh, time: float) -> dict[str, np.ndarray]:
    dx = mesh.parameters["width"] / mesh.cells.total
    x, x_face = dx * (np.arange(mesh.cells.total) + 0.5), dx * np.arange(mesh.facets.total)
    return {"time": np.array([time]), "z": mesh.heights, "z_face": mesh.levels, "x": x, "x_face": x_face}


def _variables(fields: dict[str, Field]) -> dict[str, tuple[str, str, np.ndarray]]:
    """The vertical and horizontal dimensions, and the local values, of each variable."""
    variables: dict[str, tuple[str, str, np.ndarray]] = {}
    for name, field in fields.items():
        if field.space.name == "velocity":
            u, w = field.space.views(field.data / face_areas(field.mesh))
            variables |= {"u": ("z", "x_face", u), "w": ("z_face", "x", w)}
        else:
            variables[name] = ("z" if field.space.name == "rho" else "z_face", "x", field.views[0])
    return variables


def write_snapshot(
    folder: RunFolder, step: int, time: float, fields: dict[str, Field], parameters: dict[str, Any]
) -> None:
    """Write the snapshot of `step`. Collective."""
    mesh, variables = next(iter(fields.values())).mesh, _variables(fields)
    datasets = []
    for name, (_, horizontal, rows) in variables.items():
        points = mesh.cells if horizontal == "x" else mesh.facets
        datasets.append(Distributed(name, points, rows, (1, rows.shape[1], points.total), points_last=True))

    def describe(file: Any) -> None:
        for name, values in _coordinates(mesh, time).items():
            file.create_dataset(name, data=values, track_order=True).make_scale(name)
        for name, (vertical, horizontal, _) in variables.items():
            for dimension, scale in zip(file[name].dims, ("time", vertical, horizontal), strict=True):
                dimension.attach_scale(file[scale])
        for name in file:
            set_attributes(file[name], _ATTRIBUTES[name])
        attributes = {
            "Conventions": "CF-1.8",
            "title": parameters["case"],
            "source": f"parrecov {__version__}",
            "history": "written by parrecov",
            "format_version": np.int32(FORMAT_VERSION),
            "step": np.int32(step),
            "parameters": json.dumps(parameters),
        }
        set_attributes(file, attributes)

    write_file(folder, snapshot_name(step), datasets, describe)
