"""The part of a sponge that draws the wind and θ back to the background."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..spaces.faces import by_facet, owned_faces
from ..spaces.sampling import node_positions
from .process import Process


class Relaxation(Process):
    """Exact decay, at the `rates` in 1/s that a function of position gives for the horizontal wind and θ, and for w.

    The background wind is the model's own as it takes its first step, or before it starts from a snapshot.
    In a shell so is the background θ, which must vary with latitude to balance that wind.
    """

    def __init__(self, rates: Callable[..., tuple[np.ndarray, np.ndarray]]) -> None:
        self._rates = rates
        self._aims: list[np.ndarray] = []

    def start(self, model: Any) -> None:
        mesh, xi = model.mesh, np.full((2 * model.mesh.dimension, model.mesh.dimension), 0.5)
        for side in range(2 * mesh.dimension):
            xi[side, side // 2] = side % 2
        on_sides, _ = self._rates(*mesh.positions(xi, mesh.heights, slice(None)))
        for_theta, for_w = (rates[:, 0] for rates in self._rates(*node_positions(mesh, "theta")))
        for_v = [self._rates(*node_positions(mesh, "rho"))[0][:, 0]] if model.v else []
        self._by_part, self._dt = [by_facet(mesh, on_sides)[mesh.facets.owned], for_w, *for_v, for_theta], 0.0

    @staticmethod
    def _parts(model: Any) -> list[np.ndarray]:
        """Views of the owned values that it relaxes. θ is the last."""
        across = [model.v.owned_columns] if model.v else []
        return [*owned_faces(model.mesh, model.velocity.owned), *across, model.theta.owned_columns]

    def note_wind(self, model: Any) -> None:
        if not self._aims:
            self._aims = [values.copy() for values in self._parts(model)]
            if not model.mesh.on_sphere:
                self._aims[-1] = model.theta_background.owned_columns

    def check(self, model: Any, dt: float) -> None:
        self.note_wind(model)

    def apply(self, model: Any, dt: float) -> None:
        if dt != self._dt:
            self._shares, self._dt = [-np.expm1(-dt * rates) for rates in self._by_part], dt
        for value, aim, share in zip(self._parts(model), self._aims, self._shares, strict=True):
            value += share * (aim - value)
        model.velocity.note_change()
