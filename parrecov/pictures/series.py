"""The picture of a run's time series."""

import csv
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ..runtime.units import DAY

# The label of each panel, its columns, and the factor by which they are shown
_PANELS = {
    "surface pressure (hPa)": (("surface_pressure_min", "surface_pressure_max"), 1e-2),
    "surface height (m)": (("surface_height_min", "surface_height_max"), 1.0),
    "vorticity (s⁻¹)": (("vorticity_min", "vorticity_max"), 1.0),
    "θ′ (K)": (("theta_prime_min", "theta_prime_max"), 1.0),
    "u (m/s)": (("u_min", "u_max"), 1.0),
    "w (m/s)": (("w_min", "w_max"), 1.0),
    "relative change of mass": (("mass",), 1.0),
    "relative change of energy": (("energy",), 1.0),
    "Courant number": (("courant",), 1.0),
    "solver iterations": (("solver_iterations",), 1.0),
}


def draw_series(figure: Figure, series: Path, is_global: bool = False) -> None:
    """Draw the time series, against days if the run `is_global`. A running job's last line may be unfinished."""
    with series.open(newline="") as stream:
        header, *rows = csv.reader(line for line in stream if line.endswith("\n"))
    columns = dict(zip(header, np.array(rows, float).reshape(-1, len(header)).T, strict=True))
    panels = {label: (names, factor) for label, (names, factor) in _PANELS.items() if {*names} <= {*columns}}
    if not (is_global or "surface_height_min" in columns):
        panels.pop("u (m/s)", None)
    if "mass" not in columns:
        panels["range of each field"] = tuple(name for name in columns if name.endswith(("_min", "_max"))), 1.0
    time, time_label = (columns["time"] / DAY, "time (days)") if is_global else (columns["time"], "time (s)")
    figure.set_size_inches(12, 3 * (count := -(-len(panels) // 2)) + 0.5)
    for index, (label, (names, factor)) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(count, 2, index, xlabel=time_label, ylabel=label)
        for name in names:
            values = factor * columns[name]
            axes.plot(time, values / values[:1] - 1 if label.startswith("relative") else values)
