"""An inverse that is given as a sparse matrix on the base mesh, for all layers at once."""

from typing import Any

import numpy as np

from ..kernels.arrays import padded_zeros
from ..kernels.kernel import kernel
from ..kernels.spans import layers, unmasked
from ..kernels.sparse import EvenRows, even_sum
from ..mesh.halos import Halo, exchange
from ..mesh.mesh import Mesh
from ..mesh.plex import Points
from .cholesky import Scaling
from .matrices import Ghosted, on_points


@kernel
def _load(before: np.ndarray, b: np.ndarray, x: np.ndarray) -> None:
    for row in range(len(b)):
        for k in layers(b.shape[-1], x):
            x[row, unmasked(k)] = before[row] * b[row, k]


@kernel
def _multiply(matrix: EvenRows, scaling: Scaling, x: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        for k in layers(out.shape[-1], x):
            out[row, k] = scaling.after[row] * scaling.lanes[k] * even_sum(matrix, row, x, unmasked(k))


class Explicit:
    """Like `Schwarz`, with a `matrix` on the local `points` that is right in its owned rows. Collective."""

    def __init__(self, mesh: Mesh, points: Points, matrix: Any, precision: Any) -> None:
        assembled = on_points(mesh, points, matrix)
        rows = Ghosted.of(mesh.comm, assembled)
        assembled.destroy()
        self._matrix = EvenRows.of(rows.matrices[0], precision)
        self._x = padded_zeros((rows.points, mesh.layers), precision)
        self._halo = Halo(rows.ties, mesh.layers, precision, padding=self._x.shape[1] - mesh.layers)

    def extend(self, values: np.ndarray) -> np.ndarray:
        """It needs none but the owned ones."""
        return values

    def solve(self, scaling: Scaling, b: np.ndarray, out: np.ndarray) -> None:
        _load(scaling.before, b, self._x)
        exchange([(self._halo, self._x)])
        _multiply(self._matrix, scaling, self._x, out)
