"""Read the `input_sounding` text files of CM1 and WRF.

Both read each line with Fortran's list-directed input, which takes the numbers that it needs and skips the rest.
"""

import codecs
import itertools
import os
import re
from typing import NamedTuple

import numpy as np

from ..runtime.errors import InputError
from ..runtime.inputs import read_input
from ..runtime.rounding import apart

LARGEST_FILE = 5 * 2**20  # bytes: some 50,000 rows
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_JUMP = 1e-6  # m: the depth that a jump between two rows at one height is given


class SoundingFile(NamedTuple):
    """What a file holds."""

    pressure: float  # at z = 0, in hPa
    rows: np.ndarray  # (n, 5), from z = 0 up: height (m), θ (K), vapour (g/kg), u and v (m/s)
    last_line: int
    repairs: list[str]  # in words


class _Column(NamedTuple):
    """A column of the file, and the values that it may hold. One that is a `trace` below the least is round-off."""

    name: str
    least: float
    greatest: float
    unit: str
    trace: float = 0.0

    def allows(self, value: float) -> bool:
        return self.least - self.trace <= value <= self.greatest


_PRESSURE = _Column("the surface pressure", 300, 1200, "hPa, not Pa or kPa")
_HEIGHT = _Column("the height", 0, 200e3, "m above z = 0", trace=0.1)
_THETA = _Column("θ", 150, 20_000, "K, not °C")
_VAPOUR = _Column("the vapour", 0, 100, "g/kg", trace=0.01)
_U, _V = _Column("u", -300, 300, "m/s"), _Column("v", -300, 300, "m/s")
_SURFACE, _ROW = (_PRESSURE, _THETA, _VAPOUR), (_HEIGHT, _THETA, _VAPOUR, _U, _V)


class _Line(NamedTuple):
    number: int
    text: str
    words: list[str]
    values: list[float]  # of the words before the first that is no number

    @property
    def is_all_numbers(self) -> bool:
        return len(self.values) == len(self.words)

    def begins_as(self, columns: tuple[_Column, ...]) -> bool:
        return len(self.values) >= len(columns) and all(map(_Column.allows, columns, self.values))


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


def _words(text: str) -> list[str]:
    """With two of Fortran's spellings undone: 2*0.0 for two zeros, and 1.0-100 for 1.0e-100."""
    text = re.sub(r"(\.\d+)([+-]\d{3})(?![\d.])", r"\1e\2", text)
    text = re.sub(r"(?<![^\s,])([1-9])\*([^\s,]+)", lambda match: " ".join(int(match[1]) * [match[2]]), text)
    return [word.strip('"') for word in re.split(r"\s*[,;]\s*|\s+", text)]


def _lines(text: str) -> list[_Line]:
    """The lines that have any words, without comments."""
    lines = []
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.replace("\u2212", "-")), 1):
        # Spreadsheets pad with commas, and a slash ends a line of Fortran's input.
        if line := re.sub(r"[#!\x1a].*", "", line).strip().rstrip(",;/ \t"):
            words = _words(line)
            numbers = itertools.takewhile(_NUMBER.fullmatch, words)
            lines.append(_Line(number, line, words, [float(word.lower().replace("d", "e")) + 0.0 for word in numbers]))
    return lines


def _count_titles(lines: list[_Line]) -> int:
    """How many of `lines` come before the surface's."""

    def is_data(index: int) -> bool:
        line = lines[index]
        surface_is_next = any(len(after.values) == len(_SURFACE) for after in lines[index + 1 : index + 2])
        return line.is_all_numbers or ((line.begins_as(_SURFACE) or line.begins_as(_ROW)) and not surface_is_next)

    first = next(filter(is_data, range(len(lines))), len(lines))
    if len(lines) < first + 2:
        return first
    line, second, *rest = lines[first:]
    # A title may have numbers in it. But if rows follow at once, it is the surface's line, with a fault.
    if first and _is_like_a_row(line, second) and any(map(_NUMBER.fullmatch, lines[first - 1].words)):
        return first - 1
    surface_follows = rest and len(second.values) == len(_SURFACE) and len(rest[0].values) >= len(_ROW)
    if surface_follows and not _PRESSURE.allows(line.values[0]):
        return first + 1  # a date, or a station's number
    return first


def _is_like_a_row(line: _Line, after: _Line) -> bool:
    """Whether `line` has a row's numbers, and its first would do as the height below that of the line `after`."""
    return len(line.values) >= len(_ROW) and len(after.values) >= len(_ROW) and line.values[0] < after.values[0]


def _whole_rows(lines: list[_Line]) -> list[_Line]:
    """`lines`, with those joined that make up just one row, as when a Fortran program has wrapped its output."""
    rows: list[_Line] = []
    for line in lines:
        if rows and rows[-1].is_all_numbers and line.is_all_numbers and len(rows[-1].words + line.words) <= len(_ROW):
            start = rows.pop()
            line = start._replace(words=start.words + line.words, values=start.values + line.values)
        rows.append(line)
    return rows


