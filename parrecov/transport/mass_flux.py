"""The mass that crosses each face in a step, gathered from the very terms that move the density."""

from typing import NamedTuple

import numpy as np

from ..kernels.constants import unrolled
from ..kernels.kernel import kernel, part
from ..kernels.spans import layers, unmasked
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..spaces.faces import Faces
from ..spaces.local import LocalArray


class Crossings(NamedTuple):
    """In kg, for the owned columns."""

    outward: np.ndarray  # (columns, sides, layers)
    upward: np.ndarray  # (columns, levels)

    def clear(self) -> None:
        for faces in self:
            faces.fill(0.0)


NO_CROSSINGS = Crossings(np.zeros((0, 0, 0)), np.zeros((0, 0)))  # what a kernel takes in place of None


@part
def add_crossings(mesh: Connectivity, flows: np.ndarray, duration: float, cell: int, out: Crossings) -> None:
    """Add what the `face_flows` of the column `cell` carry in that `duration`."""
    sides, factor = 2 * len(mesh.axes), duration / (1 << len(mesh.axes))
    for k in layers(out.outward.shape[-1]):
        for side in unrolled(sides):
            out.outward[cell, side, k] -= factor * flows[side, unmasked(k)]
        out.upward[cell, k] += factor * flows[sides, unmasked(k)]


@part
def find_gain(mesh: Connectivity, geometry: Geometry, flows: np.ndarray, dt: float, cell: int, out: np.ndarray) -> None:
    """out[cell] is the change of the density by those `face_flows`. It is summed in double precision, to keep mass."""
    factor = dt / (geometry.area[cell] * (1 << len(mesh.axes)))
    for k in layers(out.shape[-1]):
        total = 0.0
        for face in unrolled(2 * len(mesh.axes) + 2):
            total += flows[face, unmasked(k)]
        out[cell, k] = factor * geometry.per_metre[k] * total


@kernel
def _add_centred(mesh: Connectivity, rho: np.ndarray, wind: Faces, dt: float, out: Crossings) -> None:
    for cell in range(len(out.upward)):
        for k in layers(out.outward.shape[-1]):
            own = rho[cell, k]
            for side in unrolled(2 * len(mesh.axes)):
                outflow = dt / 2 * mesh.outward[cell, side] * wind.sides[mesh.facets[cell, side], k]
                out.outward[cell, side, k] += outflow * (own + rho[mesh.neighbours[cell, side], k])
            out.upward[cell, k] += dt / 2 * wind.levels[cell, k] * (own + rho[cell, k - 1])


def add_centred_crossings(rho: np.ndarray, wind: LocalArray, dt: float, out: Crossings) -> None:
    """Add what `wind` carries in `dt` seconds, with the mean of `rho` on a face's two sides. Both need fresh ghosts.

    `rho` is (cells, layers), or one row for all.
    """
    _add_centred(wind.mesh.connectivity, rho, wind.faces, dt, out)
