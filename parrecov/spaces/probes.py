"""A field's values at points that a user gives. They are of second order, and exact at the field's own nodes."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import spatial

from ..data.weights import polynomial
from ..mesh.geometry import shape_functions
from ..mesh.mesh import Mesh
from ..mesh.vertical import number_array
from ..runtime.errors import InputError
from ..runtime.rounding import ROUNDING
from ..runtime.startup import MPI
from .components import SCALAR
from .frames import centre_axes
from .injection import inject
from .local import LocalArray, refresh
from .neighbours import centre_velocity, to_neighbours

if TYPE_CHECKING:
    from .field import Field

_GREATEST_ANGLES = {"longitude": 2 * np.pi, "latitude": np.pi / 2}
_NOWHERE = np.iinfo(np.int64).max
_SLACK = 1e-4  # of a cell, by which a point may lie outside it, as one that was rounded to single precision does


class Centred(NamedTuple):
    """One component at the centres of the local columns, with fresh ghosts."""

    vertical: str | None  # the name of its dimension, if it has one
    heights: np.ndarray
    columns: np.ndarray


def centred(field: "Field") -> dict[str, Centred]:
    """Each component, on θ's levels or else as cell means. Collective."""
    mesh, space = field.mesh, field.space.name
    refresh(field)
    if space == "theta":
        return {SCALAR: Centred("z_face", mesh.levels, field.columns)}
    if space == "ground":
        return {SCALAR: Centred(None, np.zeros(1), field.columns)}
    if space == "rho":
        return {SCALAR: Centred("z" if mesh.extruded else None, mesh.heights, field.columns)}
    if space == "dg1":
        means = LocalArray(mesh, "rho")
        means.owned_columns[:] = field.at_nodes_of("rho")[0][:, 0]
        refresh(means)
        return {SCALAR: Centred("z" if mesh.extruded else None, mesh.heights, means.columns)}
    *horizontal, w = centre_velocity(field)
    vertical = "z" if mesh.extruded else None
    found = {name: Centred(vertical, mesh.heights, u) for name, u in zip("uv", horizontal, strict=False)}
    return found | {"w": Centred("z_face", mesh.levels, w)} if mesh.extruded else found


def at_heights(mesh: Mesh, heights: np.ndarray, columns: np.ndarray, ground: np.ndarray, z: np.ndarray) -> np.ndarray:
    """`columns` (n, heights) over that `ground` (n, 1), at the true heights `z` (n or 1, m); NaN outside the air."""
    lid = mesh.levels[-1]
    levels = (z - ground) / (1 - ground / lid)
    indices, shares = polynomial(heights, levels, 2, None, 1e-13 * lid)
    near = np.take_along_axis(columns[:, None], indices, axis=2)
    values = (shares * near).sum(axis=2)
    values = np.where(near.min(axis=2) >= 0, np.maximum(values, 0.0), values)
    return np.where(np.abs(levels / lid - 0.5) <= 0.5 + ROUNDING, values, np.nan)


