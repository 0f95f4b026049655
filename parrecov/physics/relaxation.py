"""The part of a sponge that draws the wind and θ back to the background."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..spaces.faces import by_facet, owned_faces
from ..spaces.field import Field
from ..spaces.sampling import node_positions
from .process import Process


class Relaxation(Process):
    """Exact decay, at the `rates` in 1/s that a function of position gives for the horizontal wind and θ, and for w.

    The background wind is the model's own as it takes its first step, or before it starts from a snapshot.
    """

    def __init__(self, rates: Callable[..., tuple[np.ndarray, np.ndarray]]) -> None:
        self._rates = rates
        self._wind: Field | None = None

    def start(self, model: Any) -> None:
        mesh, xi = model.mesh, np.full((2 * model.mesh.dimension, model.mesh.dimension), 0.5)
        for side in range(2 * mesh.dimension):
            xi[side, side // 2] = side % 2
        on_sides, _ = self._rates(*mesh.positions(xi, mesh.heights, slice(None)))
        self._for_theta, self._for_w = (rates[:, 0] for rates in self._rates(*node_positions(mesh, "theta")))
        self._for_sides, self._dt = by_facet(mesh, on_sides)[mesh.facets.owned], 0.0

    def note_wind(self, model: Any) -> None:
        self._wind = self._wind or model.velocity.copy()

    def check(self, model: Any, dt: float) -> None:
        self.note_wind(model)

    def apply(self, model: Any, dt: float) -> None:
        assert self._wind
        if dt != self._dt:
            self._shares = [-np.expm1(-dt * rates) for rates in (self._for_sides, self._for_w, self._for_theta)]
            self._dt = dt
        values = *owned_faces(model.mesh, model.velocity.owned), model.theta.owned_columns
        aims = *owned_faces(model.mesh, self._wind.owned), model.theta_background.owned_columns
        for value, aim, share in zip(values, aims, self._shares, strict=True):
            value += share * (aim - value)
        model.velocity.note_change()
