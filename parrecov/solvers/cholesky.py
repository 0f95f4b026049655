"""Incomplete Cholesky factors Uᵀ D U of many matrices with one pattern, each in a lane of its own."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.kernel import kernel, part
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


def find_pattern(matrix: Any) -> tuple[Pattern, bool]:
    """The entries of a symmetric sparse `matrix` and the largest that its elimination adds, and whether that is all."""
    upper = sparse.triu(matrix, 1).tolil()
    pivots = matrix.diagonal().tolist()
    # Each row as {column: value}, which the elimination of earlier rows changes
    entries = [dict(zip(columns, values, strict=True)) for columns, values in zip(upper.rows, upper.data, strict=True)]
    kept = []
    is_complete = True
    for i, (row, given) in enumerate(zip(entries, upper.rows, strict=True)):
        largest_first = sorted(((abs(value), j) for j, value in row.items() if j not in given), reverse=True)
        fill = [j for size, j in largest_first if size > _NEGLIGIBLE * pivots[i]]
        kept.append(sorted([*given, *fill[:_FILL]]))
        if len(fill) > _FILL:
            is_complete = False
        for place, j in enumerate(kept[i]):
            ratio = row[j] / pivots[i]
            pivots[j] -= ratio * row[j]
            for column in kept[i][place + 1 :]:
                entries[j][column] = entries[j].get(column, 0.0) - ratio * row[column]
        row.clear()
    return _as_pattern(kept), is_complete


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


@part
def _pick(values: np.ndarray, index: int, k: Any) -> Any:
    return values[index, 0] if values.shape[1] == 1 else values[index, unmasked(k)]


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
