"""The shallow-water equations, as the semi-implicit step sees them.

They are the Euler equations in one layer with another equation of state: the depth h stands for ρ, θ is 1, and
c_p Π is the geopotential g (h + b) of the surface, over a ground of height b.
"""

from types import SimpleNamespace
from typing import Any

import numpy as np

from ..air.thermodynamics import C_P
from ..spaces.field import Field
from ..spaces.local import LocalArray, refresh
from ..transport.tracers import Tracers
from .coriolis import Coriolis
from .dry_euler import DryEuler
from .linearisation import Reference
from .semi_implicit import Settings
from .states import Start, State


class ShallowEquations(DryEuler):
    """The `Equations` for a `velocity` and a `depth` over `ground`. The preconditioner is for the first mean depth."""

    _HAS_THETA = False
    DENSITY = "depth"

    def __init__(
        self,
        velocity: Field,
        depth: Field,
        ground: Field,
        gravity: float,
        tracers: Tracers,
        coriolis: Coriolis | None,
        settings: Settings,
    ) -> None:
        mesh, self._ground, self._gravity = depth.mesh, ground, gravity
        theta: Any = LocalArray(mesh, "theta")
        at_rest: Any = SimpleNamespace(rho=LocalArray(mesh, "rho"), theta=LocalArray(mesh, "theta"))
        _, (mean_depth,) = depth.profile()
        theta.data[:] = at_rest.theta.data[:] = 1
        at_rest.rho.data[:] = np.float32(mean_depth)  # rounded, so that it is the same on any ranks
        super().__init__(State(velocity, depth, theta), tracers, at_rest, None, coriolis, settings)
        self._follows_flow = True

    def _make_reference(self) -> Reference:
        depth, theta = self._background.rho.columns[:1], self._background.theta.columns[:1]
        return Reference(self._mesh, depth, theta, self._gravity / C_P * depth, self._gravity / C_P * depth, None)

    def _find_exner(self, rho: np.ndarray, theta: np.ndarray, out: np.ndarray) -> None:
        np.multiply(rho + self._ground.columns, self._gravity / C_P, out=out)

    def _stiffness(self, chi_n: Start) -> np.ndarray:
        return self._gravity / C_P * chi_n.rho.columns

    def begin(self, dt: float) -> Start:
        refresh(self._ground)
        return super().begin(dt)

    def longest_step(self, cfl: float) -> float:
        """It also resolves the gravity waves, to the same Courant number or at least to 1."""
        return min(
            super().longest_step(cfl), self.range.crossing_time((self._gravity * self._state.rho.max()) ** 0.5, cfl)
        )
