"""Noise that is a function of position."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from .errors import InputError, require_not_negative
from .rounding import unwrapped

_GRAIN = 2.0**-20  # Coordinates are rounded to this, since machines differ in their last bits.
_OFFSET = 0.3819660112501051  # of a grain, so that no round number lies on the edge between two


def mix(words: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser (Steele, Lea and Flood, 2014). It is one to one, so any changed word shows."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1):
        words = (words ^ words >> np.uint64(shift)) * np.uint64(factor)
    return words


@dataclass(frozen=True)
class Noise:
    """White noise, uniform between ±`amplitude`. Its value follows from the whole number `seed` and the position.

    So it is the same on any number of ranks. It takes any number of coordinates, and the time may be one of them.
    """

    seed: int
    amplitude: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(unwrapped(self.seed), numbers.Integral):
            raise InputError(f"the seed of Noise must be a whole number, not {self.seed!r}.")
        object.__setattr__(self, "seed", int(self.seed))
        object.__setattr__(self, "amplitude", require_not_negative("amplitude", self.amplitude))

    def __call__(self, *position: Any) -> np.ndarray:
        shape = np.broadcast_shapes(*map(np.shape, position))
        words = np.array([self.seed % 2**64], np.uint64)
        for coordinate in np.broadcast_arrays(*position):
            grains = np.floor(coordinate.ravel().astype(float) / _GRAIN + _OFFSET).astype(np.int64)
            words = mix(words + np.uint64(0x9E3779B97F4A7C15)) ^ grains.view(np.uint64)
        return self.amplitude * (mix(mix(words)) / 2**63 - 1).reshape(shape)
