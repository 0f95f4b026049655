"""Incomplete Cholesky factors Uᵀ D U of many matrices with one pattern, each in a lane of its own."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.kernel import kernel
from ..kernels.lanes import larger, where_positive
from ..kernels.spans import layers, unmasked

_FILL = 3  # new entries kept in a row. A line or a ring of points needs one, so its factors are complete.
_NEGLIGIBLE = 1e-13  # beside the diagonal


class Pattern(NamedTuple):
    """The entries of U above its diagonal. Row i has starts[i]:starts[i + 1], in the order of their columns."""

    starts: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    column_starts: np.ndarray  # the same for columns, into `by_column`
    by_column: np.ndarray


def find_pattern(matrix: Any) -> Pattern:
    """The entries of a symmetric sparse `matrix` and the largest that its elimination adds."""
    upper = sparse.triu(matrix, 1).tolil()
    pivots = matrix.diagonal().tolist()
    # Each row as {column: value}, which the elimination of earlier rows changes
    entries = [dict(zip(columns, values, strict=True)) for columns, values in zip(upper.rows, upper.data, strict=True)]
    kept = []
    for i, (row, given) in enumerate(zip(entries, upper.rows, strict=True)):
        largest_first = sorted(((abs(value), j) for j, value in row.items() if j not in given), reverse=True)
        fill = [j for size, j in largest_first if size > _NEGLIGIBLE * pivots[i]]
        kept.append(sorted([*given, *fill[:_FILL]]))
        for place, j in enumerate(kept[i]):
            ratio = row[j] / pivots[i]
            pivots[j] -= ratio * row[j]
            for column in kept[i][place + 1 :]:
                entries[j][column] = entries[j].get(column, 0.0) - ratio * row[column]
        row.clear()
    return _as_pattern(kept)


def _as_pattern(columns_by_row: list[list[int]]) -> Pattern:
    size = len(columns_by_row)
    counts = [len(row) for row in columns_by_row]
    columns = np.array([j for row in columns_by_row for j in row], np.uint32)
    by_column = np.argsort(columns, kind="stable")
    return Pattern(
        starts=np.cumsum([0, *counts]).astype(np.uint32),
        rows=np.repeat(np.arange(size), counts).astype(np.uint32),
        columns=columns,
        column_starts=np.searchsorted(columns[by_column], np.arange(size + 1)).astype(np.uint32),
        by_column=by_column.astype(np.uint32),
    )


@kernel
def factorise(pattern: Pattern, upper: np.ndarray, pivots: np.ndarray) -> None:
    """Turn the matrices' entries (entries, lanes) into U, and their diagonals (rows, lanes) into 1/D."""
    for i in range(len(pivots)):
        for k in layers(pivots.shape[-1]):
            pivots[i, k] = inverse = 1.0 / pivots[i, k]
            for entry in range(pattern.starts[i], pattern.starts[i + 1]):
                j, ratio = pattern.columns[entry], upper[entry, k] * inverse
                ratio = where_positive(larger(ratio, -ratio) - 1e-30, ratio, 0.0)  # Subnormal numbers are slow.
                pivots[j, k] -= ratio * upper[entry, k]
                for later in range(entry + 1, pattern.starts[i + 1]):
                    for target in range(pattern.starts[j], pattern.starts[j + 1]):
                        if pattern.columns[target] == pattern.columns[later]:
                            upper[target, k] -= ratio * upper[later, k]
                upper[entry, k] = ratio


class Scaling(NamedTuple):
    """Factors on the rows of a right side, and on the rows and the lanes of the result."""

    before: np.ndarray
    after: np.ndarray
    lanes: np.ndarray


@kernel
def substitute(
    pattern: Pattern,
    upper: np.ndarray,
    pivots: np.ndarray,
    is_shared: bool,
    scaling: Scaling,
    first_rows: np.ndarray,
    last_rows: np.ndarray,
    first_needed: int,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """Solve for `x` (rows, lanes) from the row `first_needed` on, with those two arrays of rows as the right side.

    `out` gets the last rows, scaled. `x` is `padded_zeros`, and so are the factors unless one lane `is_shared` by all.
    """
    skipped, count = len(first_rows), last_rows.shape[-1]
    for i in range(len(x)):
        right_side, row = (first_rows, i) if i < skipped else (last_rows, i - skipped)
        for lane in layers(count, x):
            k, total = unmasked(lane), scaling.before[i] * right_side[row, lane]
            for place in range(pattern.column_starts[i], pattern.column_starts[i + 1]):
                entry = pattern.by_column[place]
                total -= (upper[entry, 0] if is_shared else upper[entry, k]) * x[pattern.rows[entry], k]
            x[i, k] = total
    for i in range(len(x) - 1, first_needed - 1, -1):
        for lane in layers(count, x):
            k = unmasked(lane)
            total = (pivots[i, 0] if is_shared else pivots[i, k]) * x[i, k]
            for entry in range(pattern.starts[i], pattern.starts[i + 1]):
                total -= (upper[entry, 0] if is_shared else upper[entry, k]) * x[pattern.columns[entry], k]
            x[i, k] = total
            if i >= skipped:
                out[i - skipped, lane] = scaling.after[i - skipped] * scaling.lanes[lane] * total
