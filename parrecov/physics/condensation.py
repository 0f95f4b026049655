"""Saturation adjustment."""

from typing import Any

import numpy as np

from ..air.moist_air import condensation
from ..air.water import MoistAir, Water
from ..kernels.kernel import kernel
from ..kernels.spans import paired_layers
from ..runtime.timers import timers
from ..spaces.field import Field
from .process import Process


@kernel
def _condense(air: MoistAir, exner: np.ndarray, dt: float, heating_rate: np.ndarray) -> None:
    for cell in range(len(exner)):
        for k in paired_layers(exner.shape[-1]):
            theta, vapour, cloud = air.theta[cell, k], air.vapour[cell, k], air.cloud[cell, k]
            new_theta, amount = condensation(theta, exner[cell, k], vapour, cloud, air.rain[cell, k])
            air.theta[cell, k] = new_theta
            air.vapour[cell, k] = vapour - amount
            air.cloud[cell, k] = cloud + amount
            heating_rate[cell, k] = (new_theta - theta) * (1 / dt)


class Condensation(Process):
    """Brings each node of `water` to saturation, or evaporates all its cloud, at fixed density and energy.

    It first takes back the heating that the dynamics has anticipated, so it must be the last process.
    It keeps the field "latent_heating": its rate of change of θ in the latest step, in K/s.
    """

    def __init__(self, water: Water) -> None:
        self._water = water
        self._has_acted = False

    def start(self, model: Any) -> None:
        self.fields = {"latent_heating": Field(model.mesh, "theta")}

    def check(self, model: Any, dt: float) -> None:
        if not self._has_acted:
            self._water.require_possible()

    def apply(self, model: Any, dt: float) -> None:
        water = self._water
        with timers("condensation"):
            water.air.theta[:] -= water.anticipated_heating
            water.anticipated_heating.fill(0.0)
            _condense(water.air, water.exner(), dt, self.fields["latent_heating"].columns)
        self._has_acted = True
