"""Users' names for fields and diagnostics, which become variables, columns and keys in files."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

from .errors import InputError

# Coordinates, components, and what every time series or summary has
_IN_FILES = """t time step x y z x_face y_face z_face cell corner longitude latitude x_bounds y_bounds longitude_bounds
latitude_bounds terrain u v w format_version status case ranks steps cells parameters output versions timers error
stopped_by courant largest_courant iterations_per_step seconds_per_step mass_drift energy_drift water_drift
z_terrain_share z_face_terrain_share mesh_topology mesh_face_nodes mesh_node mesh_node_x mesh_node_y mesh_node_longitude
mesh_node_latitude"""


def require_new_name(name: Any, taken: Iterable[str]) -> None:
    """Check that files can hold `name` beside those `taken`."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w{0,99}", name, re.ASCII):
        raise InputError(f"{name!r} cannot be a name. Use a letter, and then up to 99 letters, digits or '_'.")
    if name in {*taken, *_IN_FILES.split()}:
        raise InputError(f"the name '{name}' belongs to an existing variable. Choose another.")


def unknown_name(kind: str, name: Any, known: Iterable[str]) -> str:
    """The message for a `name` that is not among those `known`."""
    by_spelling = {each.lower(): each for each in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_spelling, n=1, cutoff=0.4)
    if name == "relative_humidity":
        return "there is no relative_humidity in dry air. Use a moist background, or moist=True."
    guess = f" Did you mean '{by_spelling[nearest[0]]}'?" if nearest else ""
    return f"there is no {kind} {name!r}.{guess} There are {', '.join(by_spelling.values())}."
