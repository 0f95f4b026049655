"""The lift J = I(R - P̂R + 1): V0 → V1, for one component in one column."""

from typing import NamedTuple

import numpy as np

from ..kernels.kernel import part
from ..kernels.lanes import layers, scratch, spread
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry


class Source(NamedTuple):
    """What one component is lifted from. An array with no rows counts as absent."""

    q: np.ndarray  # (cells, layers or levels), or for a horizontal velocity the fluxes (facets, layers)
    on_sides: bool  # whether it is the latter
    recovered: np.ndarray  # (vertices, components, levels): R of it, beside the other horizontal component
    component: int
    nodes: np.ndarray  # the DG1 array of a field that is in DG1 already

    @staticmethod
    def in_columns(q: np.ndarray, recovered: np.ndarray) -> "Source":
        """For ρ, θ or w."""
        return Source(q, on_sides=False, recovered=recovered, component=0, nodes=np.zeros((0,) * 5))

    @staticmethod
    def horizontal(side_fluxes: np.ndarray, recovered: np.ndarray, component: int) -> "Source":
        """For u or v."""
        return Source(side_fluxes, on_sides=True, recovered=recovered, component=component, nodes=np.zeros((0,) * 5))

    @staticmethod
    def in_dg1(nodes: np.ndarray) -> "Source":
        """For a field that needs only copying."""
        return Source(np.zeros((0, 0)), on_sides=False, recovered=np.zeros((0, 0, 0)), component=0, nodes=nodes)


@part
def _lift_scalar(mesh: Connectivity, mean: np.ndarray, source: Source, cell: int, count: int, out: np.ndarray) -> None:
    corners, on_levels = 1 << len(mesh.axes), source.q.shape[-1] > count
    to_top = 1 if on_levels else 0  # from the index of a cell's bottom value to that of its top one
    for k in layers(count):
        bottom, top = spread(0.0), spread(0.0)  # P̂R
        for corner in range(corners):
            bottom += mean[cell, corner] * source.recovered[mesh.vertices[cell, corner], 0, k]
            top += mean[cell, corner] * source.recovered[mesh.vertices[cell, corner], 0, k + 1]
        if not on_levels:
            bottom = top = 0.5 * (bottom + top)
        own_bottom, own_top = source.q[cell, k], source.q[cell, k + to_top]
        for corner in range(corners):
            vertex = mesh.vertices[cell, corner]
            out[corner, 0, k] = own_bottom + (source.recovered[vertex, 0, k] - bottom)
            out[corner, 1, k] = own_top + (source.recovered[vertex, 0, k + 1] - top)


@part
def _lift_horizontal(mesh: Connectivity, geometry: Geometry, source: Source, cell: int, out: np.ndarray) -> None:
    """P̂ keeps the flux through each side: on rectangles, that is the L2 projection."""
    corners, recovered = 1 << len(mesh.axes), source.recovered
    excess = scratch()  # (1 - P̂R) v on each side, per metre of height
    for k in layers(len(geometry.thickness)):
        for side in range(2 * len(mesh.axes)):
            excess[side] = source.q[mesh.facets[cell, side], k] * geometry.per_metre[k]
        for component in range(len(mesh.axes)):
            for corner in range(corners):
                vertex = mesh.vertices[cell, corner]
                share = (recovered[vertex, component, k] + recovered[vertex, component, k + 1]) * (1 / corners)
                for axis in range(len(mesh.axes)):
                    side = 2 * axis + (corner >> axis & 1)
                    excess[side] -= geometry.normals[cell, side, component] * share
        for corner in range(corners):
            u = spread(0.0)
            for side in range(2 * len(mesh.axes)):
                u += geometry.basis[cell, corner, side, source.component] * excess[side]
            out[corner, 0, k] = u + recovered[mesh.vertices[cell, corner], source.component, k]
            out[corner, 1, k] = u + recovered[mesh.vertices[cell, corner], source.component, k + 1]


@part
def lift(mesh: Connectivity, geometry: Geometry, source: Source, cell: int, out: np.ndarray) -> None:
    """Write J in the column `cell` to `out` (corners, 2, layers)."""
    count = len(geometry.thickness)
    if source.on_sides:
        _lift_horizontal(mesh, geometry, source, cell, out)
    elif len(source.q):
        _lift_scalar(mesh, geometry.mean, source, cell, count, out)
    else:
        for node in range(2 * len(out)):
            for k in layers(count):
                out[node >> 1, node & 1, k] = source.nodes[cell, 0, node >> 1, node & 1, k]
