"""Pictures and animations of a run's files. They need no MPI, and read no more than a picture can show."""

import csv
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from ..runtime.reading import open_hdf5
from ..version import FORMAT_VERSION
from .sections import Section, fields_in, has_plan, read_section

_MOST_FRAMES = 100
_SYMBOLS = {
    "theta_prime": ("θ′", "K"),
    "theta_e_prime": ("θe′", "K"),
    "w": ("w", "m/s"),
    "cloud": ("cloud less median", "g/kg"),
    "rain": ("rain", "g/kg"),
    "rainfall": ("fallen rain", "mm"),
}
_RAIN_COLOURS = "YlGnBu"
_STORM_HEIGHT = 5e3  # m
_SERIES = {
    "θ′ (K)": ("theta_prime_min", "theta_prime_max"),
    "w (m/s)": ("w_min", "w_max"),
    "relative change of mass": ("mass",),
    "relative change of energy": ("energy",),
    "Courant number": ("courant",),
    "solver iterations": ("solver_iterations",),
}


def new_figure() -> Figure:
    return Figure(layout="constrained")


def save(figure: Figure, path: Path) -> None:
    """Write `figure` as a PNG."""
    figure.savefig(path, format="png", dpi=110, metadata={"format_version": str(FORMAT_VERSION)})


class _Panel(NamedTuple):
    """A variable, in a vertical section or at a `height` in m."""

    name: str
    height: float | None = None


def _panels(snapshot: Path, height: float | None) -> list[_Panel]:
    """What to draw: the usual variables, or else the last two. A storm in 3D is seen from above."""
    with open_hdf5(snapshot) as file:
        names, is_3d = list(fields_in(file)), has_plan(file) and "z" in file
        lid = file["z_face"][-1] if "z_face" in file else 0.0
        lowest = 500 * math.floor(np.min(file["terrain"]) / 500 + 0.5) if "terrain" in file else 0.0
    if height is not None and not (is_3d and 0 <= height <= lid):
        raise ValueError(f"--height needs a 3D run, and must be from 0 to {lid:g} m")
    if "rainfall" in names and is_3d and height is None:
        usual = [
            _Panel("w", lowest + min(_STORM_HEIGHT, (lid - lowest) / 2)),
            _Panel("theta_prime", 0.0),
            _Panel("rainfall"),
        ]
    elif "rainfall" in names:
        usual = [_Panel("w", height), _Panel("rain", height), _Panel("rainfall")]
    else:
        chosen = ["theta_e_prime", "w", "cloud"] if "theta_e_prime" in names else ["theta_prime", "w"]
        usual = [_Panel(name, height) for name in chosen]
    return usual if all(name in names for name, _ in usual) else [_Panel(name, height) for name in names[-2:]]


def _read(snapshot: Path, panel: _Panel) -> Section:
    """A saturated background has cloud everywhere, which would hide that of the flow."""
    section = read_section(snapshot, *panel)
    if panel.name == "cloud":
        return section._replace(values=1e3 * (section.values - np.nanmedian(section.values, axis=-1, keepdims=True)))
    return section._replace(values=1e3 * section.values) if panel.name == "rain" else section


def _widened(section: Section) -> Section:
    """Contours need two points along each direction, so a lone column or layer is drawn at both of its ends."""
    if section.values.ndim == 1:
        return section
    across, up, values = section.across, section.up, section.values
    rows, columns = values.shape
    if columns == 1:
        across = across * [0, 2]
        up = np.repeat(up, 2, axis=1)
        values = np.repeat(values, 2, axis=1)
    if rows == 1:
        across = np.repeat(across, 2, axis=0)
        up = up * [[0], [2]]
        values = np.repeat(values, 2, axis=0)
    return section._replace(across=across, up=up, values=values)


def _bands(least: float, greatest: float) -> np.ndarray:
    """The edges of colour bands. They are centred on multiples of the interval, so that noise about zero is white."""
    ticks = MaxNLocator(14, steps=[1, 2, 5, 10]).tick_values(0, max(-least, greatest) or 1)
    interval = ticks[1] - ticks[0]
    first = min(round(least / interval), -1)
    last = max(round(greatest / interval), 1)
    return interval * (np.arange(first, last + 2) - 0.5)


