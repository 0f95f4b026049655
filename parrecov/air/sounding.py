"""Backgrounds from the `input_sounding` text files of CM1 and WRF."""

import codecs
import hashlib
import os
import re
from typing import NamedTuple

import numpy as np

from ..runtime.errors import InputError, on_first_rank
from ..runtime.inputs import read_input
from ..runtime.startup import MPI
from .background import Air, air_in_equilibrium

LARGEST_FILE = 5 * 2**20  # bytes: some 50,000 rows
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)


class _Column(NamedTuple):
    """A column of the file, and the values that it may hold."""

    name: str
    least: float
    greatest: float
    unit: str


class _Line(NamedTuple):
    number: int
    words: list[str]


_THETA, _VAPOUR = _Column("θ", 150, 20_000, "K, not °C"), _Column("the vapour", 0, 100, "g/kg")
_PRESSURE, _HEIGHT = (
    _Column("the surface pressure", 300, 1200, "hPa, not Pa or kPa"),
    _Column("the height", 0, 200e3, "m above z = 0"),
)
_U, _V = _Column("u", -300, 300, "m/s"), _Column("v", -300, 300, "m/s")
_SURFACE, _ROW = (_PRESSURE, _THETA, _VAPOUR), (_HEIGHT, _THETA, _VAPOUR, _U, _V)


def _decode(content: bytes) -> str:
    for mark, encoding in (
        (codecs.BOM_UTF8, "utf-8-sig"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    if content.count(0) > len(content) / 4:  # UTF-16 with no mark
        return content.decode("utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le", "replace")
    return content.decode("utf-8", "replace")  # A title may be in any encoding.


def _number(word: str) -> float:
    return float(word.lower().replace("d", "e")) + 0.0


def _lines(text: str) -> list[_Line]:
    """The lines that have any words, without comments, from the surface's line on."""
    lines = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.replace("\u2212", "-")), 1):
        if line := re.sub(r"[#!\x1a].*", "", line).strip().rstrip(",; \t"):  # Spreadsheets pad with commas.
            lines.append(_Line(number, [word.strip('"') for word in re.split(r"\s*[,;]\s*|\s+", line)]))
    return lines[_count_titles(lines[:100]) :]


def _count_titles(lines: list[_Line]) -> int:
    is_number = [[bool(_NUMBER.fullmatch(word)) for word in line.words] for line in lines]
    first = next((index for index, words in enumerate(is_number) if all(words)), len(lines))
    # A title may have numbers in it. But if rows follow at once, it is the surface's line, with a fault.
    if 0 < first < len(lines) and len(is_number[first]) == len(_ROW) and any(is_number[first - 1]):
        return first - 1
    surface_follows = is_number[first + 1 : first + 3] == [[True] * len(_SURFACE), [True] * len(_ROW)]
    if surface_follows and not _PRESSURE.least <= _number(lines[first].words[0]) <= _PRESSURE.greatest:
        return first + 1  # a date, or a station's number
    return first


def _values(line: _Line, columns: tuple[_Column, ...]) -> list[float]:
    """The numbers on `line`, checked against `columns`."""
    number, words = line
    for word in filter(None, words):
        if not _NUMBER.fullmatch(word):
            raise InputError(f"line {number} has {word[:30]!r} where a number belongs. Mend or remove it")
    if len(words) != len(columns) or "" in words:
        fault = "has too many columns" if len(words) > len(columns) and "" not in words else "lacks a column"
        names = ", ".join(column.name.removeprefix("the ") for column in columns)
        raise InputError(f"line {number} {fault}. It must have {len(columns)} numbers: {names}")
    values = [_number(word) for word in words]
    for value, (name, least, greatest, unit) in zip(values, columns, strict=True):
        if not least <= value <= greatest:
            fault = "is negative" if value < 0 == least else f"is not from {least:g} to {greatest:g}"
            raise InputError(f"on line {number}, {name} of {value:g} {fault}. Give it in {unit}")
    return values


def _read(path: str | os.PathLike[str]) -> tuple[float, np.ndarray, int]:
    """The surface pressure in hPa, the rows from z = 0 up, and the number of the last line."""
    lines = _lines(_decode(read_input(path, LARGEST_FILE, "which is far more than any sounding. Check the path")))
    if len(lines) < 2:
        raise InputError(
            "it has no rows of numbers. It needs a line of surface pressure (hPa), θ (K) and vapour (g/kg), "
            "and then lines of height (m), θ, vapour, u and v (m/s)"
        )
    surface_line, *row_lines = lines
    pressure, surface_theta, surface_vapour = _values(surface_line, _SURFACE)
    rows = np.array([_values(line, _ROW) for line in row_lines])
    heights, theta, _, *wind = rows.T
    if (sinks := np.diff(heights) <= 0).any():
        row = sinks.argmax() + 1
        raise InputError(
            f"the heights do not rise: line {row_lines[row].number} has {heights[row]:g} m after "
            f"{heights[row - 1]:g} m. Sort the rows"
        )
    if (is_cold := theta < surface_theta - 50).any():
        raise InputError(
            f"on line {row_lines[is_cold.argmax()].number}, θ is 50 K below the surface's. Give potential "
            "temperature, not temperature"
        )
    if heights[0] > 0:
        surface_wind = [_at_ground(heights, component) for component in wind]
        rows = np.vstack([[0, surface_theta, surface_vapour, *surface_wind], rows])
    return pressure, rows, row_lines[-1].number


def _at_ground(heights: np.ndarray, wind: np.ndarray) -> float:
    """The wind is extrapolated to the ground as in CM1, but by no more than it changes between the first two rows."""
    if len(heights) == 1:
        return float(wind[0])
    return float(wind[0] - (wind[1] - wind[0]) * min(heights[0] / (heights[1] - heights[0]), 1))


class Sounding:
    """A moist background with a wind, interpolated linearly between the rows of the file `path`. Collective.

    Vapour beyond saturation becomes cloud. A dry model takes the θ and the wind alone.
    """

    def __init__(self, path: str | os.PathLike[str], *, comm: object = None) -> None:
        self._path = path
        try:
            pressure, self._rows, self._last_line = on_first_rank(comm or MPI.COMM_WORLD, lambda: _read(path))
        except InputError as error:
            raise InputError(f"cannot use the sounding '{path}': {error}.") from None
        self.surface_pressure = 100 * pressure
        self._heights, self._theta, self._vapour, self._u, self._v = self._rows.T

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """θ in K."""
        return np.interp(z, self._heights, self._theta)

    def air(self, z: np.ndarray, exner: np.ndarray) -> Air:
        return air_in_equilibrium(self(z) * exner, exner, np.interp(z, self._heights, self._vapour) / 1e3)

    def wind(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u and v in m/s."""
        return np.interp(z, self._heights, self._u), np.interp(z, self._heights, self._v)

    def require_reaches(self, lid: float) -> None:
        if (top := self._heights[-1]) < lid:
            raise InputError(
                f"cannot use the sounding '{self._path}': it ends at {top:g} m, on line {self._last_line}, below the "
                f"lid at {lid:g} m. Add rows, or check that its heights are in metres."
            )

    def __repr__(self) -> str:
        digest = hashlib.sha256(self._rows.tobytes()).hexdigest()[:12]  # A run may resume from a moved file.
        return f"sounding {digest} of {len(self._rows)} rows from {self.surface_pressure / 100:g} hPa"
