"""Pictures and animations of a run's files. They need no MPI, and read no more than a picture can show."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from ..runtime.units import moment
from ..version import FORMAT_VERSION
from .panels import Panel, Shown, choose_panels, read_panel
from .sections import Section

_MOST_FRAMES = 100
_MOST_BANDS = 32
_SIGNED = "theta_prime", "theta_e_prime", "u", "v", "w", "cloud", "vorticity"  # Zero is white, whatever their range.
_RAIN_COLOURS = "YlGnBu"
_GROUND_COLOUR = "0.6"
_UNDERSHOOT = 0.1  # of a field's range: what may lie beyond zero without counting as a change of sign

Range = tuple[float, float]


def new_figure() -> Figure:
    return Figure(layout="constrained")


def save(figure: Figure, path: Path) -> None:
    """Write `figure` as a PNG."""
    figure.savefig(path, format="png", dpi=110, metadata={"format_version": str(FORMAT_VERSION)})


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


def _colour_scale(name: str, least: float, greatest: float) -> dict[str, Any]:
    """The arguments for contourf. A field that keeps its sign spreads its colours over its own range."""
    levels = _bands(least, greatest)
    if name in ("rain", "rainfall"):
        levels = levels if greatest > 1e-9 else _bands(0, 1)
        return {"levels": levels[levels > 0], "cmap": _RAIN_COLOURS}
    if name in _SIGNED or min(-least, greatest) > _UNDERSHOOT * (greatest - least):
        reach = np.abs(levels).max()
        return {"levels": levels, "cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    size = max(-least, greatest) if max(-least, greatest) > 1e-100 else 1.0
    # Bands are centred on round values, so that noise about one, such as 1000 hPa, paints no pattern.
    spread = greatest - least if greatest - least > 1e-9 * size else 1e-2 * size
    decade = 10.0 ** math.floor(math.log10(spread / _MOST_BANDS))
    interval = min(step * decade for step in (1, 2, 5, 10, 20) if step * decade >= spread / _MOST_BANDS)
    low, high = math.floor(least / interval + 0.499), math.ceil(greatest / interval - 0.499)
    levels = interval * (np.arange(low, high + 2) - 0.5 if low < high else low + np.arange(-2.5, 3))
    return {"levels": levels, "cmap": "RdYlBu_r" if name in ("theta", "temperature") else "viridis"}


def _title(shown: Shown) -> str:
    """With enough digits to tell the least from the greatest."""
    section, (symbol, unit, _), least, greatest, is_global = shown
    size = max(-least, greatest)
    digits = 3 + min(math.ceil(math.log10(size / (greatest - least)) - 0.1), 3) if size > greatest - least > 0 else 3
    if 1e3 <= size < 1e6:
        digits = max(digits, math.floor(math.log10(size)) + 1)
    extremes = f"{least:.{digits}g} to {greatest:.{digits}g} {unit}"
    return f"{symbol} at {moment(section.time, is_global)}{section.where}: {extremes}"


def _draw_panel(axes: Any, bar: Any, name: str, shown: Shown, scale: Range | None) -> None:
    """Draw the variable `name` in `axes`, and its colour `scale` (by default its own range) in `bar`."""
    section, (symbol, unit, _) = _widened(shown.section), shown.quantity
    label, (across_label, up_label) = f"{symbol} ({unit.lstrip('× ')})" if unit else symbol, section.labels
    axes.set(xlabel=across_label, ylabel=up_label or label)
    axes.set_title(_title(shown), size=11)
    if not section.up.size:
        axes.plot(section.across, section.values)
        axes.update_datalim([(section.across[0], value) for value in scale or []])
        axes.autoscale_view()
        bar.remove()
        return
    colours = _colour_scale(name, *(scale or (shown.least, shown.greatest)))
    if section.values.ndim == 2:
        filled = axes.contourf(section.across, section.up, section.values, **colours)
    else:
        in_air = np.isfinite(section.values)
        filled = axes.tricontourf(section.across[in_air], section.up[in_air], section.values[in_air], **colours)
    if shown.is_global and across_label.startswith("longitude"):
        axes.set(xticks=range(0, 361, 60), yticks=range(-90, 91, 30))
        if np.isnan(section.values).any():
            axes.set_facecolor(_GROUND_COLOUR)
    elif shown.is_global:
        axes.set(xticks=range(-90, 91, 30))
    axes.figure.colorbar(filled, cax=bar, label=label, ticks=MaxNLocator(6, steps=[1, 2, 5, 10]))
    bar.ticklabel_format(useOffset=False)


def draw_snapshot(
    figure: Figure, snapshot: Path, height: float | None = None, ranges: dict[Panel, Range] | None = None
) -> None:
    """Draw its panels side by side, as θ′ and w are in the paper's Figure 10, or for the sphere in rows of two.

    `ranges` fixes their colour scales.
    """
    panels = {panel: read_panel(snapshot, panel) for panel in choose_panels(snapshot, height)}
    first, first_shown = next(iter(panels.items()))
    if first_shown.is_global:
        columns, size = min(len(panels), 2), (7.2, 3.5)
    else:
        columns, size = len(panels), (6, 3.3 if first.height is None else 5.4)
    rows = math.ceil(len(panels) / columns)
    figure.set_size_inches(size[0] * columns, size[1] * rows)
    figure.set_layout_engine(None)  # Finding a layout takes longer than drawing.
    left, width = (0.095, 0.73) if first_shown.is_global else (0.11 if first_shown.section.up.size else 0.14, 0.69)
    for index, (panel, shown) in enumerate(panels.items()):
        row, column = divmod(index, columns)
        bottom, extent = (rows - 1 - row + 0.14) / rows, 0.76 / rows
        axes = figure.add_axes(((column + left) / columns, bottom, width / columns, extent))
        bar = figure.add_axes(((column + left + width + 0.025) / columns, bottom, 0.022 / columns, extent))
        _draw_panel(axes, bar, panel.name, shown, ranges[panel] if ranges else None)


def animate(snapshots: list[Path], path: Path, height: float | None) -> None:
    """Write a GIF of `snapshots`, or of an even choice of them, with fixed colour scales."""
    chosen = [snapshots[round(i)] for i in np.linspace(0, len(snapshots) - 1, min(len(snapshots), _MOST_FRAMES))]
    ranges = {}
    for panel in choose_panels(chosen[0], height):
        extremes = [(shown.least, shown.greatest) for shown in (read_panel(snapshot, panel) for snapshot in chosen)]
        ranges[panel] = float(np.min(extremes)), float(np.max(extremes))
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
