"""The mass that crosses each face in a step, gathered from the very terms that move the density."""

from typing import NamedTuple

import numpy as np

from ..kernels.kernel import kernel, part
from ..kernels.lanes import larger, layers, spread
from ..mesh.connectivity import Connectivity
from ..spaces.injection import inject
from ..spaces.local import LocalArray
from .upwind import Motion


class Crossings(NamedTuple):
    """In kg, for the owned columns."""

    outward: np.ndarray  # (columns, sides, layers)
    upward: np.ndarray  # (columns, levels)

    def clear(self) -> None:
        for faces in self:
            faces.fill(0.0)


@part
def add_crossings(
    mesh: Connectivity,
    motion: Motion,
    share: float,
    upwinding: float,
    rho: np.ndarray,
    slots: np.ndarray,
    index: int,
    cell: int,
    out: Crossings,
) -> None:
    """Add what crosses the faces of the column `cell` in a `share` of the step. `rho` is as for `upwind_stage`.

    The density on a face is that upwind of it, or with no `upwinding` the mean of its two sides.
    """
    corners, slot = 1 << len(mesh.axes), slots[cell]
    factor = share * motion.dt / corners / 2
    for k in layers(out.outward.shape[-1]):
        for side in range(2 * len(mesh.axes)):
            own, other, axis = spread(0.0), spread(0.0), side >> 1
            for corner in range(corners):
                if corner >> axis & 1 == side & 1:
                    neighbour, facing = slots[mesh.neighbours[cell, side]], mesh.facing[cell, axis, corner]
                    own += rho[slot, index, corner, 0, k] + rho[slot, index, corner, 1, k]
                    other += rho[neighbour, index, facing, 0, k] + rho[neighbour, index, facing, 1, k]
            flux = mesh.outward[cell, side] * motion.side_flux[mesh.facets[cell, side], k] * factor
            out.outward[cell, side, k] += flux * (own + other) + upwinding * larger(flux, -flux) * (own - other)
        below, above = spread(0.0), spread(0.0)
        for corner in range(corners):
            below += rho[slot, index, corner, 1, k - 1]
            above += rho[slot, index, corner, 0, k]
        flux = motion.level_flux[cell, k] * factor
        out.upward[cell, k] += flux * (below + above) + upwinding * larger(flux, -flux) * (below - above)


@kernel
def _add_centred(mesh: Connectivity, motion: Motion, rho: np.ndarray, cells: np.ndarray, out: Crossings) -> None:
    for cell in range(len(out.upward)):
        add_crossings(mesh, motion, 1.0, 0.0, rho, cells, 0, cell, out)


def add_centred_crossings(rho: LocalArray, wind: LocalArray, dt: float, out: Crossings) -> None:
    """Add what `wind` carries in `dt` seconds, with the mean of `rho` on a face's two sides. Both need fresh ghosts."""
    mesh = rho.mesh
    cells = np.arange(len(mesh.cells), dtype=np.uint32)
    _add_centred(mesh.connectivity, Motion(dt, *wind.faces), inject(rho.space, rho.data), cells, out)
