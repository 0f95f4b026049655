"""The forcing F of the velocity, in weak form: on each face, -c_p θ ΔΠ - ΔΦ."""

import numpy as np

from ..mesh.connectivity import Connectivity
from ..runtime.kernel import kernel
from ..runtime.lanes import layers
from ..spaces.field import Field
from .thermodynamics import C_P, GRAVITY, cell_mean, exner


@kernel
def _force_on_faces(
    mesh: Connectivity,
    c_p: float,
    geopotential: np.ndarray,
    theta: np.ndarray,
    pressure: np.ndarray,
    on_sides: np.ndarray,
    on_levels: np.ndarray,
) -> None:
    for facet in range(len(on_sides)):
        a, b = mesh.facet_cells[facet, 0], mesh.facet_cells[facet, 1]
        for k in layers(on_sides.shape[-1]):
            face_theta = 0.25 * (theta[a, k] + theta[a, k + 1] + (theta[b, k] + theta[b, k + 1]))
            on_sides[facet, k] = c_p * face_theta * (pressure[a, k] - pressure[b, k])
    for cell in range(len(on_levels)):
        for k in layers(on_levels.shape[-1]):
            weight = geopotential[k] - geopotential[k - 1]
            on_levels[cell, k] = c_p * theta[cell, k] * (pressure[cell, k - 1] - pressure[cell, k]) - weight
        on_levels[cell, 0] = on_levels[cell, -1] = 0.0


def forcing(rho: Field, theta: Field, out: Field) -> None:
    """Write ∫ψ·F, in m²/s², for each owned velocity basis function ψ; zero on walls.

    The ghosts of `rho` and `theta` must be fresh.
    """
    mesh, (levels,) = rho.mesh, theta.views
    pressure = exner(rho.views[0], cell_mean(levels))
    _force_on_faces(mesh.connectivity, C_P, GRAVITY * mesh.heights, levels, pressure, *out.views)
