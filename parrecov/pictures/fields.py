"""A quick picture of a field, through pyplot, so that a notebook shows it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import pyplot


def _shown(name: str, values: Any) -> tuple[str, Any]:
    """A coordinate's label, and its values in km or degrees."""
    return (f"{name} (°)", np.degrees(values)) if name in ("longitude", "latitude") else (f"{name} (km)", values / 1e3)


def _colours(values: np.ndarray) -> dict[str, Any]:
    """A field that has both signs is white at zero."""
    least, greatest = values.min(), values.max()
    if least < 0 < greatest:
        return {"cmap": "RdBu_r", "vmin": min(least, -greatest), "vmax": max(-least, greatest)}
    return {}


def _draw_plane(axes: Any, across: np.ndarray, up: np.ndarray, values: np.ndarray) -> Any:
    """All are (columns, rows). A map has one row, and its columns in any order."""
    if min(values.shape) > 1:
        return axes.pcolormesh(across, up, values, shading="gouraud", **_colours(values))
    if np.ptp(across) and np.ptp(up) and values.size > 2:
        return axes.tripcolor(across.ravel(), up.ravel(), values.ravel(), shading="gouraud", **_colours(values))
    return axes.scatter(across, up, c=values, **_colours(values))


def draw_field(
    coordinates: Mapping[str, np.ndarray], panels: Mapping[str, np.ndarray], cut: Mapping[str, float]
) -> Any:
    """A Figure with a panel for each component of a preview, by its title."""
    figure, row = pyplot.subplots(1, len(panels), figsize=(6 * len(panels), 3.5), layout="constrained", squeeze=False)
    shown = dict(_shown(name, values) for name, values in coordinates.items())
    where = ", ".join("{} = {:g}".format(*_shown(name, value)) for name, value in cut.items())
    for axes, (title, values) in zip(row.flat, panels.items(), strict=True):
        if len(shown) == 2:
            (x_label, across), (y_label, up) = shown.items()
            figure.colorbar(_draw_plane(axes, across, up, values), label=title)
        else:
            (x_label, across), y_label = next(iter(shown.items()), ("", np.zeros(1))), title
            axes.plot(across.ravel(), values.ravel(), marker="." if values.size < 3 else "")
        axes.set(xlabel=x_label, ylabel=y_label, title=where)
    return figure
