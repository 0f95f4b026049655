"""What the picture of a snapshot shows, and in which units."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..runtime.reading import open_hdf5
from .globe import as_map, zonal_mean
from .sections import Section, fields_in, has_plan, read_plan, read_section

_STORM_HEIGHT = 5e3  # m
_LOW_LEVEL = 1.5e3  # m, near 850 hPa


class Quantity(NamedTuple):
    """How a variable is shown: as `factor` times its values, in that `unit`."""

    symbol: str
    unit: str = ""
    factor: float = 1.0


_QUANTITIES = {
    "theta_prime": Quantity("θ′", "K"),
    "theta_e_prime": Quantity("θe′", "K"),
    "theta": Quantity("θ", "K"),
    "temperature": Quantity("temperature", "K"),
    **{name: Quantity(name, "m/s") for name in "uvw"},
    "cloud": Quantity("cloud less median", "g/kg", 1e3),
    "rain": Quantity("rain", "g/kg", 1e3),
    "rainfall": Quantity("fallen rain", "mm"),
    "surface_pressure": Quantity("surface pressure", "hPa", 1e-2),
    "surface_height": Quantity("surface height", "m"),
    "depth": Quantity("depth", "m"),
    "vorticity": Quantity("vorticity", "s⁻¹"),
}
_ON_GLOBE = _QUANTITIES | {"vorticity": Quantity("vorticity", "× 10⁻⁵ s⁻¹", 1e5)}


class Panel(NamedTuple):
    """A variable, in a vertical section or at a `height` in m. On the sphere, a section is the zonal mean."""

    name: str
    height: float | None = None


class Shown(NamedTuple):
    """A panel's values, in the unit of its `quantity`."""

    section: Section
    quantity: Quantity
    least: float  # of the model's own values, which a map of the sphere may miss
    greatest: float
    is_global: bool


def _of_shell(names: list[str], height: float | None, lid: float) -> list[Panel]:
    """The weather at a low level or at that `height`, and the jets."""
    level = min(_LOW_LEVEL, lid / 2) if height is None else height
    choices = [
        [Panel("surface_pressure")],
        [Panel("temperature", level), Panel("theta", level)],
        [Panel("rainfall")] * (height is None) + [Panel("vorticity", level), Panel("v", level), Panel("w", level)],
        [Panel("u")],
    ]
    return [panel for choice in choices for panel in [each for each in choice if each.name in names][:1]]


def choose_panels(snapshot: Path, height: float | None) -> list[Panel]:
    """The usual variables, or else the last two. A storm in 3D is seen from above."""
    with open_hdf5(snapshot) as file:
        names, is_3d = list(fields_in(file)), has_plan(file) and "z" in file
        is_shell = is_3d and "longitude" in file
        lid = file["z_face"][-1] if "z_face" in file else 0.0
        lowest = 500 * math.floor(np.min(file["terrain"]) / 500 + 0.5) if "terrain" in file else 0.0
    if height is not None and not is_3d:
        raise ValueError("--height needs a 3D run")
    if height is not None and not 0 <= height <= lid:
        raise ValueError(f"--height needs a 3D run, and must be from 0 to {lid:g} m")
    if is_shell and (usual := _of_shell(names, height, lid)):
        return usual
    if "surface_height" in names:
        usual = [Panel(name, 0.0 if is_3d else None) for name in ("surface_height", "vorticity") if name in names]
    elif "rainfall" in names and is_3d and height is None:
        usual = [
            Panel("w", lowest + min(_STORM_HEIGHT, (lid - lowest) / 2)),
            Panel("theta_prime", 0.0),
            Panel("rainfall"),
        ]
    elif "rainfall" in names:
        usual = [Panel("w", height), Panel("rain", height), Panel("rainfall")]
    else:
        chosen = ["theta_e_prime", "w", "cloud"] if "theta_e_prime" in names else ["theta_prime", "w"]
        usual = [Panel(name, height) for name in chosen]
    return usual if all(name in names for name, _ in usual) else [Panel(name, height) for name in names[-2:]]


def _of_globe(file: Any, name: str, height: float | None) -> Section:
    """A zonal mean, or the values of all cells."""
    if height is None and fields_in(file)[name][1].startswith("z"):
        return zonal_mean(file, name)
    return read_plan(file, name, height, most_cells=len(file["cell"]))


def _without_height(section: Section) -> Section:
    """Shallow water on a plane has one layer, whose height means nothing. In a slice it is a line."""
    if section.labels[1] == "z (km)":
        return Section(section.time, section.across[0], np.zeros(0), section.values[0], (section.labels[0], ""))
    return section._replace(where="")


def read_panel(snapshot: Path, panel: Panel) -> Shown:
    with open_hdf5(snapshot) as file:
        is_global = "longitude" in file
        section = _of_globe(file, *panel) if is_global else read_section(snapshot, *panel)
        if "surface_height" in file and "z" in file and len(file["z"]) == 1:
            section = _without_height(section)
        quantity, values = (
            (_ON_GLOBE if is_global else _QUANTITIES).get(panel.name, Quantity(panel.name)),
            section.values,
        )
        if panel.name == "cloud":  # A saturated background has cloud everywhere, which would hide that of the flow.
            values = values - np.nanmedian(values, axis=-1, keepdims=True)
        section = section._replace(values=quantity.factor * values)
        least, greatest = float(np.nanmin(section.values)), float(np.nanmax(section.values))
        if is_global and section.values.ndim == 1:
            section = as_map(file, section)
    return Shown(section, quantity, least, greatest, is_global)
