"""A function in one of the finite element spaces."""

import functools
import math
from typing import Any

import numpy as np

from ..mesh.geometry import unit_corners
from ..mesh.mesh import Mesh, once_per_mesh
from ..runtime.errors import InputError, require_choice, require_count
from ..runtime.startup import MPI
from .injection import inject
from .matrices import owned_vector
from .projection import project_a, project_b
from .sampling import project_to_dg1, sample
from .space import exchange, function_space


class LocalArray:
    """A rank's values in any space: all of them as `data` and `views`, and the `owned` ones alone."""

    def __init__(self, mesh: Mesh, space: str) -> None:
        self.mesh = mesh
        self.space = function_space(mesh, space)
        self.data = np.zeros(self.space.size)  # Ghosts are stale until `refresh`.
        self.views = self.space.views(self.data)
        self.owned = self.data[self.space.owned]

    @functools.cached_property
    def vector(self) -> Any:
        """The owned values as a PETSc Vec that shares their memory. Collective on first use."""
        return owned_vector(self.space, self.data)


class Field(LocalArray):
    """A field on a mesh. Every method is collective, and every rank gets the same answer.

    `space` is "rho" (DG0×DG0), "theta" (DG0×CG1), "velocity" (RT0) or "dg1" (DG1×DG1).
    `function` and `at_nodes` are as for `assign`; the default is zero.
    """

    def __init__(self, mesh: Mesh, space: str, function: Any = None, *, at_nodes: bool = False) -> None:
        require_choice("a field's space", space, ["rho", "theta", "velocity", "dg1"])
        if space == "velocity" and mesh.on_sphere:
            raise InputError(
                "the scheme cannot recover a vector field on the sphere, whose cells have different tangent "
                "planes. Use a scalar space, or Wind for the flow that carries it."
            )
        if space == "theta" and not mesh.extruded:
            raise InputError("θ's space needs layers, and the sphere's surface has none. Use the space 'rho'.")
        super().__init__(mesh, space)
        if function is not None:
            self.assign(function, at_nodes=at_nodes)

    def assign(self, function: Any, *, at_nodes: bool = False) -> None:
        """Set the field to the L2 projection of `function`, or with `at_nodes` to its values at the nodes.

        `function` is a constant, or takes arrays of coordinates: (x, z) in m in a slice, and (longitude,
        latitude) in radians on a sphere. For a velocity it gives the components (u, w).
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

    def _components(self) -> np.ndarray:
        """The owned values, with components along axis 1."""
        if self.space.name == "velocity":
            return self._at_dg1_nodes()
        return self.owned[None, None]

    def _over_ranks(self, reduce: Any, operation: Any, values: np.ndarray) -> Any:
        result = np.array([reduce(part) for part in values.swapaxes(0, 1)])
        self.mesh.comm.Allreduce(MPI.IN_PLACE, result, operation)
        return result if self.space.name == "velocity" else float(result[0])

    def integral(self) -> Any:
        """∫ q over the domain (per metre of y in a slice); an array of components for a velocity."""
        values = self._components()
        weights = _volume_weights(self.mesh, self.space.name).reshape(values[:, :1].shape)
        return self._over_ranks(np.sum, MPI.SUM, values * weights)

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
        return self._over_ranks(np.min, MPI.MIN, self._components())

    def max(self) -> Any:
        """The greatest value; an array of components for a velocity."""
        return self._over_ranks(np.max, MPI.MAX, self._components())

    def preview(self, most: int = 400) -> tuple[np.ndarray, ...]:
        """Coordinates and then values, for a picture: such as (x, z, q) or (x, z, u, w), each (columns, rows).

        Values are at θ's nodes, or else cell means. To bound memory, a large mesh is thinned to `most`
        points along each direction. A sphere gives one row, with its cells in no useful order.
        """
        mesh, on_levels = self.mesh, self.space.name == "theta"
        heights = mesh.levels if on_levels else mesh.heights
        rows = slice(None, None, math.ceil(len(heights) / require_count("most", most)))
        numbers = mesh.cells.numbers[: mesh.columns]
        kept = np.flatnonzero(numbers % math.ceil(mesh.cells.total / most**mesh.dimension) == 0)
        if on_levels:
            values = self.views[0][None, kept, rows]
        else:
            values = np.einsum("nc,nictk->ink", mesh.geometry.mean[kept] / 2, self._at_dg1_nodes()[kept][..., rows])
        points = mesh.positions(np.full((1, mesh.dimension), 0.5), heights[rows], kept)
        pieces = mesh.comm.allgather((numbers[kept], np.concatenate([np.array(points)[:, :, 0], values])))
        order = np.argsort(np.concatenate([piece[0] for piece in pieces]))
        return tuple(np.concatenate([piece[1] for piece in pieces], axis=1)[:, order])

    def __repr__(self) -> str:
        return f"{self.space.name} field on a {self.mesh}"


@once_per_mesh
def _volume_weights(mesh: Mesh, space: str) -> np.ndarray:
    """The volume that each owned value of a scalar space stands for; for a velocity, each node of DG1."""
    geometry, owned = mesh.geometry, mesh.cells.owned
    if space == "rho":
        return np.outer(geometry.area[owned], geometry.thickness)
    if space == "theta":
        return np.outer(geometry.area[owned], np.convolve(geometry.thickness, [0.5, 0.5]))
    return np.outer(geometry.mass[owned].sum(axis=2), np.tile(geometry.thickness / 2, 2))


def refresh(*fields: LocalArray) -> None:
    """Bring the ghost values of `fields` up to date. Collective."""
    exchange([(field.space.halo, field.data) for field in fields])


def require_same_mesh(first: Any, second: Any) -> None:
    """Check that two fields or winds were made on one mesh."""
    if first.mesh is not second.mesh:
        raise InputError(
            f"these are on different meshes: a {first} and a {second}. Make both from one and the same mesh."
        )
