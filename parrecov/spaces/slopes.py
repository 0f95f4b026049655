"""The flow through sloping levels.

A velocity Field holds w on its levels. Transport and the equations need the flow through them, which over
terrain is w - u·∇z. The two kinds of array share their side fluxes, and on level ground are the same.
"""

from typing import NamedTuple

import numpy as np

from ..kernels.kernel import kernel
from ..kernels.spans import layers
from ..mesh.connectivity import Connectivity, side_corners
from ..mesh.mesh import Mesh, once_per_mesh
from .local import LocalArray, refresh


class _Slopes(NamedTuple):
    """A velocity holds squeeze × flux on a level, plus the sum of climb × along × flux over the sides that meet it."""

    climb: np.ndarray  # (cells, sides)
    along: np.ndarray  # (layer below or above, levels)


@once_per_mesh
def cell_squeeze(mesh: Mesh) -> np.ndarray:
    """Each local column's `geometry.area`, over the area of its plan."""
    return 1 - (mesh.geometry.mean * mesh.ground).sum(axis=1) / mesh.levels[-1]


@once_per_mesh
def _slopes(mesh: Mesh) -> _Slopes:
    side_ground = mesh.ground[:, side_corners(mesh.dimension)].mean(axis=2)
    # ∫ u·∇h over a cell is the sum of h u·n round it, which is exact for a uniform wind.
    climb = (
        mesh.connectivity.outward * (side_ground - mesh.centre_ground[:, None]) / (1 - side_ground / mesh.levels[-1])
    )
    of_layer_below = mesh.share_below * np.pad(mesh.geometry.per_depth, (1, 0))
    of_layer_above = (1 - mesh.share_below) * np.pad(mesh.geometry.per_depth, (0, 1))
    along = np.array([of_layer_below, of_layer_above])
    return _Slopes(np.ascontiguousarray(cell_squeeze(mesh)[:, None] * climb), along * mesh.decay(mesh.levels))


@kernel
def _add_climb(mesh: Connectivity, slopes: _Slopes, sign: float, sides: np.ndarray, levels: np.ndarray) -> None:
    for cell in range(len(levels)):
        for k in layers(levels.shape[-1]):
            below, above = 0.0, 0.0
            for side in range(2 * len(mesh.axes)):
                below += slopes.climb[cell, side] * sides[mesh.facets[cell, side], k - 1]
                above += slopes.climb[cell, side] * sides[mesh.facets[cell, side], k]
            levels[cell, k] += sign * (slopes.along[0, k] * below + slopes.along[1, k] * above)


@kernel
def _add_transposed_climb(mesh: Connectivity, slopes: _Slopes, sides: np.ndarray, levels: np.ndarray) -> None:
    for cell in range(len(levels)):
        for k in layers(sides.shape[-1]):
            moment = slopes.along[1, k] * levels[cell, k] + slopes.along[0, k + 1] * levels[cell, k + 1]
            for side in range(2 * len(mesh.axes)):
                sides[mesh.facets[cell, side], k] += slopes.climb[cell, side] * moment


def upward_part(fluxes: LocalArray) -> np.ndarray:
    """What the velocity of `fluxes`, whose ghosts must be fresh, holds on its levels."""
    mesh = fluxes.mesh
    if not mesh.has_terrain:
        return fluxes.faces.levels
    upward = fluxes.faces.levels * cell_squeeze(mesh)[:, None]
    _add_climb(mesh.connectivity, _slopes(mesh), 1.0, fluxes.faces.sides, upward)
    return upward


def make_velocity(fluxes: LocalArray) -> None:
    """Turn `fluxes`, whose ghosts must be fresh, into the velocity that has them."""
    if fluxes.mesh.has_terrain:
        fluxes.faces.levels[:] = upward_part(fluxes)


def find_fluxes(velocity: LocalArray, out: LocalArray) -> None:
    """Set `out` to the fluxes of `velocity`, whose ghosts must be fresh."""
    out.data[:] = velocity.data
    if (mesh := velocity.mesh).has_terrain:
        sides, levels = out.faces
        _add_climb(mesh.connectivity, _slopes(mesh), -1.0, sides, levels)
        levels /= cell_squeeze(mesh)[:, None]


def make_flux_moments(moments: LocalArray) -> None:
    """Turn owned integrals against a velocity's basis into those against the fluxes', in place. Collective."""
    if (mesh := moments.mesh).has_terrain:
        refresh(moments)
        sides, levels = moments.faces
        _add_transposed_climb(mesh.connectivity, _slopes(mesh), sides, levels)
        levels *= cell_squeeze(mesh)[:, None]
