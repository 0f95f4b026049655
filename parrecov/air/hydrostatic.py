"""A background at rest, in the discrete balance of the model's own forcing."""

from typing import Any

import numpy as np

from ..mesh.mesh import Mesh
from ..runtime.errors import InputError, together
from ..runtime.functions import evaluate
from ..runtime.ranges import greatest
from ..spaces.field import Field
from ..spaces.levels import on_levels
from ..spaces.local import refresh
from .background import Air, MoistBackground
from .thermodynamics import C_P, GRAVITY, P_0, R_D, cell_mean, density

_GROUND_STEPS, _MOST_ITERATIONS = 8, 100


def _fall(air: Air) -> np.ndarray:
    """-dΠ/dz."""
    return GRAVITY * (1 + air.vapour + air.cloud) / (C_P * air.theta)


class Hydrostatic:
    """The Fields `rho` and `theta`, and if `moist` the `water` (vapour, cloud), ghosts included. Collective."""

    def __init__(self, mesh: Mesh, background: Any, moist: bool) -> None:
        self._mesh, self._background = mesh, background
        self._has_water = moist and isinstance(background, MoistBackground)
        if not (self._has_water or callable(background)):
            fix = "Leave out moist=False" if isinstance(background, MoistBackground) else "Try Isentropic(300.0)"
            raise InputError(f"the background must give θ from z, and {background!r} does not. {fix}.")
        # Columns differ only in their ground, so on level ground one will do.
        ground, self._column_of = np.unique(mesh.centre_ground[: mesh.columns, None], return_inverse=True)
        self._column_of = self._column_of.ravel()
        z, middles = (level + np.outer(ground, mesh.decay(level)) for level in (mesh.levels, mesh.heights))
        at_ground, rises = self._exner_at(ground[:, None]), np.diff(middles, prepend=ground[:, None])

        exner = np.broadcast_to(at_ground, z.shape)
        for _ in range(_MOST_ITERATIONS):
            air = self._air(z, exner)
            pressure = at_ground - np.cumsum(rises * _fall(air)[:, :-1], axis=1)
            before, exner = exner, np.maximum(on_levels(mesh, pressure), 1e-3)
            if not self._has_water or greatest(mesh.comm, np.abs(exner - before).max()) < 2e-15:
                break
        with together(mesh.comm):
            airless = z[exner <= 1e-3] if self._has_water else middles[pressure <= 0]
            if airless.size:
                raise InputError(
                    f"the background's pressure reaches zero below z = {airless.min():g} m. "
                    "Lower the lid, or stratify it."
                )
        self.rho, self.theta = (
            self._field("rho", density(pressure, cell_mean(air.theta))),
            self._field("theta", air.theta),
        )
        self.water = [self._field("theta", part) for part in air[1:]] if moist else []

    def _field(self, space: str, values: np.ndarray) -> Field:
        field = Field(self._mesh, space)
        field.owned[:] = values[self._column_of].ravel()
        refresh(field)
        return field

    def _air(self, z: np.ndarray, exner: np.ndarray) -> Air:
        if self._has_water:
            return self._background.air(z, exner)
        (theta,) = evaluate(self._mesh.comm, self._background, "z", [z], "the background")
        with together(self._mesh.comm):
            if theta.min() <= 0:
                raise InputError(f"the background θ falls to {theta.min():g}. Give it in kelvin.")
        return Air(theta, 0 * theta, 0 * theta)

    def _exner_at(self, ground: np.ndarray) -> np.ndarray:
        """Π under the air that the terrain has replaced, by Runge and Kutta's fourth-order steps up from z = 0."""
        exner = np.full_like(ground, (getattr(self._background, "surface_pressure", P_0) / P_0) ** (R_D / C_P))
        dz = ground / _GROUND_STEPS
        for step in range(_GROUND_STEPS * self._mesh.has_terrain):
            rate, total = 0 * exner, 0 * exner
            for share, weight in (0, 1), (0.5, 2), (0.5, 2), (1, 1):
                rate = _fall(self._air((step + share) * dz, exner - share * dz * rate))
                total += weight * rate
            exner = exner - dz * total / 6
        return exner
