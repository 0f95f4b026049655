"""Pictures of snapshots."""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .version import FORMAT_VERSION

_MOST_POINTS = 600  # along each axis: as fine as a panel's pixels, and a bound on memory
_PANELS = {"theta_prime": ("θ′", "K"), "w": ("w", "m/s")}


def save(figure: Figure, path: Path) -> None:
    """Write `figure` as a PNG."""
    figure.savefig(path, format="png", dpi=130, metadata={"format_version": str(FORMAT_VERSION)})


def _read(file: Any, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x and z in km and the values of a variable, thinned to what a picture can show."""
    variable = file[name]
    rows, columns = (slice(None, None, math.ceil(size / _MOST_POINTS)) for size in variable.shape[1:])
    return variable.dims[2][0][columns] / 1e3, variable.dims[1][0][rows] / 1e3, variable[0, rows, columns]


def draw_snapshot(snapshot: Path, picture: Path) -> None:
    """Draw θ′ and w side by side, as in the paper's Figure 10."""
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    with h5py.File(snapshot, "r", locking=False) as file:
        for axes, (name, (symbol, unit)) in zip(figure.subplots(1, 2), _PANELS.items(), strict=True):
            x, z, values = _read(file, name)
            if len(x) == 1:
                x, values = np.array([0, 2 * x[0]]), np.repeat(values, 2, axis=1)
            # Bands are centred on multiples of the interval, so that noise about zero stays white.
            largest = float(np.abs(values).max()) or 1.0
            interval = np.diff(MaxNLocator(12, steps=[1, 2, 5, 10]).tick_values(0, largest))[0]
            first, last = min(round(values.min() / interval), -1), max(round(values.max() / interval), 1)
            levels, reach = (interval * (np.arange(first, last + 2) - 0.5), interval * (max(-first, last) + 0.5))
            filled = axes.contourf(x, z, values, levels, cmap="RdBu_r", vmin=-reach, vmax=reach)
            figure.colorbar(filled, ax=axes, label=f"{symbol} ({unit})", ticks=MaxNLocator(6, steps=[1, 2, 5, 10]))
            axes.set(xlabel="x (km)", ylabel="z (km)")
            axes.set_title(f"{symbol} at t = {file['time'][0]:g} s: {values.min():.3g} to {values.max():.3g} {unit}")
    save(figure, picture)
