"""The equations linearised about a state at rest:

    M ∂v/∂t = -c_p (θ̄ ΔΠ + θ ΔΠ̄),    ∂ρ/∂t = -∇·(ρ̄ v),    ∂θ/∂t = -w ∂θ̄/∂z.

Stored as matrices, these terms would take more memory than the rest of the model.
"""

import math

import numpy as np

from ..air.hydrostatic import Hydrostatic
from ..air.thermodynamics import C_P, C_V, EXNER_POWER, R_D, cell_mean, find_exner
from ..kernels.arrays import multiply_rows
from ..kernels.kernel import kernel
from ..kernels.spans import layers
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..mesh.mesh import Mesh
from ..spaces.faces import Faces
from ..spaces.levels import level_means
from ..spaces.local import LocalArray
from ..spaces.slopes import cell_squeeze, upward_part
from ..transport.centred import add_convergence, convergence
from .momentum import PressureForce
from .states import Scalars

SOUND_SPEED = math.sqrt(C_P / C_V * R_D * 300)  # m/s; only a scale


class Reference:
    """A state at rest, as arrays (cells, layers or levels), which may have one row for all columns.

    `stiffness` is the change of Π for a relative change of ρθ, and `water` any total mixing ratio.
    """

    def __init__(
        self,
        mesh: Mesh,
        rho: np.ndarray,
        theta: np.ndarray,
        exner: np.ndarray,
        stiffness: np.ndarray,
        water: np.ndarray | None,
    ) -> None:
        self.mesh, self.rho, self.exner, self.stiffness = mesh, rho, exner, stiffness
        self.cell_theta = cell_mean(theta)
        self.loaded_theta = theta  # θ̄/(1 + water), on which the pressure acts
        self.lightness: np.ndarray | None = None  # 1/(1 + water), in moist air
        if water is not None:
            self.loaded_theta, self.lightness = theta / (1 + water), 1 / (1 + water)
        # What turns a change of ρ, and the sum of those of θ below and above, into the solver's unknown
        self.per_rho, self.per_theta = SOUND_SPEED / self.rho, 0.5 * SOUND_SPEED / self.cell_theta

    @staticmethod
    def of(background: Hydrostatic) -> "Reference":
        mesh = background.rho.mesh
        rho, theta = background.rho.columns[mesh.distinct], background.theta.columns[mesh.distinct]
        find_exner(rho, theta, exner := np.empty_like(rho))  # as a step does, to the bit, so that air at rest stays so
        water = np.add(*(field.columns[mesh.distinct] for field in background.water)) if background.water else None
        return Reference(mesh, rho, theta, exner, EXNER_POWER * exner, water)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Of an array of the background's, over all columns. Collective."""
        if not self.mesh.has_terrain:
            return values[0]
        return self.mesh.comm.allreduce(values[: self.mesh.columns].sum(axis=0)) / self.mesh.cells.total


@kernel
def _compression(
    per_rho: np.ndarray, per_theta: np.ndarray, rho: np.ndarray, theta: np.ndarray, out: np.ndarray
) -> None:
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            out[cell, k] = per_rho[cell, k] * rho[cell, k] + per_theta[cell, k] * (theta[cell, k] + theta[cell, k + 1])


@kernel
def _expansion(
    mesh: Connectivity,
    geometry: Geometry,
    rho_at_rest: np.ndarray,
    per_rho: np.ndarray,
    per_theta: np.ndarray,
    tau: float,
    fluxes: Faces,
    theta: np.ndarray,
    out: np.ndarray,
) -> None:
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            total = per_rho[cell, k] * (tau * convergence(mesh, geometry, rho_at_rest, fluxes, cell, k))
            if len(theta):
                total += per_theta[cell, k] * (theta[cell, k] + theta[cell, k + 1])
            out[cell, k] = -total


class Linearisation:
    """The changes over `tau` seconds, about `reference`. Construction is collective.

    `gradient` (cells, layers) stands for ∂θ̄/∂z. `drag` (cells, levels) is what a sponge adds to M in one step.
    The methods' arguments have fresh near ghosts.
    """

    def __init__(self, reference: Reference, tau: float, gradient: np.ndarray, drag: np.ndarray | None) -> None:
        self.reference, self.tau, self.drag = reference, tau, drag
        self._mesh = mesh = reference.mesh
        self.theta_gradient = level_means(mesh, gradient)  # on levels
        area = mesh.geometry.area[:1] if mesh.is_uniform else mesh.geometry.area
        self._cooling = -tau * self.theta_gradient / area[:, None]  # for each unit of what a velocity holds on a level
        self._is_stratified = bool(mesh.comm.allreduce(int(self.theta_gradient.any())))
        self._theta_change, self._loaded_change = np.zeros((2, len(mesh.cells), mesh.layers + 1))

    def resistance(self) -> np.ndarray:
        """What the sponge, and the θ that w makes, add to the diagonal of w's mass matrix; shape (cells, levels)."""
        reference, mesh = self.reference, self._mesh
        gradient = self.theta_gradient if reference.lightness is None else reference.lightness * self.theta_gradient
        inside = -(self.tau**2) * C_P * gradient[:, 1:-1] * np.diff(reference.exner)
        by_theta = np.pad(np.maximum(inside, 0), [(0, 0), (1, 1)]) / cell_squeeze(mesh)[mesh.distinct, None]
        return by_theta if self.drag is None else by_theta + self.drag

    def pressure_force(self, exner_change: np.ndarray) -> PressureForce:
        """The force of a change of Π."""
        return PressureForce(self.reference.loaded_theta, exner_change)

    def buoyancy(self, theta_change: np.ndarray) -> PressureForce:
        """The force of a change of θ at fixed Π, until the next call."""
        if (lightness := self.reference.lightness) is not None:
            theta_change = np.multiply(theta_change, lightness, out=self._loaded_change)
        return PressureForce(theta_change, self.reference.exner)

    def theta_change(self, fluxes: LocalArray) -> np.ndarray | None:
        """What `fluxes` do to θ on all local cells, until the next call; None if θ̄ is uniform."""
        if not self._is_stratified:
            return None
        multiply_rows(upward_part(fluxes), self._cooling, self._theta_change)
        return self._theta_change

    def add_changes(self, fluxes: LocalArray, out: Scalars) -> None:
        """Add what `fluxes` do to ρ and θ. That is right on near ghosts too."""
        add_convergence(self.reference.rho, fluxes, self.tau, out.rho.columns)
        if (theta_change := self.theta_change(fluxes)) is not None:
            out.theta.columns += theta_change

    def compression(self, changes: Scalars, out: np.ndarray) -> None:
        """The speed of sound times the relative change of ρθ, for those `changes`. `out` is flat, and owned."""
        factors = self.reference.per_rho, self.reference.per_theta
        _compression(*factors, changes.rho.columns, changes.theta.columns, out.reshape(self._mesh.columns, -1))

    def expansion(self, fluxes: LocalArray, theta_change: np.ndarray | None, out: np.ndarray) -> None:
        """Minus the `compression` by `fluxes`, whose `theta_change` is given."""
        mesh, reference = self._mesh, self.reference
        tables = mesh.connectivity, mesh.geometry, reference.rho, reference.per_rho, reference.per_theta
        theta = np.zeros((0, 0)) if theta_change is None else theta_change
        _expansion(*tables, self.tau, fluxes.faces, theta, out.reshape(mesh.columns, -1))
