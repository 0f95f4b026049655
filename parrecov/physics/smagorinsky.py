"""Smagorinsky's closure, with Lilly's allowance for stability."""

import itertools
from typing import Any

import numpy as np

from ..air.moist_air import EPSILON, R_V, latent_heat, saturation_pressure
from ..air.thermodynamics import C_P, GRAVITY, R_D, cell_mean, exner
from ..air.water import MoistAir
from ..kernels.kernel import kernel, part
from ..kernels.lanes import where_positive
from ..kernels.spans import layers
from ..runtime.errors import require_not_negative, require_positive
from ..runtime.timers import timers
from ..spaces.field import Field, volume_weights
from ..spaces.neighbours import scalar_gradient, velocity_gradient
from ..spaces.slopes import cell_squeeze
from .diffusion import diffuse
from .process import Process

_CLOUDY = 1e-6  # kg/kg


@part
def _mean_and_rise(q: np.ndarray, cell: int, k: Any) -> tuple[Any, Any]:
    return 0.5 * (q[cell, k + 1] + q[cell, k]), q[cell, k + 1] - q[cell, k]


@kernel
def _moist_stability(air: MoistAir, rho: np.ndarray, out: np.ndarray) -> None:
    """N² Δz/g in each layer. In cloud it is that of saturated air (Durran and Klemp, 1982, equation 36).

    As in CM1, a layer is cloudy if its mean water is more than saturates its mean air.
    """
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            theta, theta_rise = _mean_and_rise(air.theta, cell, k)
            vapour, vapour_rise = _mean_and_rise(air.vapour, cell, k)
            cloud, cloud_rise = _mean_and_rise(air.cloud, cell, k)
            rain, rain_rise = _mean_and_rise(air.rain, cell, k)
            water_rise = vapour_rise + cloud_rise + rain_rise
            clear = theta_rise / theta - water_rise / (1 + vapour + cloud + rain)

            temperature = theta * exner(rho[cell, k], theta) / (1 + vapour * (1 / EPSILON))
            saturated = saturation_pressure(temperature) / (R_V * rho[cell, k] * temperature)
            heat = latent_heat(temperature) / (C_P * temperature)
            moistness = heat * vapour * (C_P / R_D)
            entropy_rise = theta_rise / theta - vapour_rise / (EPSILON + vapour) + heat * vapour_rise
            cloudy = (1 + moistness) / (1 + EPSILON * heat * moistness) * entropy_rise - water_rise
            out[cell, k] = where_positive(vapour + cloud - saturated - _CLOUDY, cloudy, clear)


def frequency_squares(model: Any) -> np.ndarray:
    """N² in the owned cells, in 1/s²."""
    mesh, theta = model.mesh, model.theta.owned_columns
    if model.water:
        _moist_stability(
            model.water.unheated(), model.rho.owned_columns, rises := np.empty_like(model.rho.owned_columns)
        )
    else:
        rises = np.diff(theta) / cell_mean(theta)
    weakening = 1 / mesh.widening(mesh.heights) ** 2  # of gravity
    return rises * np.outer(GRAVITY / cell_squeeze(mesh)[: mesh.columns], weakening / mesh.depths)


class Smagorinsky(Process):
    """Diffusion with the viscosity K = (cΔ)² √max(S² - N²/Pr, 0), and the diffusivity K/Pr.

    c is the `constant` and Pr the `prandtl` number. Δ is the cube root of a cell's volume, or in a slice the root of
    its area. It keeps the field "eddy_viscosity", which is K in the latest step.
    """

    def __init__(self, constant: float = 0.18, prandtl: float = 1 / 3) -> None:
        self.constant = require_not_negative("Smagorinsky's constant", constant)
        self.prandtl = require_positive("prandtl", prandtl)

    def start(self, model: Any) -> None:
        viscosity = Field(model.mesh, "rho")
        viscosity.description = "eddy viscosity", "m2 s-1", "atmosphere_momentum_diffusivity"
        self.fields = {"eddy_viscosity": viscosity}
        self._length_squares = self.constant**2 * volume_weights(model.mesh, "rho") ** (2 / (model.mesh.dimension + 1))

    def apply(self, model: Any, dt: float) -> None:
        with timers("diffusion"):
            G, excess = velocity_gradient(model.velocity), frequency_squares(model) / -self.prandtl
            for i, j in itertools.combinations_with_replacement(range(len(G)), 2):  # S² is 2 SᵢⱼSᵢⱼ.
                excess += 2 * G[i][i] ** 2 if i == j else (G[i][j] + G[j][i]) ** 2
            if model.v:
                excess += sum(shear**2 for shear in scalar_gradient(model.v))
            viscosity = self.fields["eddy_viscosity"].owned_columns
            viscosity[:] = self._length_squares * np.sqrt(np.fmax(excess, 0))
            diffuse(model, viscosity, viscosity / self.prandtl, dt)
