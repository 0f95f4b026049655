"""A function in one of the finite element spaces."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..mesh.mesh import Mesh, once_per_mesh
from ..runtime.errors import InputError, require_choice
from ..runtime.noise import Noise
from ..runtime.ranges import greatest
from ..runtime.startup import MPI
from . import components, layout, loading
from .arithmetic import Arithmetic, require_alike
from .descriptions import Description
from .faces import face_areas
from .frames import turned
from .gathering import as_dataset
from .injection import inject
from .local import LocalArray, refresh
from .plotting import plot_field
from .previews import gather_preview
from .probes import values_at_points
from .projection import Projection
from .sampling import chance_in, node_positions, project_to_dg1, sample
from .slopes import cell_squeeze

SCALARS = "rho", "theta", "ground"  # the spaces of scalars that files can hold


class Field(LocalArray, Arithmetic):
    """A field on a mesh. Every method is collective, and every rank gets the same answer.

    `space` is "rho" (DG0×DG0), "theta" (DG0×CG1), "velocity" (RT0), "dg1" (DG1×DG1), or "ground" (DG0 on the floor).
    `function` and `at_nodes` are as for `assign`; the default is zero.
    """

    name: str | None = None  # as a model's variable
    description: Description = ()  # for files, if its name there does not tell
    chance = 0.0  # the rms of the part of `owned` that a user's random function gave, which no second run repeats

    def __init__(self, mesh: Mesh, space: str, function: Any = None, *, at_nodes: bool = False) -> None:
        require_choice("a field's space", space, ["rho", "theta", "velocity", "dg1", "ground"])
        if space == "theta" and not mesh.extruded:
            raise InputError("θ's space needs layers, and the sphere's surface has none. Use the space 'rho'.")
        super().__init__(mesh, space)
        if function is not None:
            self.assign(function, at_nodes=at_nodes)

    def assign(self, function: Any, *, at_nodes: bool = False, **axes: Any) -> None:
        """Set the field to the L2 projection of `function`, or with `at_nodes` to its values at the nodes.

        `function` is a constant, or takes an array for each of the mesh's coordinates, in m or radians.
        For a velocity it gives the components along them. It may also be another Field, or data on a grid,
        which are interpolated: xarray's, or an array with its `axes`, such as x=..., z=....
        """
        chance = 0.0
        if isinstance(function, Field):
            require_alike(self, function, "assigned to")
            self.data[:], chance = function.data, function.chance
            if function.unassigned:
                function.unassigned.detach()
        elif axes or self.mesh.comm.allreduce(loading.is_data(self, function)):
            loading.load(self, function, axes)
        else:
            chance = self._assign_function(
                function, at_nodes or isinstance(function, Noise) or self.space.name == "ground"
            )
        self.chance = chance
        self.note_change()

    def _assign_function(self, function: Any, at_nodes: bool) -> float:
        """Returns its `chance`."""
        mesh, name, what = self.mesh, self.space.name, "the field's function"
        count = self.space.components if name == "velocity" else 0
        chance = self.as_held(chance_in(mesh, function, what, count))
        if not at_nodes and (callable(function) or count):
            Projection(self.space, "A", self.data).apply(project_to_dg1(mesh, function, what, count))
        else:
            self.set_nodes(sample(mesh, function, node_positions(mesh, name), what, count))
        return chance

    def as_held(self, size: float) -> float:
        """At most what a value of that `size` in SI units comes to in `owned`. Not public."""
        if self.space.name != "velocity" or not size:
            return size
        areas = face_areas(self.mesh)
        return size * greatest(self.mesh.comm, max(areas.facets.max(initial=0) * areas.layers.max(), areas.cells.max()))

    def note_change(self) -> None:
        """Is called when the values have been set. Not public."""

    @property
    def values(self) -> Any:
        """This rank's values (columns, layers or levels), to read and write. A velocity has them by component."""
        return components.Components(self) if self.space.name == "velocity" else self._own_view()

    @values.setter
    def values(self, values: Any) -> None:
        if self.space.name != "velocity":
            self._own_view()[:] = components.checked_values(self.mesh.comm, values, self._own_view().shape)
        elif isinstance(values, Mapping):
            for name, part in values.items():
                self.values[name] = part
        else:
            raise InputError("a velocity's values are set by component, as in velocity.values['u'] = array.")

    def _own_view(self) -> np.ndarray:
        return self.owned_columns[:, 0] if self.space.name == "dg1" else self.owned_columns[:]

    @property
    def coordinates(self) -> dict[str, Any]:
        """By name, the coordinates of `values`, in arrays of the same shape. A velocity has them for each component."""
        names = self.mesh.coordinate_names
        if self.space.name == "dg1":
            return dict(zip(names, node_positions(self.mesh, "dg1"), strict=True))
        found = {
            component: dict(zip(names, np.moveaxis(place.positions()[place.points.owned], -1, 0), strict=True))
            for component, place in components.places(self).items()
        }
        return found.get(components.SCALAR, found)

    def at(self, **point: Any) -> Any:
        """The values at points, such as at(x=[0, 500], z=100), in their shape. A velocity's components come first."""
        return values_at_points(self, point)

    def to_xarray(self) -> Any:
        """The whole field on every rank, laid out as in a snapshot: a DataArray, or for a velocity a Dataset."""
        mesh, name = self.mesh, self.name or "field"
        own = components.variables({name: self})
        dataset = as_dataset(mesh.comm, layout.plan(mesh) | own | layout.axis_variables(mesh))
        return dataset[list(own)] if self.space.name == "velocity" else dataset[name]

    def plot(self, path: Any = None, **cut: float) -> Any:
        """Draw it with pyplot, and return the Axes, or a velocity's list of them. One rank saves it to any `path`.

        `cut` is as for `preview`, but z is a true height. In 3D the default is the vertical section through the middle.
        """
        return plot_field(self, path, cut)

    def set_nodes(self, parts: list[np.ndarray]) -> None:
        """Set the field from its owned values at `node_positions`. Not public."""
        if self.space.name in SCALARS:
            (values,) = parts
            self.owned[:] = values.ravel()
        else:
            parts = turned(self.mesh, parts) if self.space.name == "velocity" else parts
            Projection(self.space, "B", self.data).apply(np.stack(parts, axis=1))

    def at_nodes_of(self, space: str) -> list[np.ndarray]:
        """Each component at this rank's `node_positions` of `space`. Not public."""
        if space == self.space.name and space in SCALARS:
            return [self.owned_columns[:, None].copy()]
        if space == "ground":
            return [part[..., :1] for part in self.at_nodes_of("theta")]
        q = self._at_dg1_nodes()
        if space not in ("rho", "theta"):
            nodes = list(q.swapaxes(0, 1).copy())
            return turned(self.mesh, nodes, back=True) if self.space.name == "velocity" else nodes
        parts = [LocalArray(self.mesh, space) for _ in range(q.shape[1])]
        for index, part in enumerate(parts):
            Projection(part.space, "B", part.data).apply(q[:, index : index + 1])
        return [part.owned_columns[:, None] for part in parts]

    def copy(self) -> "Field":
        """A new field with the same values."""
        other = Field(self.mesh, self.space.name)
        other.data[:], other.chance = self.data, self.chance
        return other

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

    def horizontal_mean(self) -> "Field":
        """A new scalar field that has the `profile` in every column."""
        if self.space.name not in ("rho", "theta"):
            raise InputError("horizontal_mean needs a field in the space 'rho' or 'theta'. For others, use profile.")
        mean, (_, values) = Field(self.mesh, self.space.name), self.profile()
        mean.columns[:] = values
        return mean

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
    """A view of the dictionary `fields`, whose members stay. One that is set takes the new values."""

    def __init__(self, fields: dict[str, Field]) -> None:
        self._fields = fields

    def __getitem__(self, name: str) -> Field:
        return self._fields[name]

    def __setitem__(self, name: str, field: Field) -> None:
        """Python calls this after `fields[name] += other`."""
        if name not in self._fields or not isinstance(field, Field):
            raise InputError(f"the tracer {name} cannot be set so. Use add_tracer, or change it with assign or +=.")
        if field is not self._fields[name]:
            self._fields[name].assign(field)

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
    if space == "ground":  # an area
        return (geometry.area / cell_squeeze(mesh))[owned, None]
    if space == "theta":
        return np.outer(geometry.area[owned], np.convolve(geometry.thickness, [0.5, 0.5]))
    return np.outer(geometry.mass[owned].sum(axis=2), np.tile(geometry.thickness / 2, 2))
