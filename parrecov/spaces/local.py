"""A rank's values in a space."""

import numpy as np

from ..mesh.mesh import Mesh
from .halos import exchange
from .space import function_space


class LocalArray:
    """A rank's values in any space: all of them as `data` and `views`, and the `owned` ones alone."""

    def __init__(self, mesh: Mesh, space: str) -> None:
        self.mesh = mesh
        self.space = function_space(mesh, space)
        self.data = np.zeros(self.space.size)  # Ghosts are stale until `refresh`.
        self.views = self.space.views(self.data)
        self.owned = self.data[self.space.owned]


def refresh(*arrays: LocalArray, near: bool = False) -> None:
    """Bring the ghost values of `arrays` up to date: all, or those of `near` cells. Collective."""
    exchange([(array.space.near_halo if near else array.space.halo, array.data) for array in arrays])
