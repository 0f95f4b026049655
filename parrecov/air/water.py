"""The water of a moist model. It lies in θ's space, where it heats the air."""

from typing import NamedTuple

import numpy as np

from ..kernels.kernel import kernel
from ..kernels.spans import layers
from ..runtime.errors import InputError
from ..runtime.ranges import ranges
from ..runtime.rounding import ROUNDING
from ..runtime.startup import MPI
from ..spaces.field import Field, volume_weights
from ..spaces.levels import on_levels
from .moist_air import C_PL, EPSILON, R_V, latent_heat, pressure_of, solve_temperature, theta_e, vapour_share
from .thermodynamics import C_V, GRAVITY, find_exner

_NEUTRAL_GRADIENT = 5e-4  # of θ_e, in K/m
_MOST_SATURATION_SLOPE = 2e-3  # of the saturation mixing ratio, in 1/K


class MoistAir(NamedTuple):
    """θ_vd in K and mixing ratios in kg/kg, as views (columns, levels)."""

    theta: np.ndarray
    vapour: np.ndarray
    cloud: np.ndarray
    rain: np.ndarray  # with no rain, one row of zeros


class WaterMeasures(NamedTuple):
    theta_e_prime: Field  # θ_e less the background's, in K
    energy: float  # in J on this rank: what the formula for dry air leaves out


@kernel
def _survey(
    air: MoistAir, exner: np.ndarray, masses: np.ndarray, heights: np.ndarray, energy: np.ndarray, out: np.ndarray
) -> None:
    """θ_e goes to `out`. What the formula for dry air leaves out is added to each level's `energy`."""
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            vapour, liquid = air.vapour[cell, k], air.cloud[cell, k] + air.rain[cell, k]
            temperature = air.theta[cell, k] * exner[cell, k] / (1 + vapour * (1 / EPSILON))
            out[cell, k] = theta_e(temperature, pressure_of(exner[cell, k]), vapour, liquid)
            specific = (vapour + liquid) * (C_PL * temperature + GRAVITY * heights[cell, k])
            specific += vapour * (latent_heat(temperature) - (R_V + C_V / EPSILON) * temperature)
            energy[k] += 0.5 * (masses[cell, k - 1] + masses[cell, k]) * specific


class Water:
    """The `vapour`, `cloud` and any `rain` in air of dry density `rho` and θ_vd `theta`, which is now at rest.

    `air` views their owned values. `anticipated_heating`, in K and of the same shape, is the latent heating that
    the dynamics has added to θ in this step, ahead of the condensation itself.
    """

    def __init__(self, rho: Field, theta: Field, vapour: Field, cloud: Field, rain: Field | None = None) -> None:
        self.vapour, self.cloud, self._theta = vapour, cloud, theta
        self.species = {"vapour": vapour, "cloud": cloud} | ({"rain": rain} if rain else {})
        self._mesh = mesh = rho.mesh
        self._rho, self._cell_exner = rho.owned_columns, np.zeros_like(rho.owned_columns)
        raining = rain.owned_columns if rain else np.zeros((1, mesh.layers + 1))
        self.air = MoistAir(theta.owned_columns, vapour.owned_columns, cloud.owned_columns, raining)
        self.anticipated_heating = np.zeros_like(theta.owned_columns)
        self._heights = mesh.raised(mesh.levels)[mesh.distinct].copy()
        self._theta_e_at_rest, _ = self._survey()

    def unheated(self) -> MoistAir:
        """The air as it is before this step's condensation, with a copy of θ that lacks the anticipated heating."""
        return self.air._replace(theta=self.air.theta - self.anticipated_heating)

    def exner(self, theta: np.ndarray | None = None) -> np.ndarray:
        """Π at θ's owned nodes, or with another `theta`. It is smoother than ρ, so it is what is interpolated."""
        find_exner(self._rho, self.air.theta if theta is None else theta, self._cell_exner)
        return on_levels(self._mesh, self._cell_exner)

    def _survey(self) -> tuple[Field, float]:
        """θ_e, and the water's energy."""
        mesh, field, energy = self._mesh, Field(self._mesh, "theta"), np.zeros(self._mesh.layers + 1)
        masses = self._rho * volume_weights(mesh, "rho")
        _survey(self.air, self.exner(), masses, self._heights, energy, field.owned_columns)
        return field, float(energy.sum())

    def measure(self) -> WaterMeasures:
        """Not collective."""
        field, energy = self._survey()
        field.owned -= self._theta_e_at_rest.owned
        return WaterMeasures(field, energy)

    def neutral_cloud_depth(self) -> float:
        """In m, of the layers that are overcast and whose mean θ_e hardly changes with height. Collective."""
        mesh, (field, _) = self._mesh, self._survey()
        heights, mean_theta_e = field.profile()
        least_cloud = self.air.cloud.min(axis=0)
        mesh.comm.Allreduce(MPI.IN_PLACE, least_cloud, MPI.MIN)
        is_overcast = np.minimum(least_cloud[:-1], least_cloud[1:]) > 0
        is_neutral = np.abs(np.diff(mean_theta_e)) < _NEUTRAL_GRADIENT * np.diff(heights)
        return float(np.diff(heights)[is_overcast & is_neutral].sum())

    def require_possible(self) -> None:
        """Refuse initial water that is negative, or far too much. Collective."""
        found = ranges(self._mesh.comm, {name: field.owned for name, field in self.species.items()})
        for name in self.species:
            if (least := found[f"{name}_min"]) < 0:
                raise InputError(
                    f"the initial {name} falls to {least:g} kg/kg, and moisture cannot be negative. If a "
                    "projection made it so, assign it with at_nodes=True."
                )
            if (most := found[f"{name}_max"]) > 0.1 * (1 + ROUNDING):
                raise InputError(f"the initial {name} reaches {most:g}. Give it in kg/kg, not g/kg.")

    def equilibrate(self) -> None:
        """Share the water between vapour and cloud as saturation demands, at fixed θ_vd and pressure."""
        exner, water = self.exner(), self.air.vapour + self.air.cloud
        virtual_temperature, pressure = self.air.theta * exner, pressure_of(exner)

        def excess(temperature: np.ndarray) -> np.ndarray:
            vapour = vapour_share(temperature, pressure, water)
            return temperature * (1 + vapour / EPSILON) - virtual_temperature

        self.air.vapour[:] = vapour_share(solve_temperature(excess, water.shape), pressure, water)
        self.air.cloud[:] = water - self.air.vapour
        for field in self.vapour, self.cloud:
            field.chance += _MOST_SATURATION_SLOPE * self._theta.chance
