"""Air with vapour and liquid water, after Bryan and Fritsch (2002) and Bendall et al. (2020).

ρ is the density of the dry air, and θ is θ_vd = (T/Π)(1 + r_v/ε), so the equation of state is the dry one.
Mixing ratios are in kg/kg, temperatures in K, and pressures in Pa.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..kernels.elementary import exp, log
from ..kernels.kernel import part
from ..kernels.lanes import larger, smaller
from .thermodynamics import C_P, C_V, P_0, R_D

R_V, C_PV, C_PL = 461.0, 1885.0, 4186.0  # J/(kg K)
C_VV = C_PV - R_V
L_V0, T_0 = 2.5e6, 273.15  # J/kg at that temperature
EPSILON = R_D / R_V
_TETENS_PRESSURE, _TETENS_RATE, _TETENS_OFFSET = 610.9, 17.27, 35.86  # Pa at T_0; 1; K
_COLDEST, _HOTTEST = 60.0, 500.0  # Tetens' formula is singular at 35.86 K.


@part
def latent_heat(temperature: Any) -> Any:
    return L_V0 - (C_PL - C_PV) * (temperature - T_0)


@part
def saturation_pressure(temperature: Any) -> Any:
    """Over liquid water, by Tetens' formula."""
    temperature = larger(_COLDEST, temperature)
    return _TETENS_PRESSURE * exp(_TETENS_RATE * (temperature - T_0) / (temperature - _TETENS_OFFSET))


@part
def pressure_of(exner: Any) -> Any:
    return P_0 * exner ** (C_P / R_D)


def vapour_share(temperature: Any, pressure: Any, water: Any) -> Any:
    """How much of `water` is vapour in equilibrium."""
    saturated = saturation_pressure(temperature)
    return np.minimum(water, EPSILON * saturated / np.maximum(pressure - saturated, 1e-30))


@part
def theta_e(temperature: Any, pressure: Any, vapour: Any, liquid: Any) -> Any:
    """The wet equivalent potential temperature."""
    capacity, dry_pressure = C_P + C_PL * (vapour + liquid), pressure / (1 + vapour / EPSILON)
    humidity = larger(1e-100, dry_pressure * vapour / (EPSILON * saturation_pressure(temperature)))
    entropy = vapour * (latent_heat(temperature) / temperature - R_V * log(humidity))
    return temperature * exp((entropy - R_D * log(dry_pressure / P_0)) / capacity)


def solve_temperature(excess: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The temperatures at which the rising function `excess` is zero, to round-off, by bisection."""
    temperature, step = np.full(shape, (_COLDEST + _HOTTEST) / 2), (_HOTTEST - _COLDEST) / 4
    while step > 1e-14:
        temperature, step = temperature - np.copysign(step, excess(temperature)), step / 2
    return temperature


@part
def expansion_coefficient(vapour: Any, liquid: Any) -> Any:
    """A in Dθ/Dt = -A θ ∇·v. The water's heat capacity makes it differ from zero."""
    water_capacity, gas = vapour * C_VV + liquid * C_PL, vapour * R_V
    return (gas * C_V - R_D * water_capacity) / (C_P * (C_V + water_capacity))


@part
def isobaric_heating(theta: Any, exner: Any, pressure: Any, vapour: Any, cloud: Any, rain: Any) -> Any:
    """What `condensation` adds to θ, to first order, if the air expands so as to keep its pressure.

    That expansion's own change of θ, by A, is left out.
    """
    gas, capacity = R_D + R_V * vapour, C_P + C_PV * vapour + C_PL * (cloud + rain)
    temperature = theta * exner * R_D / gas
    warming, beyond = latent_heat(temperature) / capacity, temperature - _TETENS_OFFSET
    saturated = saturation_pressure(temperature) * gas / (R_V * pressure)
    slope = _TETENS_RATE * (T_0 - _TETENS_OFFSET) / (beyond * beyond)
    amount = (vapour - saturated) / larger(1 + saturated * (slope * warming - R_V / gas), 1.0)
    amount = larger(-cloud, smaller(vapour, amount))
    return theta * amount * (warming / temperature - R_V / gas) * (1 + expansion_coefficient(vapour, cloud + rain))


@part
def condensation(theta: Any, exner: Any, vapour: Any, cloud: Any, rain: Any) -> tuple[Any, Any]:
    """The new θ, and the vapour that condenses, when air reaches saturation or loses all its cloud.

    Density and energy stay fixed. The `rain` only holds heat.
    """
    gas, capacity = R_D + R_V * vapour, C_V + C_VV * vapour + C_PL * (cloud + rain)
    before = theta * exner * R_D / gas
    release, vapour_volume = latent_heat(before) - R_V * before, gas * before / (R_V * pressure_of(exner))
    amount, temperature = 0 * theta, before
    for _ in range(3):  # Newton's method. The count is fixed, so that no result depends on the partition.
        coldness, beyond = 1 / temperature, temperature - _TETENS_OFFSET
        saturated = saturation_pressure(temperature) * vapour_volume * coldness
        slope = _TETENS_RATE * (T_0 - _TETENS_OFFSET) / (beyond * beyond) - coldness
        amount = amount + (vapour - amount - saturated) * capacity / (capacity + saturated * slope * release)
        amount = larger(-cloud, smaller(vapour, amount))
        temperature = before + amount * release / (capacity + (C_PL - C_VV) * amount)
    return theta * ((1 - R_V * amount / gas) * (temperature / before)) ** (C_V / C_P), amount
