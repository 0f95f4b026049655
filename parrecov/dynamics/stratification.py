"""∂θ/∂z: that of the background, that of the state, and that about which the solver linearises."""

import math

import numpy as np

from ..air.thermodynamics import GRAVITY, cell_mean
from ..runtime.startup import MPI
from ..spaces.local import LocalArray
from ..spaces.slopes import cell_squeeze

# The iteration makes up for an error in the solver's (NΔt)² of this share, and beyond that for so much more.
_HARMLESS_SHARE, _HARMLESS_EXCESS, _HARMLESS_LACK = 0.25, 0.001, 0.1


class Stratification:
    """Of the state `theta` and its `background`. Gradients are in K/m, as (cells, layers). Collective.

    On level ground `background` and `for_solver` have one row for all columns. `frequencies` is the state's mean
    buoyancy frequency N in each layer, in 1/s, and zero where it is unstable. There, `growth_rates` has √(-N²).
    """

    def __init__(self, theta: LocalArray, background: LocalArray) -> None:
        self._theta, self._mesh = theta, theta.mesh
        mesh, area = self._mesh, self._mesh.geometry.area[: self._mesh.columns]
        self._per_height = 1 / np.outer(cell_squeeze(mesh)[mesh.distinct], mesh.geometry.thickness)
        self._weights = area / cell_squeeze(mesh)[: mesh.columns] / mesh.comm.allreduce(area.sum())
        self.background = np.diff(background.columns[mesh.distinct]) * self._per_height
        self.for_solver = self.background
        self._buoyancy = GRAVITY / cell_mean(self._mean(background))  # N² over ∂θ/∂z, by layer
        self._background_frequencies = np.sqrt(np.maximum(self._frequency_squares(background), 0))
        self.measure()
        self._replaced_squares = np.full(mesh.layers, -1.0)  # the solver's N², or -1 where it is the background's

    def gradient(self, theta: LocalArray) -> np.ndarray:
        """That of `theta`, on the owned columns."""
        return np.diff(theta.owned_columns) * self._per_height[: self._mesh.columns]

    def _mean(self, theta: LocalArray) -> np.ndarray:
        """Over each level, with weights that make its differences those of the mean gradient."""
        mean = self._weights @ theta.owned_columns
        self._mesh.comm.Allreduce(MPI.IN_PLACE, mean, MPI.SUM)
        return mean

    def _frequency_squares(self, theta: LocalArray) -> np.ndarray:
        return self._buoyancy * np.diff(self._mean(theta)) * self._mesh.geometry.per_metre

    def measure(self) -> None:
        """Bring `frequencies` and `growth_rates` up to date."""
        squares = self._frequency_squares(self._theta)
        self.frequencies, self.growth_rates = np.sqrt(np.fmax(squares, 0)), np.sqrt(np.fmax(-squares, 0))

    def stable_gradient(self) -> np.ndarray:
        """The state's own in all local cells, or zero where that is unstable. θ needs fresh ghosts."""
        return np.maximum(np.diff(self._theta.columns) * self._per_height, 0)

    def frequencies_of(self, gradient: np.ndarray) -> np.ndarray:
        """N for a `gradient` (cells, layers)."""
        return np.sqrt(np.maximum(self._buoyancy * gradient, 0))

    def follow(self, dt: float) -> bool:
        """Choose the gradient `for_solver` in a step of `dt` seconds, and return whether it has changed.

        It is the background, except in layers whose mean is far from that, such as a mixed layer that has grown:
        there, waves would grow in a wind. It is rounded, so that it seldom changes, and depends on the state alone.
        """
        state, background = (self.frequencies * dt) ** 2, (self._background_frequencies * dt) ** 2
        is_far = (state < (1 - _HARMLESS_SHARE) * background - _HARMLESS_EXCESS) | (
            state > (1 + _HARMLESS_SHARE) * background + _HARMLESS_LACK
        )
        notch = math.log1p(_HARMLESS_SHARE)
        rounded = _HARMLESS_EXCESS * np.expm1(notch * np.round(np.log1p(state / _HARMLESS_EXCESS) / notch)) / dt**2
        replaced_squares = np.where(is_far, rounded, -1.0)
        if np.array_equal(replaced_squares, self._replaced_squares):
            return False
        self._replaced_squares = replaced_squares
        self.for_solver = np.where(is_far, rounded / self._buoyancy, self.background)
        return True
