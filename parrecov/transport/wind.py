"""A given wind, as the fluxes through the faces of a mesh."""

import inspect
from typing import Any, NamedTuple

import numpy as np

from ..mesh.connectivity import side_corners
from ..mesh.geometry import contract, gauss_rule, jacobians, shape_functions, unit_corners
from ..mesh.mesh import Mesh
from ..runtime.errors import InputError
from ..runtime.functions import accepts
from ..runtime.rounding import ROUNDING
from ..runtime.startup import MPI
from ..spaces.arithmetic import require_same_mesh
from ..spaces.faces import normal_speeds, owned_walls
from ..spaces.field import Field
from ..spaces.local import LocalArray, refresh
from ..spaces.sampling import sample
from ..spaces.slopes import find_fluxes
from .courant import courant_rates

# A wind along a smooth boundary crosses the mesh's straight pieces a little: by this share of the
# greatest speed at an unstructured mesh's edge, and by this share of the steepest climb over terrain.
_EDGE_LEAK, _GROUND_LEAK = 0.05, 0.25


class WindAt(NamedTuple):
    """A wind at one time."""

    fluxes: LocalArray  # in m³/s, with fresh ghosts
    courant_rate: float  # the Courant number of a step of 1 s


def _takes_time(function: Any, coordinates: int) -> bool:
    """Whether `function` takes the time, after so many coordinates."""
    if not callable(function) or not accepts(function, coordinates + 1):
        return False
    if not accepts(function, coordinates):
        return True
    # An optional argument is the time only if it says so: it may as well be a parameter of the wind.
    return list(inspect.signature(function).parameters)[coordinates : coordinates + 1] in (["t"], ["time"])


def _rounding_share(mesh: Mesh, is_from_stream_function: bool) -> float:
    """The share of the greatest flow that may be rounding error, if a wind was worked out in single precision."""
    if not is_from_stream_function:
        return 8 * ROUNDING  # A sine at a wall is off by more, the more waves it has.
    # The differences of ψ shrink with the cells, and its errors do not.
    across = max(8, mesh.layers, mesh.cells.total ** (1 / mesh.dimension), *(axis.cells for axis in mesh.grid))
    return min(across * ROUNDING, 1e-3)


def _in_space(vectors: np.ndarray) -> np.ndarray:
    """`vectors` (..., components) with three components."""
    return np.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(0, 3 - vectors.shape[-1])])


def _ground_slopes(mesh: Mesh, xi: np.ndarray) -> np.ndarray:
    """∇h at the points `xi` of the owned cells; shape (columns, n, components)."""
    tangents = jacobians(mesh.coordinates[: mesh.columns], xi).tangents
    rises = [contract(shape_functions(xi, axis), mesh.ground[: mesh.columns, :, None]) for axis in range(xi.shape[1])]
    gradients = np.linalg.solve(contract(tangents, tangents.swapaxes(2, 3)), tangents)
    return contract(np.stack(rises, axis=3), gradients)[:, :, 0]


