"""Backgrounds: the air at each height, before it is put in balance."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from ..runtime.errors import InputError, require_not_negative, require_positive
from ..runtime.rounding import ROUNDING, apart, unwrapped
from . import moist_air
from .thermodynamics import C_P, GRAVITY


class Air(NamedTuple):
    """θ_vd in K, and mixing ratios in kg/kg."""

    theta: np.ndarray
    vapour: np.ndarray
    cloud: np.ndarray


@runtime_checkable
class MoistBackground(Protocol):
    """A dry background is only a function of z. A moist one depends on the pressure too."""

    @property
    def surface_pressure(self) -> float:
        """At z = 0, in Pa."""

    def air(self, z: np.ndarray, exner: np.ndarray) -> Air: ...


def air_in_equilibrium(temperature: np.ndarray, exner: np.ndarray, water: np.ndarray | float) -> Air:
    vapour = moist_air.vapour_share(temperature, moist_air.pressure_of(exner), water)
    return Air(temperature / exner * (1 + vapour / moist_air.EPSILON), vapour, water - vapour)


def _unwrap_settings(background: Any) -> None:
    """Plain numbers stay as they were given, since checkpoints know a background by its repr."""
    for name, value in vars(background).items():
        object.__setattr__(background, name, unwrapped(value))


@dataclass(frozen=True)
class Isentropic:
    """A background with the same `theta`, in K, at every height."""

    theta: float = 300.0

    def __post_init__(self) -> None:
        _unwrap_settings(self)
        require_positive("theta", self.theta)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return np.full_like(z, self.theta, dtype=float)


@dataclass(frozen=True)
class Stratified:
    """A background with `theta` (K) at z = 0, and a constant `buoyancy_frequency` N (1/s)."""

    theta: float = 300.0
    buoyancy_frequency: float = 0.01

    def __post_init__(self) -> None:
        _unwrap_settings(self)
        require_positive("theta", self.theta)
        require_positive("buoyancy_frequency", self.buoyancy_frequency)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.theta * np.exp(self.buoyancy_frequency**2 * np.asarray(z, float) / GRAVITY)


@dataclass(frozen=True)
class Saturated:
    """A moist, neutral background: the same `theta_e` (K) and `total_water` (kg/kg) at every height."""

    theta_e: float = 320.0
    total_water: float = 0.02
    surface_pressure = 1e5

    def __post_init__(self) -> None:
        _unwrap_settings(self)
        if not 150 <= (theta_e := require_positive("theta_e", self.theta_e)) <= 450:
            shown, _ = apart(theta_e, min(max(theta_e, 150), 450))
            raise InputError(f"theta_e must be from 150 to 450, not {shown}. Give it in kelvin.")
        if (water := require_not_negative("total_water", self.total_water)) > 0.1 * (1 + ROUNDING):
            shown, _ = apart(water, 0.1)
            raise InputError(f"total_water must be at most 0.1, not {shown}. Give it in kg/kg.")

    def air(self, z: np.ndarray, exner: np.ndarray) -> Air:
        pressure, water = moist_air.pressure_of(exner), self.total_water

        def excess(temperature: np.ndarray) -> np.ndarray:
            vapour = moist_air.vapour_share(temperature, pressure, water)
            return moist_air.theta_e(temperature, pressure, vapour, water - vapour) - self.theta_e

        return air_in_equilibrium(moist_air.solve_temperature(excess, exner.shape), exner, water)


@dataclass(frozen=True)
class WeismanKlemp:
    """The air of Weisman and Klemp (1982), in which storms grow. Its vapour is at most `most_vapour`, in kg/kg."""

    most_vapour: float = 0.014
    surface_pressure = 1e5

    def __post_init__(self) -> None:
        object.__setattr__(self, "most_vapour", require_not_negative("most_vapour", self.most_vapour))
        if self.most_vapour > 0.1:
            raise InputError(f"most_vapour must be at most 0.1, not {self.most_vapour:g}. Give it in kg/kg.")

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """θ in K. The tropopause is at 12 km, and the stratosphere is isothermal."""
        aloft = 343 * np.exp(GRAVITY * (z - 12e3) / (C_P * 213))
        return np.where(z < 12e3, 300 + 43 * (np.maximum(z, 0) / 12e3) ** 1.25, aloft)

    def air(self, z: np.ndarray, exner: np.ndarray) -> Air:
        humidity, temperature = 1 - 0.75 * np.clip(z / 12e3, 0, 1) ** 1.25, self(z) * exner
        saturated = moist_air.vapour_share(temperature, moist_air.pressure_of(exner), 1.0)
        return air_in_equilibrium(temperature, exner, np.minimum(humidity * saturated, self.most_vapour))