def _draw_panel(axes: Any, bar: Any, name: str, section: Section, scale: tuple[float, float] | None) -> None:
    """Draw the variable `name` in `axes`, and its colour `scale` (by default its own range) in `bar`."""
    symbol, unit = _SYMBOLS.get(name, (name, ""))
    least, greatest = np.nanmin(section.values), np.nanmax(section.values)
    label, (across_label, up_label) = f"{symbol} ({unit})" if unit else symbol, section.labels
    axes.set(xlabel=across_label, ylabel=up_label or label)
    axes.set_title(
        f"{symbol} at t = {section.time:.10g} s{section.where}: {least:.3g} to {greatest:.3g} {unit}", size=11
    )
    if not section.up.size:
        axes.plot(section.across, section.values)
        axes.set_ylim(top=1.05 * scale[1] if scale and scale[1] > 0 else None)
        bar.remove()
        return
    levels = _bands(*(scale or (least, greatest)))
    reach = np.abs(levels).max()
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    if name in ("rain", "rainfall"):
        levels, colours = levels[levels > 0], {"cmap": _RAIN_COLOURS}
    if section.values.ndim == 2:
        filled = axes.contourf(section.across, section.up, section.values, levels, **colours)
    else:
        in_air = np.isfinite(section.values)
        filled = axes.tricontourf(section.across[in_air], section.up[in_air], section.values[in_air], levels, **colours)
    axes.figure.colorbar(filled, cax=bar, label=label, ticks=MaxNLocator(6, steps=[1, 2, 5, 10]))


def draw_snapshot(
    figure: Figure, snapshot: Path, height: float | None = None, ranges: dict[str, tuple[float, float]] | None = None
) -> None:
    """Draw the `_panels` side by side, as θ′ and w are in the paper's Figure 10. `ranges` fixes their colour scales."""
    panels = _panels(snapshot, height)
    count, is_map = len(panels), panels[0].height is not None
    figure.set_size_inches(6 * count, 5.4 if is_map else 3.3)
    figure.set_layout_engine(None)  # Finding a layout takes longer than drawing.
    bottom, extent = 0.14, 0.76
    for index, panel in enumerate(panels):
        axes = figure.add_axes(((index + 0.11) / count, bottom, 0.69 / count, extent))
        bar = figure.add_axes(((index + 0.825) / count, bottom, 0.022 / count, extent))
        _draw_panel(axes, bar, panel.name, _widened(_read(snapshot, panel)), ranges[panel.name] if ranges else None)


def draw_series(figure: Figure, series: Path) -> None:
    """Draw the time series. A running job's last line may be unfinished."""
    with series.open(newline="") as stream:
        header, *rows = csv.reader(line for line in stream if line.endswith("\n"))
    columns = dict(zip(header, np.array(rows, float).reshape(-1, len(header)).T, strict=True))
    panels = {label: names for label, names in _SERIES.items() if names[0] in columns}
    if "mass" not in columns:
        panels["range of each field"] = tuple(name for name in columns if name.endswith(("_min", "_max")))
    figure.set_size_inches(12, 1.5 * len(panels) + 0.5)
    for axes, (label, names) in zip(figure.subplots(len(panels) // 2 or 1, 2).flat, panels.items(), strict=False):
        for name in names:
            values = columns[name]
            axes.plot(columns["time"], values / values[:1] - 1 if label.startswith("relative") else values)
        axes.set(xlabel="time (s)", ylabel=label)


def animate(snapshots: list[Path], path: Path, height: float | None) -> None:
    """Write a GIF of `snapshots`, or of an even choice of them, with fixed colour scales."""
    chosen = [snapshots[round(i)] for i in np.linspace(0, len(snapshots) - 1, min(len(snapshots), _MOST_FRAMES))]
    ranges = {}
    for panel in _panels(chosen[0], height):
        sections = (_read(snapshot, panel).values for snapshot in chosen)
        extremes = [(np.nanmin(values), np.nanmax(values)) for values in sections]
        ranges[panel.name] = float(np.min(extremes)), float(np.max(extremes))
    frames = []
    for snapshot in chosen:
        figure = new_figure()
        canvas = FigureCanvasAgg(figure)
        draw_snapshot(figure, snapshot, height, ranges)
        canvas.draw()
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize())
    comment = f"format_version {FORMAT_VERSION}"
    first, *later = frames
    first.save(path, "GIF", save_all=True, append_images=later, duration=250, loop=0, comment=comment)
