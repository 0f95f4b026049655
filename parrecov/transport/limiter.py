"""The vertex-based limiter of section 2.4 (Kuzmin, 2010), in the paper's form and a changed one.

It shrinks a cell's departure from its mean until each node lies between the means of the cells at
its vertex. The changed form widens those bounds by the field's own values there at the start of the
step, and when lifting θ limits only the slope along each level. With no flow it then changes nothing.
"""

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..kernels.kernel import kernel
from ..kernels.lanes import larger, scratch, smaller
from ..kernels.spans import layers
from ..mesh.connectivity import Connectivity
from ..mesh.mesh import Mesh
from .stencils import Stencils, stencils

_ROUNDING = 1e-15  # relative to the bounds
_MOST_GAIN = 10.0  # One level of a cell changes by at most so many times the change that the other one needs.


@kernel
def _level_means(mesh: Connectivity, mean: np.ndarray, q: np.ndarray, out: np.ndarray) -> None:
    """out[cell] holds the means of the bottom, of the top, and of the whole."""
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            ends = scratch()
            for top in range(2):
                first, departure = q[cell, 0, 0, top, k], 0.0  # Departures keep a constant exact.
                for corner in range(1, 1 << len(mesh.axes)):
                    departure += mean[cell, corner] * (q[cell, 0, corner, top, k] - first)
                out[cell, top, k] = ends[top] = first + departure
            out[cell, 2, k] = 0.5 * (ends[0] + ends[1])


@kernel
def _widen(stencil: Stencils, absent: np.ndarray, q: np.ndarray, bounds: np.ndarray, out: np.ndarray) -> None:
    """Widen `bounds` (vertices, least or greatest, levels) by the nodes of `q` at each vertex.

    `absent` (below or above, levels) is infinite where there is no layer, and else zero.
    """
    for vertex in range(len(out)):
        for k in layers(out.shape[-1]):
            least, greatest = bounds[vertex, 0, k], bounds[vertex, 1, k]
            for entry in range(stencil.starts[vertex], stencil.starts[vertex + 1]):
                for above in range(2):
                    node = q[stencil.cells[entry], 0, stencil.corners[entry], 1 - above, k + (above - 1)]
                    least, greatest = smaller(least, node + absent[above, k]), larger(greatest, node - absent[above, k])
            out[vertex, 0, k], out[vertex, 1, k] = least, greatest


@kernel
def _shrink(mesh: Connectivity, bounds: np.ndarray, centres: np.ndarray, by_level: bool, q: np.ndarray) -> None:
    """Move the nodes of a cell towards centres[cell, top], all by the least share that bounds them.

    If `by_level`, the bottom and the top have centres of their own, and one may be flat while the other is not.
    A rounding error on the flat one must not flatten the other, so a level counts only as far as it has a slope.
    """
    shares, slopes = scratch(), scratch()
    for cell in range(len(q)):
        for k in layers(q.shape[-1]):
            for top in range(2):
                share, slope = 0.0, 1e-100
                for corner in range(1 << len(mesh.axes)):
                    vertex = mesh.vertices[cell, corner]
                    least, greatest = bounds[vertex, 0, k + top], bounds[vertex, 1, k + top]
                    node = q[cell, 0, corner, top, k]
                    excess = larger(node - greatest, least - node)
                    # Zero or less for an excess of rounding error, which must not flatten a whole cell.
                    excess = smaller(excess, 1e3 * (excess - _ROUNDING * larger(greatest, -least)))
                    departure = node - centres[cell, top, k]
                    distance = larger(larger(departure, -departure), 1e-100)
                    share, slope = larger(share, excess / distance), larger(slope, distance)
                shares[top], slopes[top] = smaller(share, 1.0), slope
            if by_level:
                from_bottom = shares[0] * smaller(_MOST_GAIN * slopes[0] / slopes[1], 1.0)
                from_top = shares[1] * smaller(_MOST_GAIN * slopes[1] / slopes[0], 1.0)
                shares[0], shares[1] = larger(shares[0], from_top), larger(shares[1], from_bottom)
            else:
                shares[0] = shares[1] = larger(shares[0], shares[1])
            for corner in range(1 << len(mesh.axes)):
                vertex = mesh.vertices[cell, corner]
                for top in range(2):
                    least, greatest = bounds[vertex, 0, k + top], bounds[vertex, 1, k + top]
                    node = q[cell, 0, corner, top, k]
                    node -= shares[top] * (node - centres[cell, top, k])
                    # This clips rounding errors only: the centre is always within the bounds.
                    q[cell, 0, corner, top, k] = smaller(larger(node, least), greatest)


def bounded_courant(mesh: Mesh) -> float:
    """The Courant number up to which a stage keeps cell means in bounds. Collective.

    A new mean is a weighted sum of nodes. No weight is negative while each node's share of its cell
    covers twice its share of the flow, which on parallelograms is c_x + c_y + c_z ≤ 1/2.
    """
    return 0.5 * mesh.corners * min(mesh.comm.allgather(float(mesh.geometry.mean[: mesh.columns].min())))


class Limiter:
    """Limits one scalar, given as DG1 arrays whose ghosts are fresh. The result is right on near cells."""

    def __init__(self, mesh: Mesh, space: str, *, as_in_paper: bool) -> None:
        self._mesh = mesh
        self._as_in_paper = as_in_paper
        self._keeps_levels = space == "theta" and not as_in_paper
        self._stencil = stencils(mesh, False)
        self._absent = np.zeros((2, mesh.layers + 1))
        self._absent[0, 0] = self._absent[1, -1] = np.inf
        self._bounds = np.zeros((len(mesh.vertices), 2, mesh.layers + 1))
        self._no_bounds = np.broadcast_to(np.outer([np.inf, -np.inf], np.ones(mesh.layers + 1)), self._bounds.shape)
        self._bounds_at_start = self._no_bounds.copy()

        self._means = np.zeros((len(mesh.cells), 3, mesh.layers))  # see `_level_means`
        self._bottom_and_top_means = self._means[:, :2]
        cell, _, layer = self._means.strides
        shape = len(mesh.cells), 1, mesh.corners, 2, mesh.layers
        self._cell_means = as_strided(self._means[:, 2], shape, (cell, 0, 0, 0, layer))  # as a DG1 view

    def begin(self, injected: np.ndarray) -> None:
        """Note the field at the start of a step."""
        if not self._as_in_paper:
            _widen(self._stencil, self._absent, injected, self._no_bounds, self._bounds_at_start)

    def limit(self, q: np.ndarray, *, lifting: bool) -> None:
        """Limit `q` in place."""
        connectivity = self._mesh.connectivity
        _level_means(connectivity, self._mesh.geometry.mean, q, self._means)
        _widen(self._stencil, self._absent, self._cell_means, self._bounds_at_start, self._bounds)
        by_level = lifting and self._keeps_levels
        centres = self._bottom_and_top_means if by_level else self._cell_means[:, 0, 0]
        _shrink(connectivity, self._bounds, centres, by_level, q)
