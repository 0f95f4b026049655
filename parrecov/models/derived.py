"""Variables that follow from the Euler model's state. Each is of second order at its nodes, and is collective."""

import functools
from collections.abc import Callable

import numpy as np

from ..air.columns import fall_to_lowest_layer
from ..air.hydrostatic import Hydrostatic
from ..air.moist_air import EPSILON, pressure_of, saturation_pressure
from ..air.thermodynamics import GRAVITY, cell_mean, exner
from ..air.water import Water
from ..dynamics.states import State
from ..physics.formulas import Variables
from ..spaces.curl import curl_along_layers
from ..spaces.field import Field, volume_weights
from ..spaces.levels import on_levels
from ..spaces.local import LocalArray, refresh
from ..spaces.neighbours import centre_velocity, ground_slopes, scalar_gradient, upwards, velocity_gradient
from ..spaces.slopes import find_fluxes

# The space of each, and then its long name, unit, and CF standard name if it has one
_KINDS = {
    "pressure": ("rho", "pressure", "Pa", "air_pressure"),
    "pressure_prime": ("rho", "pressure less the background's", "Pa"),
    "surface_pressure": ("ground", "pressure at the ground", "Pa", "surface_air_pressure"),
    "temperature": ("theta", "temperature", "K", "air_temperature"),
    "relative_humidity": ("theta", "relative humidity over liquid water", "1", "relative_humidity"),
    "buoyancy": ("theta", "buoyancy, from the density potential temperature over the background's", "m s-2"),
    "divergence": ("rho", "divergence of the whole velocity", "s-1"),
    "horizontal_divergence": ("rho", "divergence of the horizontal wind", "s-1", "divergence_of_wind"),
    "vorticity_x": ("rho", "vorticity along x", "s-1", "atmosphere_x_relative_vorticity"),
    "vorticity_y": ("rho", "vorticity along y", "s-1", "atmosphere_y_relative_vorticity"),
    "vorticity_z": ("rho", "vertical vorticity", "s-1", "atmosphere_upward_relative_vorticity"),
}
_ON_SPHERE = {
    "vorticity_x": ("rho", "eastward vorticity", "s-1"),
    "vorticity_y": ("rho", "northward vorticity", "s-1"),
}


def _exner(rho: Field, theta: Field) -> np.ndarray:
    return exner(rho.owned_columns, cell_mean(theta.owned_columns))


