"""Warm rain after Kessler (1969), in the form of Klemp and Wilhelmson (1978). Rates are in 1/s."""

from typing import Any

import numpy as np

from ..air.moist_air import EPSILON, condensation, pressure_of, saturation_pressure
from ..air.water import MoistAir
from ..kernels.elementary import exp
from ..kernels.kernel import kernel, part
from ..kernels.lanes import larger, smaller, where_positive
from ..kernels.spans import layers
from ..runtime.timers import timers
from ..spaces.field import Field
from ..spaces.levels import shifted
from ..spaces.slopes import cell_squeeze
from .process import Process

_CONVERSION_RATE, _CONVERSION_THRESHOLD = 1e-3, 1e-3  # 1/s, and kg/kg of cloud
_TRACE = 1e-20  # kg/kg of rain. A column with no more than this is passed over.
_MOST_COURANT = 0.8  # of the fall, in a part of a step


@part
def fall_speed(rho: Any, rain: Any) -> Any:
    """In m/s."""
    return 14.34 * larger(1e-100, rho * rain) ** 0.1346 * (1.15 / rho) ** 0.5


@part
def _evaporation_rate(rho: Any, pressure: Any, saturated: Any, vapour: Any, rain: Any) -> Any:
    content = larger(1e-100, rho * rain)
    ventilated = (1.6 + 30.3922 * content**0.2046) * content**0.525
    return ventilated * larger(0.0, 1 - vapour / saturated) / (rho * (2.03e4 + 9.584e6 / (saturated * pressure)))


@kernel
def _convert(air: MoistAir, rho: np.ndarray, exner: np.ndarray, columns: np.ndarray, dt: float) -> None:
    """Cloud turns to rain, rain collects cloud, and rain evaporates."""
    for cell in columns:
        for k in layers(exner.shape[-1]):
            theta, vapour, cloud, rain = air.theta[cell, k], air.vapour[cell, k], air.cloud[cell, k], air.rain[cell, k]
            # Both losses of cloud are exponential, so that no step takes more than there is.
            converted = larger(0.0, cloud - _CONVERSION_THRESHOLD) * (1 - exp(0 * cloud - dt * _CONVERSION_RATE))
            left = (cloud - converted) * exp(-2.2 * dt * larger(1e-100, rain) ** 0.875)

            pressure = pressure_of(exner[cell, k])
            partial = saturation_pressure(theta * exner[cell, k] / (1 + vapour * (1 / EPSILON)))
            saturated = EPSILON * partial / larger(pressure - partial, partial)
            most = smaller(rain, dt * _evaporation_rate(rho[cell, k], pressure, saturated, vapour, rain))
            # That much evaporates as cloud would, which stops at saturation.
            cooled, condensed = condensation(theta, exner[cell, k], vapour, most, cloud + (rain - most))
            air.theta[cell, k] = where_positive(-condensed, cooled, theta)
            air.vapour[cell, k] = vapour - smaller(0.0, condensed)
            air.cloud[cell, k] = left
            air.rain[cell, k] = (rain + smaller(0.0, condensed)) + (cloud - left)


@kernel
def _fall(
    rho: np.ndarray,
    depths: np.ndarray,
    floors: np.ndarray,
    squeeze: np.ndarray,
    columns: np.ndarray,
    dt: float,
    rates: np.ndarray,
    rain: np.ndarray,
    fallen: np.ndarray,
) -> None:
    """Each column takes as many parts of the step as it needs. Its nodes stand for `depths` times its `squeeze`.

    `floors` has the area under each, over the ground's.
    What leaves a node is upwind with van Leer's limited slope. `fallen` gets what leaves the lowest, in kg/m².
    """
    top = len(depths) - 1
    for cell in columns:
        left = dt
        while left > 0:
            for k in layers(top + 1):
                rates[k] = fall_speed(rho[cell, k], rain[cell, k]) * floors[k] / (depths[k] * squeeze[cell])
            fastest = 0.0
            for level in range(top + 1):
                fastest = max(fastest, rates[level])
            duration = left / max(np.ceil(left * fastest / _MOST_COURANT), 1.0)
            left -= duration
            arriving, above = 0.0, 0.0  # kg/m², and the content in kg/m³ of the node above
            for level in range(top, -1, -1):
                content, courant = rho[cell, level] * rain[cell, level], duration * rates[level]
                rise, drop = above - content, content - rho[cell, max(level - 1, 0)] * rain[cell, max(level - 1, 0)]
                half_slope = rise * (drop / (rise + drop)) if rise * drop > 0 and level < top else 0.0
                depth = depths[level] * squeeze[cell]
                leaving = courant * depth * (content - (1 - courant) * half_slope)
                rain[cell, level] += (arriving - leaving) / (rho[cell, level] * depth)
                arriving, above = leaving, content
            fallen[cell] += arriving


class WarmRain(Process):
    """Kessler's warm rain. The model then has the tracer "rain", whose weight and heat capacity count.

    It keeps the field "rainfall" on the ground, in kg/m², and the total "rain_fallen", in kg.
    """

    def start(self, model: Any) -> None:
        rainfall = Field(model.mesh, "ground")
        rainfall.name = "rainfall"
        rainfall.description = "rain that has fallen", "kg m-2", "rainfall_amount"
        model.tracers["rain"].description = "mixing ratio of rain", "kg kg-1"
        self.fields, self.totals = {"rainfall": rainfall}, {"rain_fallen": 0.0}

    def check(self, model: Any, dt: float) -> None:
        self.totals["rain_fallen"] = self.fields["rainfall"].integral()  # which a snapshot may have brought

    def apply(self, model: Any, dt: float) -> None:
        mesh, water, rainfall = model.mesh, model.water, self.fields["rainfall"]
        with timers("rain"):
            air, depths = water.unheated(), shifted(mesh.geometry.thickness)
            rho = shifted(model.rho.owned_columns * mesh.geometry.thickness) / depths
            is_wet = (air.rain > _TRACE) | (air.cloud > _CONVERSION_THRESHOLD)
            columns = np.flatnonzero(is_wet.any(axis=1))
            before = air.theta[columns]
            _convert(air, rho, water.exner(air.theta), columns, dt)
            water.air.theta[columns] += air.theta[columns] - before
            floors, rates = mesh.widening(np.pad(mesh.heights, (1, 0))) ** 2, np.zeros(len(depths))
            _fall(rho, depths, floors, cell_squeeze(mesh), columns, dt, rates, air.rain, rainfall.owned)
        self.totals["rain_fallen"] = rainfall.integral()
