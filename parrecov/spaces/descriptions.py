"""The CF attributes of variables, in files and in xarray."""

from ..data.axes import OWN_LEVELS
from ..mesh.mesh import Mesh

Description = tuple[str, ...]

# The long name, unit and CF standard name of each variable
DESCRIPTIONS: dict[str, Description] = {
    # CF wants a date for the start, which an idealised case does not have.
    "time": ("time", "seconds since 1970-01-01 00:00:00", "time"),
    "x": ("x of cell centres", "m", "projection_x_coordinate"),
    "y": ("y of cell centres", "m", "projection_y_coordinate"),
    "x_face": ("x of cell sides", "m", "projection_x_coordinate"),
    "y_face": ("y of cell sides", "m", "projection_y_coordinate"),
    "z": (f"height of cell centres, {OWN_LEVELS}", "m", "height"),
    "z_face": (f"height of levels, {OWN_LEVELS}", "m", "height"),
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

IN_MOIST_AIR = {
    "rho": ("density of the dry air", "kg m-3"),
    "theta": ("virtual dry potential temperature", "K"),
    "theta_prime": ("virtual dry potential temperature less the background's", "K"),
}

_ON_SPHERE = {"u": ("eastward wind", "m s-1", "eastward_wind"), "v": ("northward wind", "m s-1", "northward_wind")}

TOPOLOGY = "mesh_topology"  # the variable that describes a mesh in the UGRID conventions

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


def described(description: Description) -> dict[str, str]:
    return dict(zip(["long_name", "units", "standard_name"], description, strict=False))


def description_of(mesh: Mesh, name: str, own: Description = ()) -> Description:
    """That of the variable `name`, unless it has its `own`."""
    return own or (_ON_SPHERE if mesh.on_sphere else {}).get(name) or DESCRIPTIONS.get(name, (name,))


def given_coordinate(name: str) -> dict[str, str]:
    """The attributes of a coordinate whose values a user chose."""
    if name == "pressure":
        return described((name, "Pa", "air_pressure")) | {"axis": "Z", "positive": "down"}
    attributes = described((name, *DESCRIPTIONS[name][1:]))
    return attributes | {"standard_name": "altitude", "positive": "up"} if name == "z" else attributes


def has_topology(mesh: Mesh) -> bool:
    """Whether files describe the mesh in the UGRID conventions. Those have no place for a periodic seam."""
    return mesh.on_sphere or (mesh.parameters["mesh"] == "Gmsh" and not mesh.parameters.get("periodic"))


def attributes_of(mesh: Mesh, name: str, dimensions: tuple[str, ...], own: Description = ()) -> dict[str, str]:
    """Those of the variable `name`, which may have a description of its `own`."""
    attributes = described(description_of(mesh, name, own))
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
        if has_topology(mesh):
            attributes |= {"mesh": TOPOLOGY, "location": "face"}
    return attributes
