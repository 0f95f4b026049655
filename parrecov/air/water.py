"""What vapour and cloud add to the model. They lie in θ's space, where they heat it."""

from typing import NamedTuple

import numpy as np

from ..kernels.kernel import kernel
from ..kernels.lanes import layers
from ..mesh.connectivity import Connectivity
from ..runtime.errors import InputError
from ..runtime.ranges import ranges
from ..spaces.faces import Faces
from ..spaces.field import Field, volume_weights
from ..spaces.levels import on_levels
from ..spaces.local import LocalArray, refresh
from ..transport.tracers import Tracers
from .moist_air import (
    C_PL,
    EPSILON,
    R_V,
    condensation,
    expansion_coefficient,
    isobaric_heating,
    latent_heat,
    pressure_of,
    solve_temperature,
    theta_e,
    vapour_share,
)
from .thermodynamics import C_V, GRAVITY, find_exner


class _Air(NamedTuple):
    """At θ's owned nodes; (columns, levels)."""

    theta: np.ndarray
    vapour: np.ndarray
    cloud: np.ndarray
    heating: np.ndarray


@kernel
def _add_expansion(mesh: Connectivity, air: _Air, volumes: np.ndarray, wind: Faces, dt: float, out: np.ndarray) -> None:
    for cell in range(len(volumes)):
        for k in layers(out.shape[-1]):
            outflow = wind.levels[cell, k + 1] - wind.levels[cell, k - 1]  # of the layers below and above
            for side in range(2 * len(mesh.axes)):
                facet = mesh.facets[cell, side]
                outflow += mesh.outward[cell, side] * (wind.sides[facet, k - 1] + wind.sides[facet, k])
            coefficient = expansion_coefficient(air.vapour[cell, k], air.cloud[cell, k])
            out[cell, k] -= dt * coefficient * air.theta[cell, k] * 0.5 * outflow / volumes[cell, k]


@kernel
def _anticipate(air: _Air, exner: np.ndarray, pressure: np.ndarray, water: np.ndarray) -> None:
    for cell in range(len(exner)):
        for k in layers(exner.shape[-1]):
            theta, vapour, cloud = air.theta[cell, k], air.vapour[cell, k], air.cloud[cell, k]
            air.heating[cell, k] = heating = isobaric_heating(theta, exner[cell, k], pressure[cell, k], vapour, cloud)
            air.theta[cell, k], water[cell, k] = theta + heating, vapour + cloud


@kernel
def _find_pressure(exner: np.ndarray, out: np.ndarray) -> None:
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            out[cell, k] = pressure_of(exner[cell, k])


@kernel
def _condense(air: _Air, pressure: np.ndarray, dt: float) -> None:
    for cell in range(len(pressure)):
        for k in layers(pressure.shape[-1]):
            before, vapour, cloud = air.theta[cell, k], air.vapour[cell, k], air.cloud[cell, k]
            after, amount = condensation(before, pressure[cell, k], vapour, cloud)
            air.theta[cell, k], air.heating[cell, k] = after, (after - before) * (1 / dt)
            air.vapour[cell, k], air.cloud[cell, k] = vapour - amount, cloud + amount


@kernel
def _survey(
    air: _Air, pressure: np.ndarray, masses: np.ndarray, heights: np.ndarray, energy: np.ndarray, out: np.ndarray
) -> None:
    """θ_e goes to `out`. What the formula for dry air leaves out is added to each level's `energy`."""
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            vapour, cloud = air.vapour[cell, k], air.cloud[cell, k]
            temperature = air.theta[cell, k] * pressure[cell, k] / (1 + vapour * (1 / EPSILON))
            out[cell, k] = theta_e(temperature, pressure_of(pressure[cell, k]), vapour, cloud)
            specific = (vapour + cloud) * (C_PL * temperature + GRAVITY * heights[cell, k])
            specific += vapour * (latent_heat(temperature) - (R_V + C_V / EPSILON) * temperature)
            energy[k] += 0.5 * (masses[cell, k - 1] + masses[cell, k]) * specific