class Derived:
    """Of the `state`, any wind `v` across a slice, any `water`, and the background `at_rest`.

    Methods give the owned values.
    """

    def __init__(self, state: State, v: Field | None, water: Water | None, at_rest: Hydrostatic) -> None:
        self._state, self._water, self._at_rest, self._mesh = state, water, at_rest, state.rho.mesh
        self._v = v

    def variables(self) -> Variables:
        """Plain "vorticity" is that across a slice, or in 3D the vertical one."""
        is_slice = self._mesh.dimension == 1
        absent = ["vorticity_x", "vorticity_z"] if is_slice and not self._v else []
        if not self._water:
            absent.append("relative_humidity")
        found: dict[str, Callable[[], Field]] = {
            name: functools.partial(self._field, name) for name in _KINDS if name not in absent
        }
        return found | {"vorticity": found["vorticity_y" if is_slice else "vorticity_z"]}

    def _field(self, name: str) -> Field:
        space, *description = (_KINDS | _ON_SPHERE if self._mesh.on_sphere else _KINDS)[name]
        field = Field(self._mesh, space)
        field.owned_columns[:], field.description = getattr(self, name)(), tuple(description)
        return field

    def _exner_on_levels(self) -> np.ndarray:
        return on_levels(self._mesh, _exner(self._state.rho, self._state.theta))

    def pressure(self) -> np.ndarray:
        return pressure_of(_exner(self._state.rho, self._state.theta))

    def pressure_prime(self) -> np.ndarray:
        return self.pressure() - pressure_of(_exner(self._at_rest.rho, self._at_rest.theta))

    def loaded_theta(self) -> np.ndarray:
        water = sum(field.owned_columns for field in self._water.species.values()) if self._water else 0.0
        return self._state.theta.owned_columns / (1 + water)

    def surface_pressure(self) -> np.ndarray:
        """Below the lowest layer's middle, the air is taken to be in hydrostatic balance."""
        lowest = exner(self._state.rho.owned_columns[:, :1], cell_mean(self._state.theta.owned_columns[:, :2]))
        return pressure_of(lowest + fall_to_lowest_layer(self._mesh, self.loaded_theta()))

    def temperature(self) -> np.ndarray:
        vapour = self._water.air.vapour if self._water else 0.0
        return self._state.theta.owned_columns * self._exner_on_levels() / (1 + vapour / EPSILON)

    def relative_humidity(self) -> np.ndarray:
        assert self._water
        vapour = self._water.air.vapour
        partial_pressure = pressure_of(self._exner_on_levels()) * vapour / (EPSILON + vapour)
        return partial_pressure / saturation_pressure(self.temperature())

    def buoyancy(self) -> np.ndarray:
        ratio = self._state.theta.owned_columns / self._at_rest.theta.owned_columns
        if self._water and self._at_rest.water:
            water_at_rest = sum(field.owned_columns for field in self._at_rest.water)
            ratio *= (1 + water_at_rest) / (1 + sum(field.owned_columns for field in self._water.species.values()))
        return GRAVITY / self._mesh.widening(self._mesh.raised(self._mesh.levels)[: len(ratio)]) ** 2 * (ratio - 1)

    def _sideways_outflow(self) -> np.ndarray:
        """Over the cell's volume."""
        mesh, tables, owned = self._mesh, self._mesh.connectivity, slice(self._mesh.columns)
        refresh(self._state.velocity)
        by_side = tables.outward[owned, :, None] * self._state.velocity.faces.sides[tables.facets[owned]]
        return by_side.sum(axis=1) / volume_weights(mesh, "rho")

    def divergence(self) -> np.ndarray:
        """The net outflow of each cell, as the model's own continuity equation has it."""
        sideways, fluxes = self._sideways_outflow(), LocalArray(self._mesh, "velocity")
        find_fluxes(self._state.velocity, fluxes)
        return sideways + np.diff(fluxes.owned_columns) / volume_weights(self._mesh, "rho")

    def horizontal_divergence(self) -> np.ndarray:
        """The wind also passes through a cell's bottom and top, where those slope."""
        mesh, result = self._mesh, self._sideways_outflow()
        if mesh.has_terrain:
            for slope, u in zip(ground_slopes(mesh), centre_velocity(self._state.velocity), strict=False):
                rise = upwards(mesh, u[: mesh.columns] * mesh.decay(mesh.heights))
                result -= slope * rise / mesh.widening(mesh.heights)
        return result

    def _curl(self, first: str, second: str) -> np.ndarray:
        """∂b/∂α - ∂a/∂β, for the components a and b along the `first` axis α and the `second` β.

        On the sphere, x is eastwards and y northwards.
        """
        i, j = map(("xz" if self._mesh.dimension == 1 else "xyz").index, (first, second))
        gradient = velocity_gradient(self._state.velocity)
        return gradient[j][i] - gradient[i][j]

    def vorticity_x(self) -> np.ndarray:
        return -scalar_gradient(self._v)[1] if self._v else self._curl("y", "z")

    def vorticity_y(self) -> np.ndarray:
        return self._curl("z", "x")

    def vorticity_z(self) -> np.ndarray:
        if self._v:
            return scalar_gradient(self._v)[0]
        is_level_shell = self._mesh.on_sphere and not self._mesh.has_terrain
        return curl_along_layers(self._state.velocity) if is_level_shell else self._curl("x", "y")
