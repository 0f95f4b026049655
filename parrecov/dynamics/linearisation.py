"""The equations linearised about a state at rest:

    M ∂v/∂t = -c_p (θ̄ ΔΠ + θ ΔΠ̄),    ∂ρ/∂t = -∇·(ρ̄ v),    ∂θ/∂t = -w ∂θ̄/∂z.

Stored as matrices, these terms would take more memory than the rest of the model.
"""

import math
from typing import NamedTuple

import numpy as np

from ..air.hydrostatic import Hydrostatic
from ..air.thermodynamics import C_P, C_V, EXNER_POWER, R_D, cell_mean, find_exner
from ..kernels.kernel import kernel
from ..kernels.lanes import layers, spread
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..spaces.faces import NO_FACES, Faces
from ..spaces.levels import level_means
from ..spaces.local import LocalArray
from ..spaces.slopes import cell_squeeze, upward_part
from ..transport.centred import add_convergence, convergence
from .momentum import Force

SOUND_SPEED = math.sqrt(C_P / C_V * R_D * 300)  # m/s; only a scale
NO_CHANGE = np.zeros((0, 0))


class _AtRest(NamedTuple):
    rho: np.ndarray
    per_rho: np.ndarray  # the speed of sound over ρ̄
    per_theta: np.ndarray  # and over twice the cell mean of θ̄


@kernel
def _compression(
    mesh: Connectivity,
    geometry: Geometry,
    rest: _AtRest,
    tau: float,
    v: Faces,
    rho: np.ndarray,
    theta: np.ndarray,
    sign: float,
    known: np.ndarray,
    out: np.ndarray,
) -> None:
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            total = rho[cell, k] if len(rho) else spread(0.0)
            if len(v.levels):
                total += tau * convergence(mesh, geometry, rest.rho, v, cell, k)
            total *= rest.per_rho[cell, k]
            if len(theta):
                total += rest.per_theta[cell, k] * (theta[cell, k] + theta[cell, k + 1])
            out[cell, k] = sign * total + known[cell, k] if len(known) else sign * total


class Linearisation:
    """Changes over `tau` seconds, about `background`. On level ground its arrays have one row for all columns.

    Arguments are local arrays with fresh ghosts, and the flux through walls must be zero.
    """

    def __init__(self, background: Hydrostatic) -> None:
        self.mesh = mesh = background.rho.mesh
        self.tau, rows = 0.0, mesh.distinct
        self.rho, self.theta, *water = (q.columns[rows] for q in (background.rho, background.theta, *background.water))
        self.cell_theta, self._is_moist = cell_mean(self.theta), bool(water)
        load = 1 + sum(water, np.zeros((1, mesh.layers + 1)))
        self.lightness, self.loaded_theta = 1 / load, self.theta / load
        self.pressure = np.empty_like(self.rho)
        find_exner(self.rho, self.theta, self.pressure)  # as a step does, to the bit, so that air at rest stays so
        self.stiffness = EXNER_POWER * self.pressure  # the change of Π for a relative change of ρθ
        self.lapse, self.is_stratified = np.zeros_like(self.theta), False  # until `stratify`
        rest = _AtRest(self.rho, SOUND_SPEED / self.rho, 0.5 * SOUND_SPEED / self.cell_theta)
        self._tables = mesh.connectivity, mesh.geometry, rest
        self._theta_change, self._loaded_change = np.zeros((2, len(mesh.cells), mesh.layers + 1))

    def stratify(self, gradient: np.ndarray) -> None:
        """Take `gradient` (cells, layers) for ∂θ̄/∂z. Collective."""
        self.lapse = level_means(self.mesh, gradient)
        self.is_stratified = bool(self.mesh.comm.allreduce(int(self.lapse.any())))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Of one of these arrays, over all columns. Collective."""
        if not self.mesh.has_terrain:
            return values[0]
        return self.mesh.comm.allreduce(values[: self.mesh.columns].sum(axis=0)) / self.mesh.cells.total

    def resistance(self) -> np.ndarray:
        """What the θ that w makes adds to the diagonal of w's mass matrix, as a drag does; shape (cells, levels)."""
        inside = -(self.tau**2) * C_P * (self.lightness * self.lapse)[:, 1:-1] * np.diff(self.pressure)
        return np.pad(np.maximum(inside, 0), [(0, 0), (1, 1)]) / cell_squeeze(self.mesh)[self.mesh.distinct, None]

    def pressure_force(self, pressure: np.ndarray, sign: float) -> Force:
        """That of a change of Π."""
        return Force(sign * self.tau, self.loaded_theta, pressure)

    def buoyancy(self, theta: np.ndarray, sign: float) -> Force:
        """The force of a change of θ at fixed Π, until the next call."""
        if self._is_moist and len(theta):
            theta = np.multiply(theta, self.lightness, out=self._loaded_change)
        return Force(sign * self.tau * bool(len(theta)), theta, self.pressure)

    def theta_change(self, flux: LocalArray) -> np.ndarray:
        """What `flux` does to θ on all local cells, until the next call. It has no rows if θ̄ is uniform."""
        if not self.is_stratified:
            return NO_CHANGE
        change = np.multiply(upward_part(flux), self.lapse, out=self._theta_change)
        change *= -self.tau / self.mesh.geometry.area[:, None]
        return change

    def add_rho_change(self, flux: LocalArray, rho: np.ndarray) -> None:
        """Add what `flux` does to `rho`. That is right on the ghosts next to owned cells too."""
        add_convergence(self.rho, flux, self.tau, rho)

    def compression(self, rho: np.ndarray, theta: np.ndarray, out: np.ndarray) -> None:
        """The speed of sound times the relative change of ρθ, for those changes. `out` is flat, and owned."""
        _compression(*self._tables, 0.0, NO_FACES, rho, theta, 1.0, NO_CHANGE, out.reshape(self.mesh.columns, -1))

    def expansion(self, flux: LocalArray, theta: np.ndarray, known: np.ndarray | None, out: np.ndarray) -> None:
        """`known` less the `compression` by `flux`, whose change of θ is given."""
        shape, v = (self.mesh.columns, -1), flux.faces
        known = NO_CHANGE if known is None else known.reshape(shape)
        _compression(*self._tables, self.tau, v, NO_CHANGE, theta, -1.0, known, out.reshape(shape))
