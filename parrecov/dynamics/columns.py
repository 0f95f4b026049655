"""The Helmholtz problem of each column alone, as if no air could leave it sideways.

On the sphere the stratification differs so much between columns that the modes of a mean one would fit few of them.
Let V be a column's own operator, V̄ the mean column's, H the horizontal one and d its diagonal. For a residual r,

    y = (V + d)⁻¹ r,    z = (V̄ + H)⁻¹ (V̄ + d) y - y,    p = y + (V + d)⁻¹ (V̄ + d) z.

The first sweep takes out the huge terms of thin layers, which cancel only with a column's own weights. The modes then
spread what is left sideways, and the last sweep fits that to each column. Each equation is first divided by its own
c² over the mean column's, with c the speed of sound, so that H is the same in all.
"""

import numpy as np

from ..air.thermodynamics import C_P
from ..kernels.kernel import kernel
from ..kernels.spans import layers
from ..mesh.geometry import Geometry
from ..mesh.mesh import Mesh
from ..solvers.tridiagonal import Tridiagonal
from ..spaces.mass import column_mass
from ..spaces.slopes import cell_squeeze
from .linearisation import SOUND_SPEED, Linearisation


@kernel
def _find_terms(
    geometry: Geometry,
    tau: float,
    squeeze: np.ndarray,
    inside: np.ndarray,
    rho: np.ndarray,
    per_theta: np.ndarray,
    stiffness: np.ndarray,
    theta: np.ndarray,
    gradient: np.ndarray,
    expansion: np.ndarray,
    force: np.ndarray,
) -> None:
    """A layer's `expansion` by w at its bottom and top, and a level's `force` from the pressure below and above."""
    for cell in range(expansion.shape[1]):
        for k in layers(expansion.shape[-1]):
            by_mass, by_theta = (
                0.5 * tau * SOUND_SPEED * geometry.per_metre[k] / rho[cell, k],
                tau * squeeze[cell] * per_theta[cell, k],
            )
            expansion[0, cell, k] = by_theta * gradient[cell, k] - by_mass * (rho[cell, k] + rho[cell, k - 1])
            expansion[1, cell, k] = by_theta * gradient[cell, k + 1] + by_mass * (rho[cell, k] + rho[cell, k + 1])
        for k in layers(force.shape[-1]):
            factor = inside[k] * theta[cell, k] * (tau * C_P / SOUND_SPEED / squeeze[cell] ** 2)
            force[0, cell, k], force[1, cell, k] = factor * stiffness[cell, k - 1], -factor * stiffness[cell, k]


@kernel
def _find_bands(
    mass: np.ndarray, resistance: np.ndarray, expansion: np.ndarray, force: np.ndarray, out: np.ndarray
) -> None:
    for cell in range(out.shape[1]):
        for k in layers(out.shape[-1]):
            below, above = force[0, cell, k], force[1, cell, k]
            out[0, cell, k] = mass[0, k] + below * expansion[0, cell, k - 1]
            by_pressure = below * expansion[1, cell, k - 1] + above * expansion[0, cell, k]
            out[1, cell, k] = mass[1, k] + resistance[cell, k] + by_pressure
            out[2, cell, k] = mass[2, k] + above * expansion[1, cell, k]


@kernel
def _push(force: np.ndarray, pressure: np.ndarray, out: np.ndarray) -> None:
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            out[cell, k] = force[0, cell, k] * pressure[cell, k - 1] + force[1, cell, k] * pressure[cell, k]


@kernel
def _relieve(expansion: np.ndarray, w: np.ndarray, pressure: np.ndarray) -> None:
    for cell in range(len(pressure)):
        for k in layers(pressure.shape[-1]):
            pressure[cell, k] -= expansion[0, cell, k] * w[cell, k] + expansion[1, cell, k] * w[cell, k + 1]


class Columns:
    """(V + d)⁻¹ (1 + d), by way of the tridiagonal equation for w that is left when the pressure is eliminated."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._inside = mesh, np.pad(np.ones(mesh.layers - 1), 1)
        self._mass = column_mass(mesh.w_thickness)
        self._mass[[0, 2]] *= self._inside
        self._expansion = np.zeros((2, mesh.columns, mesh.layers))
        self._force, self._bands, self._w = (np.zeros((*n, mesh.columns, mesh.layers + 1)) for n in ([2], [3], []))

    def prepare(self, linear: Linearisation, resistance: np.ndarray, kept: np.ndarray) -> None:
        """For `linear` and its `resistance`. `kept` is 1/(1 + d) in each layer."""
        mesh, air = self._mesh, linear.reference
        state = air.rho, air.per_theta, air.stiffness, air.loaded_theta, linear.theta_gradient
        _find_terms(mesh.geometry, linear.tau, cell_squeeze(mesh), self._inside, *state, self._expansion, self._force)
        self._expansion *= kept
        _find_bands(self._mass, resistance, self._expansion, self._force, self._bands)
        self._solver = Tridiagonal(self._bands, np.ones(mesh.columns))

    def solve(self, pressure: np.ndarray) -> None:
        """Apply it in place, to an array (owned columns, layers)."""
        _push(self._force, pressure, self._w)
        self._solver.solve(self._w, self._w)
        _relieve(self._expansion, self._w, pressure)
