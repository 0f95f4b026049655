"""The lift J = I(R - P̂R + 1): V0 → V1, for one component in one column."""

from typing import NamedTuple

import numpy as np

from ..kernels.constants import unrolled
from ..kernels.kernel import part
from ..kernels.lanes import scratch
from ..kernels.spans import layers, unmasked
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from .upwind import Form


class Source(NamedTuple):
    """What one component is lifted from."""

    q: np.ndarray  # (cells, layers or levels), or for a horizontal velocity the fluxes (facets, layers)
    scales: np.ndarray  # (cells,): what turns q into the component. It is empty for a horizontal velocity.
    recovered: np.ndarray  # (vertices, components, levels) as `padded_zeros`: R of it, and of the other horizontal ones
    component: int
    excess: np.ndarray  # for a horizontal velocity on skewed cells, what `find_excess` gives


@part
def _lift_scalar(mesh: Connectivity, geometry: Geometry, source: Source, cell: int, out: np.ndarray) -> None:
    count, corners, recovered = len(geometry.thickness), 1 << len(mesh.axes), source.recovered
    on_levels = source.q.shape[-1] > count
    for layer in layers(count, out):
        k = unmasked(layer)
        bottom, top = 0.0, 0.0  # P̂R
        for corner in unrolled(corners):
            bottom += geometry.mean[cell, corner] * recovered[mesh.vertices[cell, corner], 0, k]
            top += geometry.mean[cell, corner] * recovered[mesh.vertices[cell, corner], 0, k + 1]
        own_bottom = own_top = source.scales[cell] * source.q[cell, layer]
        if on_levels:
            own_top = source.scales[cell] * source.q[cell, layer + 1]
        else:
            bottom = top = 0.5 * (bottom + top)
        for corner in unrolled(corners):
            out[corner, 0, k] = own_bottom + (recovered[mesh.vertices[cell, corner], 0, k] - bottom)
            out[corner, 1, k] = own_top + (recovered[mesh.vertices[cell, corner], 0, k + 1] - top)


@part
def _lift_horizontal(
    mesh: Connectivity, geometry: Geometry, form: Form, source: Source, cell: int, out: np.ndarray
) -> None:
    """On rectangles P̂ keeps the flux through each side, which is the L2 projection. See skewness.py for other cells."""
    corners, sides, recovered = 1 << len(mesh.axes), 2 * len(mesh.axes), source.recovered
    excess, edges = scratch(out), scratch(out)  # (1 - P̂R) v on each side, per metre of height; R at each corner
    for layer in layers(len(geometry.thickness), out):
        k = unmasked(layer)
        for side in unrolled(sides):
            if form.is_skewed:
                excess[side] = source.excess[cell, side, k]
            else:
                excess[side] = source.q[mesh.facets[cell, side], layer] * geometry.per_depth[layer]
        for component in unrolled(0 if form.is_skewed else len(mesh.axes)):
            for corner in unrolled(corners):
                vertex = mesh.vertices[cell, corner]
                edges[corner] = recovered[vertex, component, k] + recovered[vertex, component, k + 1]
            for side in unrolled(sides):
                first = (side & 1) << (side >> 1)  # of its corners
                total = edges[first] if sides == 2 else edges[first] + edges[first + (2 >> (side >> 1))]
                excess[side] -= geometry.normals[cell, side, component] / corners * total
        for corner in unrolled(corners):
            u = 0.0
            for side in unrolled(sides):
                u += geometry.basis[cell, corner, side, source.component] * excess[side]
            out[corner, 0, k] = u + recovered[mesh.vertices[cell, corner], source.component, k]
            out[corner, 1, k] = u + recovered[mesh.vertices[cell, corner], source.component, k + 1]


@part
def lift(mesh: Connectivity, geometry: Geometry, form: Form, source: Source, cell: int, out: np.ndarray) -> None:
    """Write J in the column `cell` to `out` (corners, 2, layers), which lies in `padded_zeros`."""
    if len(source.scales):
        _lift_scalar(mesh, geometry, source, cell, out)
    else:
        _lift_horizontal(mesh, geometry, form, source, cell, out)
