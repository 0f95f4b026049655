"""The recovery operator R: V0 → Ṽ1 (section 2.3), which averages at vertices and mends the walls."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..kernels.arrays import padded_zeros
from ..kernels.kernel import kernel
from ..kernels.spans import layers, unmasked
from ..kernels.sparse import SparseRows, entry_rows, row_sum
from ..mesh.geometry import contract, unit_corners
from ..mesh.mesh import Mesh, once_per_mesh
from ..spaces.local import LocalArray
from .lift import Source
from .skewness import find_excess, flux_weights, made_exact
from .stencils import stencils

_OWN = 2  # In `_least_gradient`, the weights for the floor and the lid come first, and then those for the cell's own.


def _least_gradient(mesh: Mesh) -> np.ndarray:
    """What the paper's rule adds to linear extrapolation at floor and lid, as weights (cells, 3, corners, corners).

    The three are for the recovered values one level in from the floor, from the lid, and for the cell's own.
    The rule minimises ∫|∇q|² over a rectangular cell. Each horizontal mode has at the wall a multiple γ of
    its inner amplitude; in a slice γ = (a² - 2)/(a² + 4), with a = Δx/Δz. On a linear field these terms
    cancel between equal neighbours, so they are left out across side walls, and on meshes that are not regular.
    """
    if not mesh.is_regular:
        return np.zeros((len(mesh.cells), 3, mesh.corners, mesh.corners))
    ends = unit_corners(mesh.dimension)
    widths = np.linalg.norm(mesh.coordinates[:, 2 ** np.arange(mesh.dimension)] - mesh.coordinates[:, :1], axis=2)
    per_metre = np.array([[axis.cells / axis.length for axis in mesh.grid]]) if mesh.grid else 1 / widths
    stiffness = (12 * ends * per_metre[:, None] ** 2).sum(axis=2)  # by cell and mode
    ratio = stiffness[:, None] * mesh.geometry.thickness[[0, -1], None] ** 2
    is_sloping = ends.any(axis=1)  # by mode; the mean needs nothing
    factors = np.where(is_sloping, np.insert(1 + (6 - ratio) / (6 + 2 * ratio), _OWN, -1, axis=1), 0.0)
    crosses_wall = mesh.walls[:, 2 * np.arange(mesh.dimension) + ends.astype(int)] @ ends.T > 0  # by corner and mode
    modes = (-1.0) ** (ends @ ends.T)
    return contract(factors[:, :, None] * np.where(crosses_wall, 0.0, modes)[:, None], modes) / mesh.corners


class _Ends(NamedTuple):
    """The terms of `_least_gradient`, as matrices with a row for each vertex."""

    floor: SparseRows  # from the recovered values one level in
    lid: SparseRows
    own: SparseRows  # from the field's values in the end layer


@kernel
def _average_levels(average: SparseRows, q: np.ndarray, out: np.ndarray) -> None:
    for vertex in range(len(out)):
        for k in layers(q.shape[-1]):
            out[vertex, unmasked(k)] = row_sum(average, vertex, q, k)


@kernel
def _average_layers(
    average: SparseRows,
    own: SparseRows,
    scales: np.ndarray,
    below: np.ndarray,
    q: np.ndarray,
    column: np.ndarray,
    ends: np.ndarray,
    out: np.ndarray,
) -> None:
    """Each layer of q counts `scales` times. At a level, the layer `below` has that weight.

    `ends` (vertices, floor or lid, 2) gets the value one level in, and the extrapolation from there plus `own`'s term.
    """
    count = len(scales)
    for vertex in range(len(out)):
        for k in layers(count):
            column[unmasked(k)] = scales[k] * row_sum(average, vertex, q, k)
        for end in range(2):
            layer, level = (count - 1, count - 1) if end else (0, 1)
            inner = column[level] + below[level] * (column[level - 1] - column[level])
            ends[vertex, end, 0] = inner
            ends[vertex, end, 1] = 2 * column[layer] - inner + scales[layer] * row_sum(own, vertex, q, layer)
        for k in layers(count + 1):
            above = column[unmasked(k)]
            out[vertex, unmasked(k)] = above + below[k] * (column[unmasked(k) - 1] - above)


@kernel
def _mend(rule: SparseRows, end: np.ndarray, level: int, out: np.ndarray) -> None:
    for vertex in range(len(out)):
        out[vertex, level] = end[vertex, 1] + row_sum(rule, vertex, end, 0)


def _at_corners(values: np.ndarray, points: np.ndarray, count: int) -> sparse.csr_matrix:
    """The matrix that gives each corner of each cell the sum of `values` (cells, corners, n) × q[points (cells, n)]."""
    cells, corners, each = values.shape
    columns = np.broadcast_to(points[:, None], values.shape).astype(int)
    starts = np.arange(cells * corners + 1) * each
    return sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (cells * corners, count))


def _rows(matrix: Any, numbers: np.ndarray, scale: Any = 1.0) -> SparseRows:
    """Without the entries that are rounding errors beside `scale`."""
    matrix.data[np.abs(matrix.data) < 1e-13 * np.broadcast_to(scale, matrix.shape[0])[entry_rows(matrix)]] = 0
    matrix.eliminate_zeros()
    return SparseRows.of(matrix, numbers)


@once_per_mesh
def _skewed_averages(mesh: Mesh, closed: bool) -> list[sparse.csr_matrix]:
    """From the fluxes to each Cartesian component at the vertices, on a mesh that is not regular."""
    around = stencils(mesh, True)
    weights = around.weights[:, None, None] * mesh.geometry.basis[around.cells, around.corners]
    places = (
        np.repeat(np.arange(len(mesh.vertices)), 4 * np.diff(around.starts)),
        mesh.connectivity.facets[around.cells].ravel(),
    )
    shape = len(mesh.vertices), len(mesh.facets)
    return [
        sparse.csr_matrix((each.ravel(), places), shape)
        for each in np.moveaxis(made_exact(mesh, around, weights, closed), 2, 0)
    ]


@once_per_mesh
def _matrices(mesh: Mesh, component: str, wall_recovery: bool, closed: bool) -> tuple[SparseRows, _Ends]:
    """The average at each vertex, and the terms for floor and lid, of a "scalar", of "w", or along "x", "y" or "z"."""
    tables, shape = mesh.connectivity, (len(mesh.cells), mesh.corners, 1)
    if component in ("x", "y", "z"):
        points, sources, values = mesh.facets, tables.facets, mesh.geometry.basis[..., "xyz".index(component)]
    else:
        points, sources = mesh.cells, np.arange(len(mesh.cells))[:, None]
        values = np.ones(shape) / (mesh.geometry.area[:, None, None] if component == "w" else 1)
    average = stencils(mesh, wall_recovery).by_node(mesh) @ _at_corners(values, sources, len(points))
    if points is mesh.facets and wall_recovery and not mesh.is_regular:
        average = _skewed_averages(mesh, closed)["xyz".index(component)]
    largest = np.maximum.reduceat(np.abs(average.data), average.indptr[:-1])

    around, rule = stencils(mesh, False).by_node(mesh), _least_gradient(mesh)
    floor, lid = (around @ _at_corners(rule[:, end], tables.vertices, len(mesh.vertices)) for end in range(2))
    own = around @ _at_corners(2 * contract(rule[:, _OWN], values), sources, len(points))
    vertices = mesh.vertices.numbers
    ends = _Ends(_rows(floor, vertices), _rows(lid, vertices), _rows(own, points.numbers, largest))
    return _rows(average, points.numbers, largest), ends


def averages(mesh: Mesh, wall_recovery: bool) -> SparseRows:
    """The horizontal part of R for a scalar, from cells to vertices."""
    return _matrices(mesh, "scalar", wall_recovery, False)[0]


class Recovery:
    """R of each component of a field in V0, in that `precision`. `sources` are what the lift needs of each.

    A velocity is `closed` if it is held to zero on walls. Construction and the first `update` are collective.
    """

    def __init__(
        self, field: LocalArray, wall_recovery: bool, precision: Any = np.float64, *, closed: bool = False
    ) -> None:
        self._mesh = mesh = field.mesh
        self._wall_recovery, self._closed = wall_recovery, closed
        self._column, self._ends = padded_zeros((mesh.layers + 1,)), np.zeros((len(mesh.vertices), 2, 2))

        def room(components: int) -> np.ndarray:
            return padded_zeros((len(mesh.vertices), components, mesh.layers + 1), precision)

        self._to_fluxes: np.ndarray | None = None
        excess = np.zeros((0, 0, 0), precision)
        if field.space.name == "velocity":
            horizontal = room(count := mesh.coordinates.shape[2])
            self._components = [*"xyz"[:count]]
            if not mesh.is_regular:
                self._to_fluxes = flux_weights(mesh, closed).astype(precision)
                excess = padded_zeros((mesh.columns, 4, mesh.layers), precision)
            self.sources = [Source(field.faces.sides, np.zeros(0), horizontal, axis, excess) for axis in range(count)]
            if mesh.extruded:
                self._components.append("w")
                self.sources.append(Source(field.faces.levels, 1 / mesh.geometry.area, room(1), 0, excess))
        else:
            self._components = ["scalar"]
            self.sources = [Source(field.columns, np.ones(len(mesh.cells)), room(1), 0, excess)]

    def update(self) -> None:
        """From the field, whose ghosts must be fresh. The result is right on the vertices of owned cells."""
        mesh = self._mesh
        for component, source in zip(self._components, self.sources, strict=True):
            average, ends = _matrices(mesh, component, self._wall_recovery, self._closed)
            out = source.recovered[:, source.component]
            if source.q.shape[-1] > mesh.layers:  # θ and w have nodes on floor and lid, and need nothing more there.
                _average_levels(average, source.q, out)
                continue
            scales = np.ones(mesh.layers) if component == "scalar" else mesh.geometry.per_depth
            _average_layers(average, ends.own, scales, mesh.share_below, source.q, self._column, self._ends, out)
            if self._wall_recovery and mesh.layers > 1:
                _mend(ends.floor, self._ends[:, 0], 0, out)
                _mend(ends.lid, self._ends[:, 1], mesh.layers, out)
        if self._to_fluxes is not None:
            fluxes, _, recovered, _, excess = self.sources[0]
            find_excess(mesh.connectivity, mesh.geometry, self._to_fluxes, mesh.on_sphere, fluxes, recovered, excess)
