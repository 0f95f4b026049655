"""Layers under the lid and at the sides that absorb gravity waves."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..mesh.mesh import Mesh
from ..runtime.errors import InputError, require_choice, require_not_negative, require_positive


def _ramp(depth: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * np.clip(depth, 0, 1)) ** 2


@dataclass(frozen=True, repr=False)
class Sponge:
    """Adds -μw to the equation of w above `bottom` (m). μ rises as sin², to `rate` (1/s) at the lid.

    The term is implicit, so any rate is stable (Klemp, Dudhia and Hassiotis, 2008). With `relax`, the horizontal wind
    and θ return to the background there at the same rate. All of them do so within `sides` metres of the mesh's bounds,
    which is one width, or a pair for x and for y.
    """

    bottom: float
    rate: float
    _: KW_ONLY
    relax: bool = False
    sides: Any = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "bottom", require_not_negative("a sponge's bottom", self.bottom))
        object.__setattr__(self, "rate", require_positive("a sponge's rate", self.rate))
        require_choice("relax", self.relax, [False, True])
        widths = (
            self.sides
            if isinstance(self.sides, tuple | list | np.ndarray) and len(self.sides) == 2
            else [self.sides] * 2
        )
        object.__setattr__(self, "sides", tuple(require_not_negative("a sponge's sides", each) for each in widths))

    def __repr__(self) -> str:
        more = (", relax=True" if self.relax else "") + (f", sides={self.sides}" if any(self.sides) else "")
        return f"Sponge(bottom={self.bottom}, rate={self.rate}{more})"

    def _under_lid(self, mesh: Mesh, z: np.ndarray) -> np.ndarray:
        if self.bottom >= (lid := mesh.levels[-1]):
            raise InputError(f"the sponge begins at {self.bottom:g} m, and the lid is at {lid:g} m. Begin it lower.")
        return self.rate * _ramp((z - self.bottom) / (lid - self.bottom))

    def rates(self, mesh: Mesh) -> np.ndarray:
        """μ on the local levels; shape (cells, levels)."""
        return self._under_lid(mesh, mesh.raised(mesh.levels))

    def relaxation_rates(self, mesh: Mesh, *position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In 1/s: that of the horizontal wind and θ, and that of w beside μ. Collective."""
        *horizontal, z = position
        at_sides = np.zeros_like(z)
        if mesh.on_sphere and any(self.sides):
            raise InputError("the sponge has sides, and a sphere has none. Leave out sides=.")
        for name, x, width in zip(mesh.coordinate_names, horizontal, self.sides, strict=False):
            low, high = mesh.bounds[name]
            if 2 * width >= high - low:
                raise InputError(
                    f"the sponge's sides of {width:g} m fill the {high - low:g} m along {name}. Narrow them."
                )
            if width:
                at_sides = np.maximum(at_sides, self.rate * _ramp(1 - np.minimum(x - low, high - x) / width))
        return np.maximum(at_sides, self._under_lid(mesh, z)) if self.relax else at_sides, at_sides