class Moisture:
    """The water in air of dry density `rho` and θ_vd `theta`. It acts on owned values, and is made at rest.

    Vapour and cloud are the first of the `tracers`. A step is `begin`, `anticipate` after each transport,
    and `condense`.
    """

    def __init__(self, rho: Field, theta: Field, tracers: Tracers) -> None:
        self._tracers, self._mesh = tracers, rho.mesh
        self.vapour, self.cloud = vapour, cloud = tracers.fields["vapour"], tracers.fields["cloud"]
        self.heating = Field(rho.mesh, "theta")  # of θ by condensation in the latest step, in K/s
        self._water = LocalArray(rho.mesh, "theta")  # the latest estimate of the total
        self._loaded_theta = np.zeros_like(theta.columns)
        self._anticipated, self._start_pressure = np.zeros((2, rho.mesh.columns, rho.mesh.layers + 1))
        self._rho, *air = (field.owned_columns for field in (rho, theta, vapour, cloud, self.heating))
        self._air, self._in_layers = _Air(*air), np.zeros_like(self._rho)
        self._heights = rho.mesh.raised(rho.mesh.levels)[rho.mesh.distinct].copy()
        self._theta_e_at_rest: np.ndarray | float = 0.0
        self._theta_e_at_rest = self.measure()[0].owned

    def _exner(self) -> np.ndarray:
        """Π is smoother than ρ, so Π is what is interpolated to θ's nodes."""
        find_exner(self._rho, self._air.theta, self._in_layers)
        return on_levels(self._mesh, self._in_layers)

    def measure(self) -> tuple[Field, float]:
        """θ_e less the background's, in K, and the energy in J on this rank that the formula for dry air leaves out."""
        mesh, field, energy = self._mesh, Field(self._mesh, "theta"), np.zeros(self._mesh.layers + 1)
        masses = self._rho * volume_weights(mesh, "rho")
        _survey(self._air, self._exner(), masses, self._heights, energy, field.owned_columns)
        field.owned -= self._theta_e_at_rest
        return field, float(energy.sum())

    def require_possible(self) -> None:
        """Collective."""
        for name, value in ranges(self._mesh.comm, {"vapour": self._air.vapour, "cloud": self._air.cloud}).items():
            if value < 0:
                raise InputError(
                    f"the initial {name[:-4]} falls to {value:g} kg/kg, and moisture cannot be negative. If a "
                    "projection made it so, assign it with at_nodes=True."
                )
            if value > 0.1:
                raise InputError(f"the initial {name[:-4]} reaches {value:g}. Give it in kg/kg, not g/kg.")

    def begin(self) -> None:
        """Note the water and the pressure at the start of a step. Collective."""
        np.add(self.vapour.owned, self.cloud.owned, out=self._water.owned)
        refresh(self._water, near=True)
        self._start_exner = self._exner()
        _find_pressure(self._start_exner, self._start_pressure)

    def loaded(self, theta: LocalArray) -> np.ndarray:
        """θ/(1 + r_v + r_c), with the latest estimate of the water, on near cells and until the next call."""
        np.add(self._water.columns, 1, out=self._loaded_theta)
        return np.divide(theta.columns, self._loaded_theta, out=self._loaded_theta)

    def add_expansion(self, wind: LocalArray, dt: float, theta: LocalArray, out: LocalArray) -> None:
        """Add to `out` the change of `theta` by -Aθ ∇·wind."""
        air, volumes = self._air._replace(theta=theta.columns), volume_weights(self._mesh, "theta")
        _add_expansion(self._mesh.connectivity, air, volumes, wind.faces, dt, out.columns)

    def anticipate(self, rho: LocalArray, theta: LocalArray) -> None:
        """Move the water as the transported `rho` was, and heat the transported `theta` as it will. Collective.

        Without that, rising cloud would feel the dry stratification for half of each step. The pressure is that
        of the step's start: sound would grow if the heating followed the iteration's.
        """
        vapour, cloud = self._tracers.preview("theta", 2, rho)
        air = _Air(theta.columns, vapour, cloud, self._anticipated)
        _anticipate(air, self._start_exner, self._start_pressure, self._water.columns)
        refresh(self._water, near=True)

    def condense(self, dt: float) -> None:
        """End a step of `dt` seconds: put the true latent heating in place of the anticipated one."""
        self._air.theta[:] -= self._anticipated
        _condense(self._air, self._exner(), dt)

    def equilibrate(self) -> None:
        """Share the water between vapour and cloud as saturation demands, at fixed θ_vd and pressure."""
        pressure, water = self._exner(), self._air.vapour + self._air.cloud
        virtual_temperature, pressure = self._air.theta * pressure, pressure_of(pressure)

        def excess(temperature: np.ndarray) -> np.ndarray:
            vapour = vapour_share(temperature, pressure, water)
            return temperature * (1 + vapour / EPSILON) - virtual_temperature

        self._air.vapour[:] = vapour_share(solve_temperature(excess, water.shape), pressure, water)
        self._air.cloud[:] = water - self._air.vapour
