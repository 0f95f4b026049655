"""A velocity that does not cross the floor, the lid or a side wall."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..mesh.mesh import Mesh
from .faces import owned_walls, wall_indices
from .field import Field
from .local import refresh
from .slopes import upward_part


class ConfinedVelocity(Field):
    """A velocity Field, at first zero, from which every change takes away all flow through walls. Collective."""

    def __init__(self, mesh: Mesh) -> None:
        super().__init__(mesh, "velocity")
        self._walls = owned_walls(mesh)
        self.assigned_on_walls = np.zeros(len(self._walls))

    def assign(self, function: Any, *, at_nodes: bool = False, **axes: Any) -> None:
        super().assign(function, at_nodes=at_nodes, **axes)
        self.assigned_on_walls = self._last_on_walls

    def note_change(self) -> None:
        self._last_on_walls = self.owned[self._walls]
        self.confine()

    def confine(self) -> None:
        """Set the flow through walls to zero. On sloping ground, w then follows the slope."""
        self.data[wall_indices(self.mesh)] = 0
        if self.mesh.has_terrain:
            refresh(self, near=True)
            self.faces.levels[:, 0] = upward_part(self)[:, 0]

    @contextlib.contextmanager
    def as_assigned(self) -> Iterator[None]:
        """A block in which the walls have the values that were assigned. Checkpoints know a case by those."""
        confined, self.owned[self._walls] = self.owned[self._walls], self.assigned_on_walls
        try:
            yield
        finally:
            self.owned[self._walls] = confined
