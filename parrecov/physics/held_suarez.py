"""The idealised climate of Held and Suarez, Bull. Amer. Meteor. Soc. 75 (1994)."""

from typing import Any

import numpy as np

from ..air.columns import fall_to_lowest_layer
from ..air.thermodynamics import C_P, R_D, find_exner
from ..runtime.errors import InputError
from ..spaces.levels import on_levels
from ..spaces.local import LocalArray, refresh
from ..spaces.sampling import node_positions
from .process import Process

_DAY = 86400.0  # s
_FRICTION, _COOLING_ALOFT, _COOLING_AT_GROUND = 1 / _DAY, 1 / (40 * _DAY), 1 / (4 * _DAY)
_TOP = 0.7  # σ at the top of the boundary layer


class HeldSuarez(Process):
    """θ relaxes towards a radiative equilibrium that depends on latitude, and the wind near the ground decays.

    It is for dry air in a shell. Each is an exact decay over the step.
    """

    def start(self, model: Any) -> None:
        if not model.mesh.on_sphere or model.water:
            raise InputError("HeldSuarez is for dry air on the sphere. Use shell_mesh, and a dry background.")
        _, latitude, _ = node_positions(model.mesh, "ground")
        self._cos_squared = np.cos(latitude[:, 0]) ** 2
        self._lowness = LocalArray(model.mesh, "rho")

    def apply(self, model: Any, dt: float) -> None:
        mesh, theta, cos_squared = model.mesh, model.theta.owned_columns, self._cos_squared
        find_exner(model.rho.columns, theta, exner := np.empty_like(model.rho.owned_columns))
        log_at_ground = C_P / R_D * np.log(exner[:, :1] + fall_to_lowest_layer(mesh, theta))

        def lowness(log_pressure: np.ndarray) -> np.ndarray:
            """From 1 at the ground to 0 at the top of the boundary layer."""
            return np.maximum(np.exp(log_pressure - log_at_ground) - _TOP, 0) / (1 - _TOP)

        in_layers = C_P / R_D * np.log(exner)  # ln(p/p₀)
        log_pressure = on_levels(mesh, in_layers)
        in_troposphere = 315 - 60 * (1 - cos_squared) - 10 * log_pressure * cos_squared
        equilibrium = np.maximum(200 * np.exp(-R_D / C_P * log_pressure), in_troposphere)
        rate = _COOLING_ALOFT + (_COOLING_AT_GROUND - _COOLING_ALOFT) * cos_squared**2 * lowness(log_pressure)
        theta += np.expm1(-dt * rate) * (theta - equilibrium)

        self._lowness.owned_columns[:] = lowness(in_layers)
        refresh(self._lowness, near=True)
        behind, ahead = self._lowness.columns[mesh.connectivity.facet_cells[mesh.facets.owned].T]
        model.velocity.faces.sides[mesh.facets.owned] *= np.exp(-dt * _FRICTION / 2 * (behind + ahead))
        model.velocity.note_change()
