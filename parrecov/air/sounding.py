"""Backgrounds from the `input_sounding` text files of CM1 and WRF."""

import codecs
import hashlib
import os
import re

import numpy as np

from ..runtime.errors import InputError, on_first_rank
from ..runtime.inputs import read_input
from ..runtime.startup import MPI
from .background import Air, air_in_equilibrium

LARGEST_FILE = 5 * 2**20  # bytes: some 50,000 rows
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
# The name, least and greatest value, and unit of each column
_THETA, _VAPOUR = ("θ", 150, 20_000, "K, not °C"), ("the vapour", 0, 100, "g/kg")
_SURFACE = ("the surface pressure", 300, 1200, "hPa, not Pa or kPa"), _THETA, _VAPOUR
_ROW = ("the height", 0, 200e3, "m above z = 0"), _THETA, _VAPOUR, ("u", -300, 300, "m/s"), ("v", -300, 300, "m/s")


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


def _lines(text: str) -> list[tuple[int, list[str]]]:
    """The number and the words of each line that has any, without comments and titles."""
    lines = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.replace("\u2212", "-")), 1):
        if line := re.sub(r"[#!\x1a].*", "", line).strip().rstrip(",; \t"):  # Spreadsheets pad with commas.
            lines.append((number, [word.strip('"') for word in re.split(r"\s*[,;]\s*|\s+", line)]))
    numeric = [[bool(_NUMBER.fullmatch(word)) for word in words] for _, words in lines[:100]]
    first = next((index for index, words in enumerate(numeric) if all(words)), len(numeric))
    # A title may have numbers in it. But if rows follow at once, it is the surface's line, with a fault.
    if 0 < first < len(numeric) and len(numeric[first]) == len(_ROW) and any(numeric[first - 1]):
        first -= 1
    elif numeric[first + 1 : first + 3] == [[True] * 3, [True] * 5] and not 300 <= _number(lines[first][1][0]) <= 1200:
        first += 1  # a date, or a station's number
    return lines[first:]


def _values(number: int, words: list[str], columns: tuple[tuple[str, float, float, str], ...]) -> list[float]:
    for word in filter(None, words):
        if not _NUMBER.fullmatch(word):
            raise InputError(f"line {number} has {word[:30]!r} where a number belongs. Mend or remove it")
    if len(words) != len(columns) or "" in words:
        fault = "has too many columns" if len(words) > len(columns) and "" not in words else "lacks a column"
        names = ", ".join(name.removeprefix("the ") for name, *_ in columns)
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
    pressure, *surface = _values(*lines[0], _SURFACE)
    rows = np.array([_values(*line, _ROW) for line in lines[1:]])
    if not (rises := np.diff(rows[:, 0]) > 0).all():
        (below, above), number = rows[rises.argmin() :, 0][:2], lines[rises.argmin() + 2][0]
        raise InputError(f"the heights do not rise: line {number} has {above:g} m after {below:g} m. Sort the rows")
    if (falls := rows[:, 1] < surface[0] - 50).any():
        raise InputError(
            f"on line {lines[falls.argmax() + 1][0]}, θ is 50 K below the surface's. Give potential temperature, "
            "not temperature"
        )
    if rows[0, 0] > 0:  # The wind is extrapolated to the ground as in CM1, but by no more than it changes above.
        change = (rows[1, 3:] - rows[0, 3:]) * min(rows[0, 0] / (rows[1, 0] - rows[0, 0]), 1) if len(rows) > 1 else 0
        rows = np.vstack([[0, *surface, *(rows[0, 3:] - change)], rows])
    return pressure, rows, lines[-1][0]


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

    def _column(self, index: int, z: np.ndarray) -> np.ndarray:
        return np.interp(z, self._rows[:, 0], self._rows[:, index])

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """θ in K."""
        return self._column(1, z)

    def air(self, z: np.ndarray, exner: np.ndarray) -> Air:
        return air_in_equilibrium(self(z) * exner, exner, self._column(2, z) / 1e3)

    def wind(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """u and v in m/s."""
        return self._column(3, z), self._column(4, z)

    def require_reaches(self, lid: float) -> None:
        if (top := self._rows[-1, 0]) < lid:
            raise InputError(
                f"cannot use the sounding '{self._path}': it ends at {top:g} m, on line {self._last_line}, below the "
                f"lid at {lid:g} m. Add rows, or check that its heights are in metres."
            )

    def __repr__(self) -> str:
        digest = hashlib.sha256(self._rows.tobytes()).hexdigest()[:12]  # A run may resume from a moved file.
        return f"sounding {digest} of {len(self._rows)} rows from {self.surface_pressure / 100:g} hPa"
