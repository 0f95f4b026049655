"""Products with a dense matrix. The BLAS that numpy finds may be twenty times slower."""

import math

import numpy as np

from .arrays import padded_zeros
from .kernel import kernel
from .lanes import WIDTH, scratch
from .spans import layers, unmasked

_ROWS = 6  # whose sums stay in registers
_BLOCK = 48  # rows that stay in cache


@kernel
def _multiply(panels: np.ndarray, q: np.ndarray, out: np.ndarray) -> None:
    left, right, last = scratch(), scratch(), len(q) - 1
    for block in range(0, len(q), _BLOCK):
        for panel in range(len(panels)):
            for first in range(block, min(block + _BLOCK, len(q)), _ROWS):
                for k in layers(WIDTH):
                    for row in range(_ROWS):
                        left[row] = right[row] = 0.0
                    for inner in range(panels.shape[1]):
                        a, b = panels[panel, inner, unmasked(k)], panels[panel, inner, unmasked(k + WIDTH)]
                        for row in range(_ROWS):
                            factor = q[np.uint64(min(first + row, last)), inner]
                            left[row] += factor * a
                            right[row] += factor * b
                    for row in range(_ROWS):
                        out[min(first + row, last), k + 2 * panel * WIDTH] = left[row]
                        out[min(first + row, last), k + (2 * panel + 1) * WIDTH] = right[row]


class Panels:
    """A square `matrix`, cut into narrow panels that each lie in one piece."""

    def __init__(self, matrix: np.ndarray) -> None:
        count = math.ceil(len(matrix) / (2 * WIDTH))
        self._panels = padded_zeros((count, len(matrix), 2 * WIDTH))
        padded = np.pad(matrix, [(0, 0), (0, 2 * WIDTH * count - len(matrix))])
        self._panels[:] = padded.reshape(len(matrix), count, -1).swapaxes(0, 1)

    def multiply(self, q: np.ndarray, out: np.ndarray) -> None:
        """out = q @ matrix."""
        _multiply(self._panels, q, out)
