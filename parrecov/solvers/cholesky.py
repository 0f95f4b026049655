"""Incomplete Cholesky factors Uᵀ D U of many matrices with one pattern, each in a lane of its own."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.kernel import kernel, part
from ..kernels.lanes import larger, layers, spread, unmasked, where_positive

_FILL = 3  # new entries kept in a row. A line or a ring of points needs one, so its factors are complete.
_NEGLIGIBLE = 1e-13  # beside the diagonal


class Pattern(NamedTuple):
    """The entries of U above its diagonal. Row i has starts[i]:starts[i + 1], in the order of their columns."""

    starts: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    column_starts: np.ndarray  # the same for columns, into `by_column`
    by_column: np.ndarray


def find_pattern(matrix: Any) -> tuple[Pattern, bool]:
    """The entries of a symmetric sparse `matrix` and the largest that its elimination adds, and whether that is all."""
    upper, pivots = sparse.triu(matrix, 1).tolil(), matrix.diagonal().tolist()
    entries = [dict(zip(*row, strict=True)) for row in zip(upper.rows, upper.data, strict=True)]
    kept, is_complete = [], True
    for i, (row, given) in enumerate(zip(entries, upper.rows, strict=True)):
        new = sorted(((abs(x), j) for j, x in row.items() if j not in given), reverse=True)
        fill = [j for size, j in new if size > _NEGLIGIBLE * pivots[i]]
        kept.append(sorted([*given, *fill[:_FILL]]))
        is_complete &= len(fill) <= _FILL
        for place, j in enumerate(kept[i]):
            ratio, below = row[j] / pivots[i], entries[j]
            pivots[j] -= ratio * row[j]
            for column in kept[i][place + 1 :]:
                below[column] = below.get(column, 0.0) - ratio * row[column]
        row.clear()
    counts, columns = list(map(len, kept)), np.array([j for row in kept for j in row], int)
    by_column, points = np.argsort(columns, kind="stable"), np.arange(len(kept) + 1)
    tables = np.cumsum([0, *counts]), np.repeat(points[:-1], counts), columns
    by_columns = np.searchsorted(columns[by_column], points), by_column
    return Pattern(*(table.astype(np.uint32) for table in (*tables, *by_columns))), is_complete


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


@part
def _pick(values: np.ndarray, index: int, k: Any) -> Any:
    return spread(values[index, 0]) if values.shape[1] == 1 else values[index, unmasked(k)]


@kernel
def substitute(
    pattern: Pattern,
    upper: np.ndarray,
    pivots: np.ndarray,
    scales: np.ndarray,
    first_rows: np.ndarray,
    last_rows: np.ndarray,
    x: np.ndarray,
) -> None:
    """Solve for `x` (rows, lanes), with `scales` times those rows as the right side.

    `x` and the factors are `padded_zeros`. Factors with one lane serve for all.
    """
    for i in range(len(x)):
        right_side, row = (first_rows, i) if i < len(first_rows) else (last_rows, i - len(first_rows))
        for k in layers(x.shape[-1]):
            x[i, k] = scales[i] * right_side[row, k]
        for place in range(pattern.column_starts[i], pattern.column_starts[i + 1]):
            entry = pattern.by_column[place]
            for k in layers(x.shape[-1]):
                x[i, k] = x[i, unmasked(k)] - _pick(upper, entry, k) * x[pattern.rows[entry], unmasked(k)]
    for i in range(len(x) - 1, -1, -1):
        for k in layers(x.shape[-1]):
            x[i, k] = _pick(pivots, i, k) * x[i, unmasked(k)]
        for entry in range(pattern.starts[i], pattern.starts[i + 1]):
            for k in layers(x.shape[-1]):
                x[i, k] = x[i, unmasked(k)] - _pick(upper, entry, k) * x[pattern.columns[entry], unmasked(k)]
