"""A layer under the lid that absorbs gravity waves."""

from dataclasses import dataclass

import numpy as np

from ..mesh.mesh import Mesh
from ..runtime.errors import InputError, require_not_negative, require_positive


@dataclass(frozen=True)
class Sponge:
    """Adds -μw to the equation of w above `bottom` (m). μ rises as sin², to `rate` (1/s) at the lid.

    The term is implicit, so any rate is stable (Klemp, Dudhia and Hassiotis, 2008).
    """

    bottom: float
    rate: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "bottom", require_not_negative("a sponge's bottom", self.bottom))
        object.__setattr__(self, "rate", require_positive("a sponge's rate", self.rate))

    def rates(self, mesh: Mesh) -> np.ndarray:
        """μ on the local levels; shape (cells, levels)."""
        if self.bottom >= (lid := mesh.levels[-1]):
            raise InputError(f"the sponge begins at {self.bottom:g} m, and the lid is at {lid:g} m. Begin it lower.")
        depth = np.maximum(mesh.raised(mesh.levels) - self.bottom, 0) / (lid - self.bottom)
        return self.rate * np.sin(np.pi / 2 * depth) ** 2
