"""The terms G through which the wind drives sound and gravity waves: -∇·(ρ̄v) for ρ, and -w ∂θ/∂z for θ.

The pressure force acts at the two ends of a parcel's path: before transport, and after it. If these terms are left
to transport, they act in the middle of the path, and in a wind the mismatch makes fast waves grow. So they too
act at the ends: (1 - α)Δt G(vⁿ) is transported with the field, and the rest of Δt G(ū) stays at the arrival point.
"""

import numpy as np

from ..air.hydrostatic import Hydrostatic
from ..kernels.arrays import multiply_rows
from ..spaces.levels import level_means
from ..spaces.local import LocalArray
from ..spaces.slopes import upward_part
from ..transport.centred import add_convergence
from ..transport.mass_flux import Crossings, add_centred_crossings
from .stratification import Stratification


class WaveTerms:
    """G, and the tendency of θ that is left to transport, beside the departures from `background`.

    With `as_in_paper` these two terms are left to transport, and G is zero in dry air.
    Winds are fluxes with fresh ghosts.
    """

    def __init__(self, background: Hydrostatic, stratification: Stratification, *, as_in_paper: bool) -> None:
        self._stratification, self._as_in_paper = stratification, as_in_paper
        self._mesh = mesh = background.rho.mesh
        self.rho_at_rest, self.theta_at_rest = (
            background.rho.columns[mesh.distinct],
            background.theta.columns[mesh.distinct],
        )
        self._per_area = 1 / mesh.geometry.area[: mesh.columns, None]
        self._tendency = np.zeros((mesh.columns, 2, mesh.layers))
        self._gradient_at_ends: np.ndarray | None = None  # on levels
        self._gradient_on_path: np.ndarray | None = None  # in layers

    def begin(self, theta: LocalArray, dt: float, for_solver: np.ndarray) -> None:
        """Share out w ∂θ̄/∂z between G and transport, for `dt` seconds from `theta`, with the gradient `for_solver`."""
        mesh, for_solver = self._mesh, for_solver[: self._mesh.columns]
        on_path, self._gradient_at_ends = self._stratification.background[: mesh.columns], None
        # Transport lifts a sharp inversion better than G does, and is stable up to NΔt = 1. G takes over from 0.5.
        share = np.clip(2 * dt * self._stratification.frequencies_of(for_solver) - 1, 0, 1)
        if share.any() and not self._as_in_paper:
            # Air that is far less stable than the solver assumes must not be lifted as if it were not.
            assumed = np.maximum(for_solver, 0)
            at_ends = share * np.clip(2 * self._stratification.gradient(theta), 0, assumed)
            self._gradient_at_ends, on_path = level_means(mesh, at_ends) * self._per_area, on_path - at_ends
        self._gradient_on_path = on_path * -self._per_area if on_path.any() else None

    def add(self, wind: LocalArray, dt: float, rho: LocalArray, theta: LocalArray) -> None:
        """Add Δt G(wind) to the owned values of `rho` and `theta`."""
        if not self._as_in_paper:
            add_convergence(self.rho_at_rest, wind, dt, rho.owned_columns)
        self.add_to_theta(wind, dt, theta)

    def add_to_theta(self, wind: LocalArray, dt: float, theta: LocalArray) -> None:
        if self._gradient_at_ends is not None:
            theta.owned_columns -= dt * upward_part(wind)[: self._mesh.columns] * self._gradient_at_ends

    def add_crossings(self, wind: LocalArray, dt: float, crossings: Crossings) -> None:
        """Add the mass that `add` moves through each face."""
        if not self._as_in_paper:
            add_centred_crossings(self.rho_at_rest, wind, dt, crossings)

    def theta_tendency(self, wind: LocalArray) -> np.ndarray | None:
        """The rest of -w ∂θ̄/∂z, at the bottom and top of each owned cell, until the next call; None if it is zero.

        It has the true w. Over terrain, a level wind thus leaves θ̄ alone, however it crosses the layers.
        """
        if self._gradient_on_path is None:
            return None
        w = upward_part(wind)[: self._mesh.columns]
        multiply_rows(w[:, :-1], self._gradient_on_path, self._tendency[:, 0])
        multiply_rows(w[:, 1:], self._gradient_on_path, self._tendency[:, 1])
        return self._tendency
