"""A background at rest, in the discrete balance of the model's own forcing."""

from typing import Any

import numpy as np

from ..mesh.geometry import gauss_rule
from ..mesh.mesh import Mesh
from ..runtime.errors import InputError, together
from ..runtime.functions import evaluate
from ..runtime.ranges import greatest
from ..spaces.field import Field
from ..spaces.levels import between_layers
from ..spaces.local import refresh
from .background import Air, MoistBackground
from .moist_air import pressure_of
from .thermodynamics import C_P, GRAVITY, P_0, R_D, cell_mean, density

_GROUND_STEPS, _MOST_ITERATIONS = 8, 100
_LEAST_EXNER = 1e-3  # Moist air's formulas need some pressure.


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
        ground, column_of = np.unique(mesh.centre_ground[: mesh.columns], return_inverse=True)
        self._column_of = column_of.ravel()
        air, cell_exner = self.balance(ground[:, None], mesh.levels)
        self.rho = self._field("rho", density(cell_exner, cell_mean(air.theta)))
        self.theta = self._field("theta", air.theta)
        self.water = (self._field("theta", air.vapour), self._field("theta", air.cloud)) if moist else None

    def balance(self, ground: np.ndarray, levels: np.ndarray) -> tuple[Air, np.ndarray]:
        """The air on `levels`, which may be another mesh's, over each `ground` (columns, 1); and Π in the layers.

        Moist air depends on Π, so the two are found in turn until they agree.
        """
        mesh, thickness = self._mesh, np.diff(levels)
        share_below = thickness[1:] / (thickness[1:] + thickness[:-1])
        z, middles = (heights + ground * mesh.decay(heights) for heights in (levels, cell_mean(levels)))
        at_ground, rises = self._exner_at(ground), np.diff(mesh.geopotential_height(np.hstack([ground, middles])))
        exner = np.broadcast_to(at_ground, z.shape)
        for _ in range(_MOST_ITERATIONS):
            air = self._air(z, exner)
            cell_exner = at_ground - np.cumsum(rises * _fall(air)[:, :-1], axis=1)
            before, exner = exner, np.maximum(between_layers(share_below, cell_exner), _LEAST_EXNER)
            if not self._has_water or greatest(mesh.comm, np.abs(exner - before).max()) < 2e-15:
                break
        with together(mesh.comm):
            airless = z[exner <= _LEAST_EXNER] if self._has_water else middles[cell_exner <= 0]
            if airless.size:
                raise InputError(
                    f"the background's pressure reaches zero below z = {airless.min():g} m. "
                    "Lower the lid, or stratify it."
                )
        return air, cell_exner

    def surface_pressure(self) -> Field:
        """In Pa, on the ground and not at z = 0."""
        mesh, pressure = self._mesh, Field(self._mesh, "ground")
        pressure.owned_columns[:] = pressure_of(self._exner_at(mesh.centre_ground[: mesh.columns, None]))
        return pressure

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
        if not greatest(self._mesh.comm, np.abs(ground).max()):
            return exner
        dz = ground / _GROUND_STEPS
        for step in range(_GROUND_STEPS):
            rate, total = 0 * exner, 0 * exner
            for share, weight in (0, 1), (0.5, 2), (0.5, 2), (1, 1):
                z = (step + share) * dz
                rate = _fall(self._air(z, exner - share * dz * rate)) / self._mesh.widening(z) ** 2
                total += weight * rate
            exner = exner - dz * total / 6
        return exner


def warm_at_fixed_pressure(rho: Field, theta: Field, change: Field) -> None:
    """Add `change` to `theta`, and change `rho` so that each cell keeps its ρθ. Collective."""
    before = theta.owned_columns
    after = before + change.owned_columns
    if rho.mesh.comm.allreduce(int(after.min() <= 0)):
        raise InputError("the perturbation takes θ to 0 K or below. Give the departure from the background.")
    excess = np.zeros_like(rho.owned_columns)  # the cell mean of θ before over θ after, less 1
    for (zeta,), weight in zip(*gauss_rule(3), strict=True):
        old, new = (nodes[:, :-1] + zeta * np.diff(nodes) for nodes in (before, after))
        excess += weight * (old / new - 1)
    rho.owned_columns *= 1 + excess
    before[:] = after
    if change.chance:
        theta.chance += change.chance
        rho.chance += change.chance * rho.max() / theta.min()
