"""A field as plain numbers in SI units, on the staggering of a snapshot. All is collective."""

from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..mesh.mesh import Mesh
from ..runtime.errors import InputError, require_choice, together
from .faces import face_areas, normal_speeds, owned_faces
from .layout import Staggering, Variable, staggering
from .projection import Projection

if TYPE_CHECKING:
    from .field import Field

SCALAR = ""  # the name of a scalar's one component


def component_names(mesh: Mesh) -> str:
    """The letters of a velocity's components."""
    return "uv"[: mesh.dimension] + ("w" if mesh.extruded else "")


def places(field: "Field") -> dict[str, Staggering]:
    """Where each component lies. Without a grid, u and v are cell means."""
    mesh, space = field.mesh, field.space.name
    if space == "dg1":
        raise InputError("a dg1 field has several values in each cell, and so no grid. Use its values and coordinates.")
    if space != "velocity":
        return {SCALAR: staggering(mesh, {"rho": "z", "theta": "z_face", "ground": None}[space])}
    horizontal = {"uv"[axis]: staggering(mesh, "z", axis if mesh.grid else None) for axis in range(mesh.dimension)}
    return horizontal | {"w": staggering(mesh, "z_face")} if mesh.extruded else horizontal


def local_rows(field: "Field") -> dict[str, np.ndarray]:
    """Each component (local points, heights), of which the owned rows hold."""
    if field.space.name != "velocity":
        return {SCALAR: field.columns}
    speeds = np.zeros(field.space.size)
    speeds[field.space.owned] = normal_speeds(field.mesh, field.owned)
    sides, w = field.space.views(speeds)
    horizontal = [sides] * field.mesh.dimension if field.mesh.grid else [q[:, 0] for q in field.at_nodes_of("rho")[:2]]
    return dict(zip(component_names(field.mesh), [*horizontal, w], strict=False))


def variables(fields: Mapping[str, "Field"], wanted: Collection[str] | None = None) -> dict[str, Variable]:
    """A variable for each scalar, and for each component of a velocity, if it is `wanted`."""
    found = {}
    for name, field in fields.items():
        rows = local_rows(field)
        for component, place in places(field).items():
            if wanted is None or (component or name) in wanted:
                found[component or name] = place.variable(component or name, rows[component], field.description)
    return found


def checked_values(comm: Any, values: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A user's `values` for this rank's nodes."""
    with together(comm):
        try:
            array = np.broadcast_to(
                np.ma.filled(np.ma.asanyarray(values).astype(float, casting="same_kind"), np.nan), shape
            )
        except (TypeError, ValueError):
            raise InputError(
                f"rank {comm.rank} has values of shape {shape}, and was given {np.shape(values) or repr(values)}. "
                "For an array that covers the whole mesh, use assign."
            ) from None
        if not np.isfinite(array).all():
            raise InputError("a field's values must be finite, and these have NaN, infinite or masked ones.")
    return array


def set_components(field: "Field", given: Mapping[str, np.ndarray]) -> None:
    """Set some components from their owned rows. A value that stays the same keeps every bit of its flux."""
    mesh, now, where = field.mesh, local_rows(field), places(field)
    changed = {name: values != now[name][where[name].points.owned] for name, values in given.items()}
    if field.space.name != "velocity":
        np.copyto(field.owned_columns, given[SCALAR], where=changed[SCALAR])
        return
    areas, (sides, levels) = face_areas(mesh), owned_faces(mesh, field.owned)
    if mesh.grid:
        for name in given.keys() - {"w"}:
            owned, first = where[name].points.owned, mesh.facets.owned.start
            rows = slice(owned.start - first, owned.stop - first)
            np.copyto(sides[rows], given[name] * np.outer(areas.facets[rows], areas.layers), where=changed[name])
    elif mesh.comm.allreduce(sum(int(changed[name].sum()) for name in given.keys() - {"w"})):
        shape, kept = (mesh.columns, mesh.corners, 2, mesh.layers), levels.copy()
        means = [given.get(name, now[name][: mesh.columns]) for name in "uv"]
        parts = [*(np.broadcast_to(mean[:, None, None], shape) for mean in means), np.zeros(shape)]
        Projection(field.space, "B", field.data).apply(np.stack(parts[: field.space.components], axis=1))
        levels[:] = kept
    if "w" in given:
        np.copyto(levels, given["w"] * np.outer(areas.cells, areas.levels), where=changed["w"])


class Components(Mapping[str, np.ndarray]):
    """This rank's u, v and w in m/s. The velocity holds fluxes, so these are read-only copies: set them whole."""

    def __init__(self, velocity: "Field") -> None:
        self._velocity = velocity

    def __getitem__(self, name: str) -> np.ndarray:
        values = local_rows(self._velocity)[name][places(self._velocity)[name].points.owned]
        values.flags.writeable = False
        return values

    def __setitem__(self, name: str, values: Any) -> None:
        require_choice("a velocity's component", name, self)
        set_components(self._velocity, {name: checked_values(self._velocity.mesh.comm, values, self[name].shape)})
        self._velocity.note_change()

    def __iter__(self) -> Iterator[str]:
        return iter(component_names(self._velocity.mesh))

    def __len__(self) -> int:
        return self._velocity.space.components

    def __repr__(self) -> str:
        return repr(dict(self))
