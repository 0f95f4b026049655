"""Putting a model's columns in its own discrete vertical balance. All is collective."""

from typing import Any

import numpy as np

from ..air.columns import balanced_exner, balanced_theta
from ..air.thermodynamics import C_P, P_0, R_D, cell_mean, density
from ..runtime.errors import InputError
from ..runtime.ranges import greatest
from ..spaces.field import Field


def _exner_of(pressure: Field, what: str) -> np.ndarray:
    if not (least := pressure.min()) > 0:
        raise InputError(f"{what} falls to {least:g} Pa. It must be positive.")
    return (pressure.owned_columns / P_0) ** (R_D / C_P)


def _set_density(rho: Field, theta: Field, exner: np.ndarray) -> None:
    rho.owned_columns[:] = density(exner, cell_mean(theta.owned_columns))
    rho.chance = theta.chance * rho.max() / theta.min()


def balance_from_ground(rho: Field, theta: Field, loaded_theta: np.ndarray, lift: np.ndarray, pressure: Any) -> None:
    """Set ρ, for a user's `pressure` at the ground."""
    at_ground = _exner_of(Field(rho.mesh, "ground", pressure), "the surface pressure")
    exner = balanced_exner(rho.mesh, at_ground, loaded_theta, lift)
    if greatest(rho.mesh.comm, -exner.min()) >= 0:
        raise InputError(
            "with this θ, the pressure reaches zero below the lid. Check that the surface pressure is in Pa, "
            "lower the lid, or stratify the air."
        )
    _set_density(rho, theta, exner)


def balance_to_pressure(rho: Field, theta: Field, loaded_theta: np.ndarray, lift: np.ndarray, pressure: Any) -> None:
    """Set ρ, and θ on the inner levels, for a user's `pressure` in every cell."""
    exner = _exner_of(Field(rho.mesh, "rho", pressure, at_nodes=True), "the pressure")
    if greatest(rho.mesh.comm, np.diff(exner).max(initial=-1)) >= 0:
        raise InputError("the pressure must fall from each layer to the next, and somewhere it does not.")
    theta.owned_columns[:, 1:-1] *= balanced_theta(rho.mesh, exner, lift) / loaded_theta[:, 1:-1]
    _set_density(rho, theta, exner)