def _values(line: _Line, columns: tuple[_Column, ...]) -> list[float]:
    """The first numbers on `line`, checked against `columns`."""
    number, text, words, values = line
    names = ", ".join(column.name.removeprefix("the ") for column in columns)
    if len(values) < len(columns):
        if word := "".join(words[len(values) : len(values) + 1]):
            raise InputError(f"line {number} has {word[:30]!r} where a number belongs. Mend or remove it")
        raise InputError(f"line {number} lacks a column. It must have {len(columns)} numbers: {names}")
    # Fortran would take 296,5 for two numbers, and shift the columns after it.
    if len(values) > len(columns) and re.search(r"\d,\d", text) and re.search(r'\d[\s;]+[-+\d]|,\s|"[^",]*,\d', text):
        raise InputError(
            f"line {number} has too many columns, or a comma within a number. Write numbers as in 1500.5: {names}"
        )
    for value, column in zip(values, columns, strict=False):
        if not column.allows(value):
            name, least, greatest, unit, _ = column
            fault = "is negative" if value < 0 == least else f"is not from {least:g} to {greatest:g}"
            shown, _ = apart(value, min(max(value, least), greatest))
            raise InputError(f"on line {number}, {name} of {shown} {fault}. Give it in {unit}")
    return values[: len(columns)]


def _on(numbers: list[int]) -> str:
    """Those lines, in words."""
    return f"on line {numbers[0]}" + (f" and {len(numbers) - 1} more" if numbers[1:] else "")


def _at_ground(heights: np.ndarray, wind: np.ndarray) -> float:
    """The wind is extrapolated to the ground as in CM1, but by no more than it changes between the first two rows."""
    if len(heights) == 1:
        return float(wind[0])
    return float(wind[0] - (wind[1] - wind[0]) * min(heights[0] / (heights[1] - heights[0]), 1))


def _mend(table: np.ndarray, numbers: np.ndarray) -> list[str]:
    """Check and repair `table` in place, whose first row is the surface's, and say how. `numbers` are its lines'."""
    repairs = []
    for values, column in zip(table.T, _ROW, strict=True):
        if (is_low := values < column.least).any():
            where = _on(numbers[is_low].tolist())
            repairs.append(f"{column.name} is just below zero {where}, down to {values.min():g}, and is taken as zero")
            values[is_low] = column.least
    heights, theta, row_numbers = table[1:, 0], table[1:, 1], numbers[1:]
    if (sinks := np.diff(heights) < 0).any():
        row = sinks.argmax() + 1
        height, before = apart(heights[row], heights[row - 1])
        raise InputError(
            f"the heights do not rise: line {row_numbers[row]} has {height} m after {before} m. Sort the rows"
        )
    if (repeats := np.flatnonzero(np.diff(heights) == 0) + 1).size:
        repairs.append(f"a height is repeated {_on(row_numbers[repeats].tolist())}, which is taken as a jump")
        for upper in range(repeats[0], len(heights)):
            heights[upper] = max(heights[upper], heights[upper - 1] + _JUMP)
    if (is_cold := theta < table[0, 1] - 50).any():
        raise InputError(
            f"on line {row_numbers[is_cold.argmax()]}, θ is 50 K below the surface's. Give potential "
            "temperature, not temperature"
        )
    return repairs


def read_sounding(path: str | os.PathLike[str]) -> SoundingFile:
    """An InputError says what is wrong, without naming the file."""
    lines = _lines(_decode(read_input(path, LARGEST_FILE, "which is far more than any sounding. Check the path")))
    lines = lines[_count_titles(lines[:100]) :]
    if len(lines) < 2:
        raise InputError(
            "it has no rows of numbers. It needs a line of surface pressure (hPa), θ (K) and vapour (g/kg), "
            "and then lines of height (m), θ, vapour, u and v (m/s)"
        )
    surface, row_lines, repairs = lines[0], _whole_rows(lines[1:]), []
    if _is_like_a_row(surface, row_lines[0]):
        raise InputError(
            f"line {surface.number} has too many columns to be told from a row. The file must begin with a line of 3 "
            "numbers: surface pressure, θ, vapour"
        )
    if len(row_lines) > 2 and row_lines[-1].is_all_numbers and len(row_lines[-1].values) < len(_ROW):
        repairs.append(f"the last row, on line {row_lines.pop().number}, is cut short, and is left out")
    pressure, *air = _values(surface, _SURFACE)
    table = np.array([[0, *air, 0, 0], *(_values(line, _ROW) for line in row_lines)])
    longer = [surface.number] * (len(surface.words) > len(_SURFACE))
    if longer := longer + [line.number for line in row_lines if len(line.words) > len(_ROW)]:
        repairs.append(f"further columns or words {_on(longer)} are ignored")
    repairs += _mend(table, np.array([line.number for line in (surface, *row_lines)]))

    heights, _, _, *wind = table[1:].T
    table[0, 3:] = [_at_ground(heights, component) for component in wind]
    return SoundingFile(pressure, table if heights[0] > 0 else table[1:], row_lines[-1].number, repairs)
