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
_SPREADSHEET_ERROR = re.compile(r'\s*"?#(DIV/0!|N/A|NAME\?|NUM!|REF!|VALUE!)')  # It looks like a comment.
_DIP = 50.0  # m: a row may lie so far below an earlier one, as when a balloon has sunk for a while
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


def _lines(texts: list[str]) -> list[_Line]:
    """Those that have any words, without comments."""
    lines = []
    for number, line in enumerate(texts, 1):
        # Spreadsheets pad with commas, and a slash ends a line of Fortran's input.
        if line := re.sub(r"[#!\x1a].*", "", line).strip().rstrip(",;/ \t"):
            words = _words(line)
            numbers = itertools.takewhile(_NUMBER.fullmatch, words)
            lines.append(_Line(number, line, words, [float(word.lower().replace("d", "e")) + 0.0 for word in numbers]))
    return lines


def _is_like_a_row(line: _Line, after: _Line) -> bool:
    """Whether `line` has a row's numbers, and its first would do as the height below that of the line `after`."""
    return len(line.values) >= len(_ROW) and len(after.values) >= len(_ROW) and line.values[0] <= after.values[0]


def _count_titles(lines: list[_Line]) -> int:
    """How many of `lines` come before the surface's. A title may have numbers in it, or be a date."""
    is_data = [line.begins_as(_SURFACE) or line.begins_as(_ROW) for line in lines]
    for index, (line, after) in enumerate(itertools.pairwise(lines)):
        is_row = _is_like_a_row(line, after)
        if line.begins_as(_SURFACE) and len(after.words) >= len(_ROW) > len(after.values) >= len(_SURFACE):
            return index  # A faulty first row must be named, and not be taken for the surface's line.
        if line.begins_as(_SURFACE) and len(after.values) >= len(_ROW) and not is_row:
            return index
        if is_data[index] and (is_row or line.is_all_numbers):
            break
    # The rows are wrapped, or the surface's line or the first row has a fault, which must be named.
    first = next((index for index, line in enumerate(lines) if is_data[index] or line.is_all_numbers), len(lines))
    if 0 < first < len(lines) and len(lines[first].values) >= len(_ROW):
        return first - any(map(_NUMBER.fullmatch, lines[first - 1].words))
    return first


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


def _without_traces(table: np.ndarray, numbers: np.ndarray, repairs: list[str]) -> np.ndarray:
    """`table`, of rows from the lines `numbers`, without values below zero where none can be. Adds to `repairs`."""
    for values, column in zip(table.T, _ROW, strict=True):
        if (is_low := values < column.least).any():
            where = _on(numbers[is_low].tolist())
            repairs.append(f"{column.name} is just below zero {where}, down to {values.min():g}, and is taken as zero")
    return np.maximum(table, [column.least for column in _ROW])


def _rising(rows: np.ndarray, numbers: np.ndarray, repairs: list[str]) -> np.ndarray:
    """`rows`, from the lines `numbers`, each above the last. Adds to `repairs`."""
    heights = rows[:, 0]
    highest = np.maximum.accumulate(heights)
    if (sinks := heights < highest - _DIP).any():
        row = sinks.argmax()
        raise InputError(
            f"the heights do not rise: line {numbers[row]} has {heights[row]:g} m after {highest[row]:g} m. "
            "Sort the rows"
        )
    if (dips := heights < highest).any():
        repairs.append(f"a row that lies below an earlier one is left out, {_on(numbers[dips].tolist())}")
    rows, numbers = rows[~dips], numbers[~dips]
    if (repeats := np.diff(rows[:, 0]) == 0).any():
        repairs.append(f"a height is repeated {_on(numbers[1:][repeats].tolist())}, which is taken as a jump")
        for lower, upper in itertools.pairwise(rows):
            upper[0] = max(upper[0], lower[0] + _JUMP)
    return rows


def read_sounding(path: str | os.PathLike[str]) -> SoundingFile:
    """An InputError says what is wrong, without naming the file."""
    text = _decode(read_input(path, LARGEST_FILE, "which is far more than any sounding. Check the path"))
    texts = re.split(r"\r\n|\r|\n", text.replace("\u2212", "-"))
    lines = _lines(texts)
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
    if errors := [number for number, text in enumerate(texts, 1) if _SPREADSHEET_ERROR.match(text)]:
        repairs.append(f"a row that begins with a spreadsheet's error is left out, {_on(errors)}")
    pressure, *air = _values(surface, _SURFACE)
    table = np.array([[0, *air, 0, 0], *(_values(line, _ROW) for line in row_lines)])
    longer = [surface.number] * (len(surface.words) > len(_SURFACE))
    if longer := longer + [line.number for line in row_lines if len(line.words) > len(_ROW)]:
        repairs.append(f"further columns or words {_on(longer)} are ignored")
    numbers = np.array([line.number for line in (surface, *row_lines)])
    table = _without_traces(table, numbers, repairs)
    ground, rows = table[0], _rising(table[1:], numbers[1:], repairs)
    if (is_cold := table[:, 1] < ground[1] - 50).any():
        raise InputError(
            f"on line {numbers[is_cold.argmax()]}, θ is 50 K below the surface's. Give potential "
            "temperature, not temperature"
        )
    heights, _, _, *wind = rows.T
    if heights[0] > 0:
        ground[3:] = [_at_ground(heights, component) for component in wind]
        rows = np.vstack([ground, rows])
    return SoundingFile(pressure, rows, row_lines[-1].number, repairs)
