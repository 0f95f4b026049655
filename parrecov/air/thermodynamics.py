"""Constants and the equation of state of dry air, with the paper's values."""

from typing import Any

import numpy as np

from ..kernels.elementary import exp, log
from ..kernels.kernel import kernel, part
from ..kernels.spans import layers

GRAVITY = 9.81  # m/s²
C_P = 1004.5  # J/(kg K)
R_D = 287.0  # J/(kg K)
C_V = C_P - R_D
P_0 = 1e5  # Pa
EXNER_POWER = R_D / C_V  # κ/(1 - κ)


def cell_mean(theta: np.ndarray) -> np.ndarray:
    """Values on levels (..., layers + 1) as means over the layers."""
    return 0.5 * (theta[..., 1:] + theta[..., :-1])


@part
def _log_exner(rho: Any, cell_theta: Any) -> Any:
    return EXNER_POWER * log(R_D / P_0 * rho * cell_theta)


@part
def exner(rho: Any, cell_theta: Any) -> Any:
    """The Exner pressure Π from density (kg/m³) and θ (K). It is NaN where ρθ is negative."""
    return exp(_log_exner(rho, cell_theta))


@kernel
def find_exner(rho: np.ndarray, theta: np.ndarray, out: np.ndarray) -> None:
    """Π in as many columns as `out` (columns, layers) has, with θ on levels."""
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            out[cell, k] = _log_exner(rho[cell, k], 0.5 * (theta[cell, k] + theta[cell, k + 1]))
        for k in layers(out.shape[-1]):  # In two short loops, more layers are under way at once.
            out[cell, k] = exp(out[cell, k])


def density(cell_exner: np.ndarray, cell_theta: np.ndarray) -> np.ndarray:
    """ρ in kg/m³ from the Exner pressure and θ (K)."""
    return P_0 / R_D * cell_exner ** (1 / EXNER_POWER) / cell_theta
