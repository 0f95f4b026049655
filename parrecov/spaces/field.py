"""A function in one of the finite element spaces."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..mesh.mesh import Mesh, once_per_mesh
from ..runtime.errors import InputError, require_choice
from ..runtime.ranges import greatest
from ..runtime.startup import MPI
from .injection import inject
from .local import LocalArray, refresh
from .previews import gather_preview
from .projection import Projection
from .sampling import node_positions, project_to_dg1, sample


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

        `function` is a constant, or takes an array for each of the mesh's coordinates, in m or radians.
        For a velocity it gives the components along them.
        """
        mesh, name, what = self.mesh, self.space.name, "the field's function"
        components = self.space.components if name == "velocity" else 0
        if not at_nodes and (callable(function) or components):
            Projection(self.space, "A", self.data).apply(project_to_dg1(mesh, function, what, components))
        else:
            self.set_nodes(sample(mesh, function, node_positions(mesh, name), what, components))

    def set_nodes(self, components: list[np.ndarray]) -> None:
        """Set the field from its owned values at `node_positions`. Not public."""
        if self.space.name in ("rho", "theta"):
            (values,) = components
            self.owned[:] = values.ravel()
        else:
            Projection(self.space, "B", self.data).apply(np.stack(components, axis=1))

    def at_nodes_of(self, space: str) -> list[np.ndarray]:
        """Each component at this rank's `node_positions` of `space`. Not public."""
        if space == self.space.name and space in ("rho", "theta"):
            return [self.owned_columns[:, None].copy()]
        q = self._at_dg1_nodes()
        if space not in ("rho", "theta"):
            return list(q.swapaxes(0, 1).copy())
        parts = [LocalArray(self.mesh, space) for _ in range(q.shape[1])]
        for index, part in enumerate(parts):
            Projection(part.space, "B", part.data).apply(q[:, index : index + 1])
        return [part.owned_columns[:, None] for part in parts]

    def copy(self) -> "Field":
        """A new field with the same values."""
        other = Field(self.mesh, self.space.name)
        other.data[:] = self.data
        return other

    def __sub__(self, other: "Field") -> "Field":
        if not isinstance(other, Field):
            return NotImplemented
        self._require_alike(other, "subtracted from")
        difference = self.copy()
        difference.data -= other.data
        return difference

    def __iadd__(self, other: "Field") -> "Field":
        if not isinstance(other, Field):
            return NotImplemented
        self._require_alike(other, "added to")
        self.data += other.data
        return self

    def _require_alike(self, other: "Field", action: str) -> None:
        require_same_mesh(self, other)
        if other.space is not self.space:
            raise InputError(f"a {other.space.name} field cannot be {action} a {self.space.name} field.")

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
        weights = volume_weights(self.mesh, self.space.name).reshape(values[:, :1].shape)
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
        return greatest(comm, magnitude.max())

    def errors(self, exact: "Field") -> dict[str, float]:
        """The norms l1, l2 and linf of the difference from `exact`, each over that norm of `exact`."""
        difference, orders = self - exact, {"l1": 1, "l2": 2, "linf": math.inf}
        return {name: difference.norm(order) / (exact.norm(order) or 1) for name, order in orders.items()}

    def min(self) -> Any:
        """The least value; an array of components for a velocity."""
        return self._over_ranks(np.min, MPI.MIN, self._components())

    def max(self) -> Any:
        """The greatest value; an array of components for a velocity."""
        return self._over_ranks(np.max, MPI.MAX, self._components())

    def _nodes_or_means(self) -> tuple[np.ndarray, np.ndarray]:
        """Heights, and each component's values (components, columns, heights): at θ's nodes, or else cell means."""
        space = "theta" if self.space.name == "theta" else "rho"
        return self.mesh.levels if space == "theta" else self.mesh.heights, np.array(self.at_nodes_of(space))[:, :, 0]

    def profile(self) -> tuple[np.ndarray, ...]:
        """The heights of the layers (of the levels in θ's space), and each component's mean over each.

        Over terrain, the heights are those where the ground is at 0.
        """
        (heights, values), areas = self._nodes_or_means(), self.mesh.geometry.area[: self.mesh.columns]
        return heights, *(self.mesh.comm.allreduce(areas @ values) / self.mesh.comm.allreduce(areas.sum()))

    def preview(self, most: int = 400, **cut: float) -> tuple[np.ndarray, ...]:
        """Coordinates and then values, for a picture: such as (x, z, q) or (x, z, u, w), each (columns, rows).

        Values are at θ's nodes, or else cell means. To bound memory, a large mesh is thinned to `most`
        points along each direction. `cut` keeps only what lies at a coordinate's value, such as y=500,
        or for z the nearest row of `profile`. A 3D mesh needs one.
        """
        return gather_preview(self.mesh, *self._nodes_or_means(), most, cut)

    def __repr__(self) -> str:
        return f"{self.space.name} field on a {self.mesh}"


class FieldsByName(Mapping[str, Field]):
    """A view of the dictionary `fields`, whose members may be changed in place but not replaced."""

    def __init__(self, fields: dict[str, Field]) -> None:
        self._fields = fields

    def __getitem__(self, name: str) -> Field:
        return self._fields[name]

    def __setitem__(self, name: str, field: Field) -> None:
        """Python calls this after `fields[name] += other`."""
        if field is not self._fields.get(name):
            raise InputError(f"the tracer {name} cannot be set. Use add_tracer, or change it with assign or +=.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)


@once_per_mesh
def volume_weights(mesh: Mesh, space: str) -> np.ndarray:
    """The volume that each owned value of a scalar space stands for; for a velocity, each node of DG1."""
    geometry, owned = mesh.geometry, mesh.cells.owned
    if space == "rho":
        return np.outer(geometry.area[owned], geometry.thickness)
    if space == "theta":
        return np.outer(geometry.area[owned], np.convolve(geometry.thickness, [0.5, 0.5]))
    return np.outer(geometry.mass[owned].sum(axis=2), np.tile(geometry.thickness / 2, 2))


def component_names(mesh: Mesh) -> str:
    """The letters of a velocity's components."""
    return "uv"[: mesh.dimension] + "w"


def require_same_mesh(first: Any, second: Any) -> None:
    """Check that two fields or winds were made on one mesh."""
    if first.mesh is not second.mesh:
        raise InputError(
            f"these are on different meshes: a {first} and a {second}. Make both from one and the same mesh."
        )
