"""Snapshots: one netCDF-4 file with CF attributes for each output time."""

import json
from typing import Any

import numpy as np

from ..mesh.mesh import Mesh
from ..spaces.field import Field
from ..version import FORMAT_VERSION, __version__
from . import layout
from .folder import RunFolder
from .hdf5 import set_attributes, write_file

# The long name, unit and CF standard name of each variable
_DESCRIPTIONS = {
    # CF wants a date for the start, which an idealised case does not have.
    "time": ("time", "seconds since 1970-01-01 00:00:00", "time"),
    "x": ("x of cell centres", "m", "projection_x_coordinate"),
    "y": ("y of cell centres", "m", "projection_y_coordinate"),
    "x_face": ("x of cell sides", "m", "projection_x_coordinate"),
    "y_face": ("y of cell sides", "m", "projection_y_coordinate"),
    "z": ("height of cell centres, where the ground is at 0", "m", "height"),
    "z_face": ("height of levels, where the ground is at 0", "m", "height"),
    "z_terrain_share": ("share of the ground's height by which cell centres are raised", "1"),
    "z_face_terrain_share": ("share of the ground's height by which levels are raised", "1"),
    "longitude": ("longitude of cell centres", "degrees_east", "longitude"),
    "latitude": ("latitude of cell centres", "degrees_north", "latitude"),
    "cell": ("number of the column", "1"),
    "corner": ("number of the corner", "1"),
    "terrain": ("height of the ground", "m", "surface_altitude"),
    "rho": ("density", "kg m-3", "air_density"),
    "theta": ("potential temperature", "K", "air_potential_temperature"),
    "theta_prime": ("potential temperature less the background's", "K"),
    "theta_e_prime": ("wet equivalent potential temperature less the background's", "K"),
    "latent_heating": ("rate of change of theta by condensation, over the latest step", "K s-1"),
    "vapour": ("mixing ratio of water vapour", "kg kg-1", "humidity_mixing_ratio"),
    "cloud": ("mixing ratio of cloud water", "kg kg-1", "cloud_liquid_water_mixing_ratio"),
    "u": ("velocity along x", "m s-1", "x_wind"),
    "v": ("velocity along y", "m s-1", "y_wind"),
    "w": ("vertical velocity", "m s-1", "upward_air_velocity"),
}

_IN_MOIST_AIR = {
    "rho": ("density of the dry air", "kg m-3"),
    "theta": ("virtual dry potential temperature", "K"),
    "theta_prime": ("virtual dry potential temperature less the background's", "K"),
}


# The further attributes of each variable that is a dimension in time or space
_AXES = {
    "time": {"axis": "T", "calendar": "standard"},
    "x": {"axis": "X"},
    "x_face": {"axis": "X"},
    "y": {"axis": "Y"},
    "y_face": {"axis": "Y"},
    "z": {"axis": "Z", "positive": "up"},
    "z_face": {"axis": "Z", "positive": "up"},
}


def snapshot_name(step: int) -> str:
    return f"snapshots/step_{step:09d}.nc"


def _attributes(mesh: Mesh, name: str, dimensions: tuple[str, ...], moist: bool) -> dict[str, str]:
    """The CF attributes of the variable `name`."""
    if name not in _DESCRIPTIONS and dimensions[-1] == "corner":  # CF wants none on the bounds of a coordinate.
        return {}
    descriptions = _DESCRIPTIONS | _IN_MOIST_AIR if moist else _DESCRIPTIONS
    attributes = dict(zip(["long_name", "units", "standard_name"], descriptions.get(name, [name]), strict=False))
    if dimensions == (name,) and name in _AXES:
        attributes |= _AXES[name]
        if mesh.has_terrain and attributes["axis"] == "Z":  # CF's `height` is that above the ground.
            attributes["standard_name"] = "atmosphere_hybrid_height_coordinate"
            attributes["formula_terms"] = f"a: {name} b: {name}_terrain_share orog: terrain"
            attributes["computed_standard_name"] = "altitude"
    elif name in mesh.coordinate_names:
        attributes["bounds"] = f"{name}_bounds"
    elif name != "cell" and "cell" in dimensions:
        attributes["coordinates"] = " ".join(mesh.coordinate_names[:2])
    return attributes


def write_snapshot(
    folder: RunFolder, step: int, time: float, fields: dict[str, Field], parameters: dict[str, Any]
) -> None:
    """Write the snapshot of `step`. Collective."""
    mesh = next(iter(fields.values())).mesh
    contents = layout.plan(mesh)
    for name, (place, rows) in layout.variables(fields).items():
        contents.append(layout.Variable(place.dataset(name, rows, before=(1,)), ("time", *place.dimensions)))

    def describe(file: Any) -> None:
        dimensions = {dataset.name: names for dataset, names in contents}
        for name, values in {"time": np.array([time]), **layout.axes(mesh)}.items():
            file.create_dataset(name, data=values, track_order=True)
            dimensions[name] = (name,)
            if mesh.has_terrain and name in ("z", "z_face"):
                file.create_dataset(f"{name}_terrain_share", data=1 - values / mesh.levels[-1], track_order=True)
                dimensions[f"{name}_terrain_share"] = (name,)
        scales_first = sorted(dimensions, key=lambda name: dimensions[name] != (name,))
        opened = {name: file[name] for name in scales_first}
        for name, dataset in opened.items():
            if dimensions[name] == (name,):
                dataset.make_scale(name)
            else:
                for axis, scale in enumerate(dimensions[name]):
                    dataset.dims[axis].attach_scale(opened[scale])
            set_attributes(dataset, _attributes(mesh, name, dimensions[name], "moist" in parameters))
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

    write_file(folder, snapshot_name(step), [variable.dataset for variable in contents], describe)
