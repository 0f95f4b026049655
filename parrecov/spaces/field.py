"""A function in one of the finite element spaces."""

import functools
import math
from typing import Any

import numpy as np

from ..mesh.geometry import unit_corners
from ..mesh.mesh import Mesh
from ..runtime.errors import InputError, require_choice
from ..runtime.startup import MPI
from .injection import inject
from .matrices import owned_vector
from .projection import project_a, project_b
from .sampling import project_to_dg1, sample
from .space import exchange, function_space


class Field:
    """A field on a mesh. Every method is collective, and every rank gets the same answer.

    `space` is "rho" (DG0×DG0), "theta" (DG0×CG1), "velocity" (RT0) or "dg1" (DG1×DG1).
    `function` and `at_nodes` are as for `assign`; the default is zero.
    """

    def __init__(self, mesh: Mesh, space: str, function: Any = None, *, at_nodes: bool = False) -> None:
        require_choice("a field's space", space, ["rho", "theta", "velocity", "dg1"])
        self.mesh = mesh
        self.space = function_space(mesh, space)
        self.data = np.zeros(self.space.size)  # Ghosts are stale until `refresh`.
        self.views = self.space.views(self.data)
        self.owned = self.data[self.space.owned]
        if function is not None:
            self.assign(function, at_nodes=at_nodes)

    @functools.cached_property
    def vector(self) -> Any:
        """The owned values as a PETSc Vec that shares their memory."""
        return owned_vector(self.space, self.data)

    def assign(self, function: Any, *, at_nodes: bool = False) -> None:
        """Set the field to the L2 projection of `function`, or with `at_nodes` to its values at the nodes.

        `function` is a constant, or takes arrays of coordinates in m, such as (x, z). For a velocity it
        gives the Cartesian components, such as (u, w).
        """
        mesh, name, what = self.mesh, self.space.name, "the field's function"
        components = self.space.components if name == "velocity" else 0
        if not at_nodes and (callable(function) or components):
            project_a(self.space, project_to_dg1(mesh, function, what, components), self.data)
        elif name in ("rho", "theta"):
            points = mesh.positions(np.full((1, mesh.dimension), 0.5), mesh.heights if name == "rho" else mesh.levels)
            self.owned[:] = sample(mesh, function, points, what)[0].ravel()
        else:
            points = mesh.positions(unit_corners(mesh.dimension), np.array([mesh.levels[:-1], mesh.levels[1:]]))
            project_b(self.space, np.stack(sample(mesh, function, points, what, components), axis=1), self.data)

    def copy(self) -> "Field":
        """A new field with the same values."""
        other = Field(self.mesh, self.space.name)
        other.data[:] = self.data
        return other

    def __sub__(self, other: "Field") -> "Field":
        if not isinstance(other, Field):
            return NotImplemented
        require_same_mesh(self, other)
        if other.space is not self.space:
            raise InputError(f"a {other.space.name} field cannot be subtracted from a {self.space.name} field.")
        difference = self.copy()
        difference.data -= other.data
        return difference

    def _at_dg1_nodes(self) -> np.ndarray:
        refresh(self)
        return inject(self.space, self.data)[: self.mesh.columns]

    def _over_ranks(self, values: Any, operation: Any) -> Any:
        values = np.ascontiguousarray(values)
        self.mesh.comm.Allreduce(MPI.IN_PLACE, values, operation)
        return values if self.space.name == "velocity" else float(values[0])

    def integral(self) -> Any:
        """∫ q over the domain (per metre of y in a slice); an array of components for a velocity."""
        geometry, owned = self.mesh.geometry, self.mesh.cells.owned
        lines = (self._at_dg1_nodes() * geometry.thickness / 2).sum(axis=(3, 4))
        weights = geometry.mean[owned] * geometry.area[owned, None]
        return self._over_ranks([math.fsum(part.ravel()) for part in lines.swapaxes(0, 1) * weights], MPI.SUM)

    def norm(self, order: float = 2) -> float:
        """The L2 norm, or with `order` 1 or `math.inf` those norms of the magnitude at the nodes."""
        require_choice("a norm's order", order, [1, 2, math.inf])
        q, geometry, comm = self._at_dg1_nodes(), self.mesh.geometry, self.mesh.comm
        mass = geometry.mass[self.mesh.cells.owned]
        if order == 2:
            mixed = (q + q.sum(axis=3, keepdims=True)) * geometry.thickness / 6
            return math.sqrt(comm.allreduce(float(np.einsum("nab,niatk,nibtk->n", mass, q, mixed).sum())))
        magnitude = np.sqrt((q**2).sum(axis=1))
        if order == 1:
            return comm.allreduce(float(np.einsum("nab,natk,k->", mass, magnitude, geometry.thickness / 2)))
        return comm.allreduce(float(magnitude.max()), MPI.MAX)

    def min(self) -> Any:
        """The least value; an array of components for a velocity."""
        return self._over_ranks(self._at_dg1_nodes().min(axis=(0, 2, 3, 4)), MPI.MIN)

    def max(self) -> Any:
        """The greatest value; an array of components for a velocity."""
        return self._over_ranks(self._at_dg1_nodes().max(axis=(0, 2, 3, 4)), MPI.MAX)

    def __repr__(self) -> str:
        return f"{self.space.name} field on a {self.mesh}"


def refresh(*fields: Field) -> None:
    """Bring the ghost values of `fields` up to date. Collective."""
    exchange([(field.space.halo, field.data) for field in fields])


def require_same_mesh(first: Any, second: Any) -> None:
    """Check that two fields or winds were made on one mesh."""
    if first.mesh is not second.mesh:
        raise InputError(
            f"these are on different meshes: a {first} and a {second}. Make both from one and the same mesh."
        )