def checked_points(mesh: Mesh, given: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """A user's coordinates by name, in the mesh's order."""
    if unknown := given.keys() - {*mesh.coordinate_names}:
        raise InputError(
            f"'{unknown.pop()}' is no coordinate of the mesh, which has {', '.join(mesh.coordinate_names)}."
        )
    points = {name: number_array(given[name], name) for name in mesh.coordinate_names if name in given}
    for name, values in points.items():
        if not (values.size and np.isfinite(values).all()):
            raise InputError(f"{name} must be one or more finite numbers, not {given[name]!r:.60}.")
        if np.abs(values).max() > (1 + ROUNDING) * _GREATEST_ANGLES.get(name, np.inf):
            raise InputError(f"a {name} of {np.abs(values).max():g} is beyond the sphere's. Give it in radians.")
    return points


def paired(points: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The same, broadcast to one shape."""
    try:
        return dict(zip(points, np.broadcast_arrays(*points.values()), strict=True))
    except ValueError:
        shapes = " and ".join(f"{name} has shape {values.shape}" for name, values in points.items())
        raise InputError(f"the points' coordinates do not pair up: {shapes}. Give each point all of them.") from None


def _along(directions: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The multiples (n, axes) of `directions` (n, axes, components) whose sums come nearest to `vectors`."""
    products, diagonal = directions @ directions.swapaxes(1, 2), np.arange(directions.shape[1])
    # Far outside a cell, directions may vanish or coincide. A pseudo-inverse would take ten times as long.
    products[:, diagonal, diagonal] = (1 + 1e-15) * products[:, diagonal, diagonal] + 1e-200
    return np.linalg.solve(products, directions @ vectors[..., None])[..., 0]


def _in_cells(mesh: Mesh, cells: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The reference coordinates ξ of `places` in those `cells`, by Newton's method."""
    corners, xi = mesh.coordinates[cells] - places[:, None], np.full((len(cells), mesh.dimension), 0.5)
    if mesh.on_sphere:  # Cells are flat, so a point is sought along its radius.
        up = places[:, None] / mesh.radius
        corners -= up * (corners * up).sum(axis=2, keepdims=True)
    for _ in range(1 if mesh.grid else 8):
        miss, *tangents = (shape_functions(xi, axis)[:, None] @ corners for axis in (None, *range(mesh.dimension)))
        xi = np.clip(xi - _along(np.hstack(tangents), miss[:, 0]), -0.25, 1.25)
    return xi


def _locate(mesh: Mesh, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which of `places` lie in owned cells, those cells, and ξ there. On a side, the lower cell wins. Collective."""
    corners = mesh.coordinates[: mesh.columns]
    centres = corners.mean(axis=1)
    reach = 1.5 * np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    near = spatial.KDTree(places).query_ball_point(centres, reach)
    cells = np.repeat(np.arange(mesh.columns), list(map(len, near)))
    points = np.fromiter(itertools.chain.from_iterable(near), int)
    xi = _in_cells(mesh, cells, places[points])
    is_inside = (np.abs(xi - 0.5) <= 0.5 + _SLACK).all(axis=1)
    if mesh.on_sphere:
        is_inside &= (places[points] * centres[cells]).sum(axis=1) > 0
    claims, winners = np.where(is_inside, mesh.cells.numbers[cells], _NOWHERE), np.full(len(places), _NOWHERE)
    np.minimum.at(winners, points, claims)
    mesh.comm.Allreduce(MPI.IN_PLACE, winners, MPI.MIN)
    wins = np.flatnonzero(is_inside & (claims == winners[points]))
    wins = wins[np.argsort(points[wins])]
    return points[wins], cells[wins], xi[wins]


class Probes:
    """Vertical lines at the flat arrays `horizontal`, by coordinate. Every rank gives the same, and all is collective.

    `ground` is the height of the terrain at each, and NaN if it is outside the mesh. This rank has the lines of the
    rising indices `own`, which lie in its `cells`, and over the `own_ground` (lines, 1).
    """

    def __init__(self, mesh: Mesh, horizontal: Mapping[str, np.ndarray]) -> None:
        self._mesh, self._horizontal = mesh, horizontal
        places = np.column_stack(list(horizontal.values()))
        if mesh.comm.allreduce(not np.array_equal(mesh.comm.bcast(places), places)):
            raise InputError("the ranks ask for different points. Give every rank all of them.")
        if mesh.on_sphere:
            (cos_x, cos_y), (sin_x, sin_y) = np.cos(places.T), np.sin(places.T)
            places = mesh.radius * np.column_stack([cos_y * cos_x, cos_y * sin_x, sin_y])
        self._count, (self.own, self.cells, xi) = len(places), _locate(mesh, places)
        cells, self._phi = self.cells[:, None], shape_functions(xi)
        self.own_ground = (self._phi * mesh.ground[self.cells]).sum(axis=1, keepdims=True)
        self._is_found = np.ones(self._count, bool)
        self._is_found = self.shared(np.ones(len(self.own))) > 0
        self.ground = self.shared(self.own_ground[:, 0])

        # A point lies between its column's centre and those of the nearer neighbours. At a wall the others serve.
        sides = 2 * np.arange(mesh.dimension) + (xi > 0.5)
        sides ^= mesh.walls[cells, sides]
        offsets = (self._phi - 1 / mesh.corners)[:, None] @ mesh.coordinates[self.cells]
        shares = (offsets @ np.linalg.pinv(to_neighbours(mesh)[cells, sides], rcond=1e-8))[:, 0]
        self._shares = np.where(abs(shares) < 1e-11, 0, shares)
        self._neighbours = np.where(self._shares == 0, cells, mesh.connectivity.neighbours[cells, sides])

    def shared(self, own: np.ndarray) -> np.ndarray:
        """Rows for this rank's points, as rows for all."""
        rows = np.zeros((self._count, *own.shape[1:]))
        rows[self.own] = own
        self._mesh.comm.Allreduce(MPI.IN_PLACE, rows, MPI.SUM)
        rows[~self._is_found] = np.nan
        return rows

    def require_inside(self, z: np.ndarray | None) -> None:
        """Refuse a line that misses the mesh, or a height on it that is outside the air."""
        lid, is_outside = self._mesh.levels[-1], ~self._is_found
        if z is not None:
            is_outside |= (z < self.ground - ROUNDING * lid) | (z > (1 + ROUNDING) * lid)
        if is_outside.any():
            at = is_outside.argmax()
            point = {**self._horizontal} | ({} if z is None else {"z": z})
            place = ", ".join(f"{name} = {values[at]:.9g}" for name, values in point.items())
            if self._is_found[at]:
                raise InputError(
                    f"the point {place} is outside the air, which is there from {self.ground[at]:g} to {lid:g} m."
                )
            raise InputError(f"the point {place} is outside the mesh, whose bounds are {self._mesh.bounds}.")

    def _change(self, columns: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Of `columns`, from the centre of each own line's cell to the line."""
        return (shares[..., None] * (columns[self._neighbours] - columns[self.cells, None])).sum(axis=1)

    def between_centres(self, components: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """From values (cells, n) with fresh ghosts to those on the `own` lines. NaN spreads to the lines beside it."""
        mesh, found = self._mesh, {}
        if mesh.on_sphere and "u" in components:  # Near a pole, east and north turn a long way from cell to cell.
            east, north = centre_axes(mesh).transpose(1, 2, 0)[..., None]
            cartesian = east * components["u"] + north * components["v"]
            vectors = np.stack([each[self.cells] + self._change(each, self._shares) for each in cartesian], axis=-1)
            positions = tuple(angles[self.own, None] for angles in self._horizontal.values())
            found = dict(zip("uv", mesh.local_components(vectors, positions), strict=True))
        for name, columns in components.items():
            if name not in found:
                lines = columns[self.cells] + self._change(columns, self._shares)
                is_positive = (columns[self.cells] >= 0) & (columns[self._neighbours] >= 0).all(axis=1)
                found[name] = np.where(is_positive, np.maximum(lines, 0.0), lines)
        return found

    def values(self, field: "Field", z: np.ndarray | None) -> dict[str, tuple[str | None, np.ndarray]]:
        """Each component's vertical dimension, and its values (lines, heights), or at one height `z` on each line."""
        mesh, parts, found = self._mesh, centred(field), {}
        on_lines = self.between_centres({name: part.columns for name, part in parts.items()})
        for axis, (name, (vertical, heights, columns)) in enumerate(parts.items()):
            lines = on_lines[name]
            if name in ("u", "v") and mesh.grid:  # Along its own axis, a component is linear within a cell.
                corners = inject(field.space, field.data)[self.cells, axis, :, 0]
                across = self._shares * (np.arange(mesh.dimension) != axis)
                lines = (self._phi[:, None] @ corners)[:, 0] + self._change(columns, across)
            if z is not None:
                lines = at_heights(mesh, heights, lines, self.own_ground, z[self.own, None])[:, 0]
            found[name] = vertical, self.shared(lines)
        return found


def values_at_points(field: "Field", given: Mapping[str, Any]) -> Any:
    """`Field.at`."""
    mesh, points = field.mesh, paired(checked_points(field.mesh, given))
    if field.space.name == "ground" and mesh.extruded:  # Its value holds at any height.
        points = paired({**points, "z": mesh.levels[-1]})
    if len(points) < len(mesh.coordinate_names):
        raise InputError(f"a point needs every coordinate, as in at({'=..., '.join(mesh.coordinate_names)}=...).")
    shape, flat = next(iter(points.values())).shape, {name: values.ravel() for name, values in points.items()}
    z = flat.pop("z", None)
    probes = Probes(mesh, flat)
    probes.require_inside(z)
    values = np.array([lines.reshape(shape) for _, lines in probes.values(field, z).values()])
    return values if field.space.name == "velocity" else values[0]
