"""Products with a dense matrix. The BLAS that numpy finds may be twenty times slower."""

import math
from typing import Any

import numpy as np

from .arrays import padded_zeros
from .constants import unrolled
from .kernel import kernel
from .lanes import WIDTH, scratch
from .spans import layers, unmasked

_ROWS = 6  # whose sums stay in registers
_BLOCK = 48  # rows that stay in cache


@kernel
def _multiply(panels: np.ndarray, q: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """`rows` is room for a block of q in the precision of `panels`."""
    left, right, last, width = scratch(panels), scratch(panels), len(q) - 1, WIDTH * 8 // panels.itemsize
    for block in range(0, len(q), _BLOCK):
        for row in range(min(_BLOCK, len(q) - block)):
            for k in layers(q.shape[-1], panels):
                rows[row, unmasked(k)] = q[block + row, k]
        for panel in range(len(panels)):
            for first in range(block, min(block + _BLOCK, len(q)), _ROWS):
                for k in layers(1, panels):
                    for row in range(_ROWS):
                        left[row] = right[row] = 0.0
                    for inner in range(panels.shape[1]):
                        a, b = panels[panel, inner, unmasked(k)], panels[panel, inner, unmasked(k + width)]
                        for row in range(_ROWS):
                            factor = rows[np.uint64(first + row - block), inner]
                            left[row] += factor * a
                            right[row] += factor * b
                    for row in unrolled(_ROWS):
                        if first + row <= last:
                            out[first + row, k + 2 * panel * width] = left[row]
                            out[first + row, k + (2 * panel + 1) * width] = right[row]


class Panels:
    """A square `matrix` in that `precision`, cut into narrow panels that each lie in one piece."""

    def __init__(self, matrix: np.ndarray, precision: Any = np.float64) -> None:
        width = 2 * WIDTH * 8 // np.dtype(precision).itemsize
        count = math.ceil(len(matrix) / width)
        self._panels = padded_zeros((count, len(matrix), width), precision)
        self._rows = padded_zeros((_BLOCK, len(matrix)), precision)
        padded = np.pad(matrix, [(0, 0), (0, width * count - len(matrix))])
        self._panels[:] = padded.reshape(len(matrix), count, -1).swapaxes(0, 1)

    def multiply(self, q: np.ndarray, out: np.ndarray) -> None:
        """out = q @ matrix."""
        _multiply(self._panels, q, self._rows, out)