class Wind:
    """A wind on `mesh`, from either its `velocity` or its `stream_function`. Collective.

    A function takes the coordinates, and then the time in s if the wind changes. `velocity` gives
    the components along those coordinates in m/s; it may also be constants or a velocity Field.
    From a stream function ψ, (u, w) = (-∂ψ/∂z, ∂ψ/∂x) in a slice, and elsewhere (u, v) = (-∂ψ/∂y, ∂ψ/∂x)
    with w = 0; that wind is non-divergent to round-off. A wind must not cross a wall.
    """

    def __init__(self, mesh: Mesh, velocity: Any = None, *, stream_function: Any = None) -> None:
        if (velocity is None) == (stream_function is None):
            raise InputError("a wind needs either a velocity or a stream_function, and not both.")
        self.mesh = mesh
        self._function = stream_function if velocity is None else velocity
        self._has_time = _takes_time(self._function, len(mesh.coordinate_names))
        self._fluxes = LocalArray(mesh, "velocity")
        self._walls = owned_walls(mesh)
        self._time: float | None = None
        steepest = mesh.comm.allreduce(float(np.abs(_ground_slopes(mesh, unit_corners(mesh.dimension))).max()), MPI.MAX)
        self._rounding = _rounding_share(mesh, velocity is None)
        self._allowed_side_leak = _EDGE_LEAK if mesh.is_unstructured else self._rounding
        self._allowed_level_leak = max(_GROUND_LEAK * steepest, self._rounding)

        # Each owned facet is seen from the cell behind it, which is the same on any partition.
        facets = np.arange(len(mesh.facets))[mesh.facets.owned]
        self._cells = mesh.connectivity.facet_cells[facets, 0]
        matches = mesh.connectivity.facets[self._cells] == facets[:, None]
        # A periodic cell may have one facet on both of its sides. Then the side that it points out of wins.
        self._sides = np.argmax(matches * (2 + mesh.connectivity.outward[self._cells]), axis=1)
        self._normals = mesh.geometry.normals[self._cells, self._sides]
        if isinstance(velocity, Field):
            require_same_mesh(self, velocity)
            if velocity.space.name != "velocity":
                raise InputError(f"a wind needs a field in the space 'velocity', not '{velocity.space.name}'.")
            self._fill = self._copy_field
        elif velocity is None:
            self._prepare_stream_function()
        else:
            self._prepare_velocity()
        self.at(0.0)

    def _on_facets(self, along: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Positions (owned facets, len(along), *heights.shape) of the points `along` each facet."""
        axes = range(self.mesh.dimension)
        xi = np.array([np.insert(along, axis, end, axis=1) for axis in axes for end in (0, 1)])
        return self.mesh.positions(xi[self._sides], heights, self._cells)

    def _when(self, time: float) -> str:
        """For messages."""
        return f" at t = {time:g} s" if self._has_time else ""

    def _sample(self, points: tuple[np.ndarray, ...], time: float, what: str, components: int = 0) -> list[np.ndarray]:
        """Each component of the user's function at `points`. `what` names it in messages."""
        function = (lambda *position: self._function(*position, time)) if self._has_time else self._function
        return sample(self.mesh, function, points, what + self._when(time), components)

    def _psi(self, points: tuple[np.ndarray, ...], time: float) -> np.ndarray:
        (psi,) = self._sample(points, time, "the stream function")
        return psi

    def _copy_field(self, time: float) -> None:
        refresh(self._function)
        find_fluxes(self._function, self._fluxes)

    def _prepare_velocity(self) -> None:
        """Integrals over the faces, by two Gauss points along each direction of one."""
        mesh, thickness = self.mesh, np.diff(self.mesh.levels)
        along, shares = gauss_rule(2, mesh.dimension - 1)
        within_layer, _ = gauss_rule(2 if mesh.extruded else 1)
        heights = mesh.levels[:-1] + within_layer * thickness
        on_sides = self._on_facets(along, heights)
        side_weights = np.multiply.outer(shares, mesh.widening(heights) * thickness / len(heights))
        if mesh.has_terrain:  # `normals` has the squeeze of the middle of a side.
            *_, ground = self._on_facets(along, np.zeros((1, 1)))
            depth = mesh.levels[-1] - ground
            side_weights = side_weights * depth / depth.mean(axis=1, keepdims=True)
        normals = [part * side_weights for part in mesh.local_components(self._normals[:, None, None, None], on_sides)]

        xi, weights = gauss_rule(2, mesh.dimension)
        on_levels = mesh.positions(xi, mesh.levels) if mesh.extruded else ()
        areas = (weights * jacobians(mesh.coordinates[: mesh.columns], xi).area_element)[..., None]
        if mesh.has_terrain:  # The levels' slopes, along each horizontal coordinate
            of_ground = mesh.local_components(_ground_slopes(mesh, xi)[:, :, None], on_levels)
            slopes, flattening = np.array(of_ground), mesh.decay(mesh.levels) / mesh.widening(mesh.levels)
        components = len(mesh.coordinate_names)
        side_flux, level_flux = self._fluxes.faces

        def fill(time: float) -> None:
            velocity = self._sample(on_sides, time, "the wind", components)
            across = sum(normal * part for normal, part in zip(normals, velocity, strict=False))
            side_flux[mesh.facets.owned] = np.sum(across, axis=(1, 2))
            if mesh.extruded:
                *horizontal, upward = self._sample(on_levels, time, "the wind", components)
                if mesh.has_terrain:
                    upward = upward - np.sum(slopes * horizontal, axis=0) * flattening
                level_flux[: mesh.columns] = (areas * upward).sum(axis=1) * mesh.widening(mesh.levels) ** 2

        self._fill = fill

    def _prepare_stream_function(self) -> None:
        """Differences of ψ between the ends of each face."""
        mesh = self.mesh
        side_flux, level_flux = self._fluxes.faces
        corners = mesh.positions(unit_corners(mesh.dimension), mesh.levels if mesh.dimension == 1 else mesh.heights)
        if mesh.dimension == 1:
            ends = self._on_facets(unit_corners(0), mesh.levels)

            def fill(time: float) -> None:
                side_flux[mesh.facets.owned] = -np.diff(self._psi(ends, time)[:, 0])
                psi = self._psi(corners, time)
                level_flux[: mesh.columns] = psi[:, 1] - psi[:, 0]
                self._require_periodic(-np.diff(psi))
        elif mesh.has_terrain:
            raise InputError("a horizontal stream function gives a wind that blows into the terrain. Give a velocity.")
        else:
            ends = self._on_facets(unit_corners(1), mesh.heights)
            first, second = _in_space(mesh.coordinates[self._cells, side_corners(2)[self._sides].T])
            rightwards = np.cross(_in_space(self._normals), first if mesh.on_sphere else [0, 0, 1])
            factor = np.outer(np.sign(np.sum((second - first) * rightwards, axis=1)), np.diff(mesh.levels))
            # From the rise of ψ along each side of an anticlockwise cell, to the flux in its facet's direction
            side_factor = (mesh.connectivity.outward[: mesh.columns] * [1, -1, -1, 1])[..., None] * np.diff(mesh.levels)

            def fill(time: float) -> None:
                psi = self._psi(ends, time)
                side_flux[mesh.facets.owned] = factor * (psi[:, 1] - psi[:, 0])
                if not mesh.on_sphere:
                    by_side = np.diff(self._psi(corners, time)[:, side_corners(2)], axis=2)[:, :, 0]
                    self._require_periodic(by_side * side_factor)

        self._fill = fill

    def _require_periodic(self, by_side: np.ndarray) -> None:
        """Check that the fluxes (columns, sides, layers) that each cell sees are those of its facets."""
        mesh = self.mesh
        refresh(self._fluxes)
        gap = by_side - self._fluxes.faces.sides[mesh.connectivity.facets[: mesh.columns]]
        largest_gap, *largest_fluxes = self._greatest(np.abs(gap), np.abs(by_side), np.abs(self._fluxes.owned))
        if largest_gap > self._rounding * max(largest_fluxes):
            raise InputError("the stream function differs between the ends of a periodic mesh. Mend it, or add walls.")

    def _greatest(self, *magnitudes: np.ndarray) -> list[float]:
        """The greatest value of each array over all ranks, in one reduction."""
        greatest = np.array([values.max(initial=0) for values in magnitudes])
        self.mesh.comm.Allreduce(MPI.IN_PLACE, greatest, MPI.MAX)
        return greatest.tolist()

    def _close_walls(self, time: float) -> None:
        """Set the fluxes through walls to zero, or refuse the wind if they are too large for that."""
        speeds = np.abs(normal_speeds(self.mesh, self._fluxes.owned))
        leaks = speeds[self._walls]
        is_side = self._walls < len(self._cells) * self.mesh.layers
        fastest, side_leak, level_leak = self._greatest(speeds, leaks[is_side], leaks[~is_side])
        for where, leak, allowed in (
            ("a side wall", side_leak, self._allowed_side_leak),
            ("the floor or the lid", level_leak, self._allowed_level_leak),
        ):
            if leak > allowed * fastest:
                when = self._when(time)
                raise InputError(f"the wind blows through {where} at {leak:.3g} m/s{when}. Make it blow along there.")
        self._fluxes.owned[self._walls] = 0

    def at(self, time: float) -> WindAt:
        """The fluxes at `time`, which the next call overwrites, and the Courant number of a step of 1 s."""
        moment = time if self._has_time else 0.0
        if moment != self._time or isinstance(self._function, Field):
            self._time = None  # in case the wind is refused, with the fluxes half written
            self._fill(time)
            self._close_walls(time)
            refresh(self._fluxes)
            self._rate = courant_rates(self._fluxes).total
            self._time = moment
        return WindAt(self._fluxes, self._rate)

    def __repr__(self) -> str:
        return f"{'changing' if self._has_time else 'steady'} wind on a {self.mesh}"
