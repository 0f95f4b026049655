"""A rank's values in a space."""

import functools

import numpy as np

from ..mesh.halos import exchange
from ..mesh.mesh import Mesh
from .faces import Faces
from .space import function_space


class LocalArray:
    """A rank's values in any space. Ghosts are stale until `refresh`.

    `data` is all of them, flat, and `owned` the part of it that this rank owns. `columns` views those that lie in
    cells, as (cells, ..., layers or levels), and `owned_columns` its first rows. `views` has one such view for each
    of the space's blocks.
    """

    def __init__(self, mesh: Mesh, space: str) -> None:
        self.mesh = mesh
        self.space = function_space(mesh, space)
        self.data = np.zeros(self.space.size)
        self.views = self.space.views(self.data)
        self.owned = self.data[self.space.owned]
        self.columns = self.views[-1]
        self.owned_columns = self.columns[: mesh.columns]

    @functools.cached_property
    def faces(self) -> Faces:
        """Of a velocity, its values on sides and on levels."""
        return Faces(*self.views)


def refresh(*arrays: LocalArray, near: bool = False) -> None:
    """Bring the ghost values of `arrays` up to date: all, or those of `near` cells. Collective."""
    exchange([(array.space.near_halo if near else array.space.halo, array.data) for array in arrays])
