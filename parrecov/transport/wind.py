"""A given wind, as the fluxes through the faces of a mesh."""

import inspect
from typing import Any

import numpy as np

from ..mesh.connectivity import side_corners
from ..mesh.geometry import gauss_rule, unit_corners
from ..mesh.mesh import Mesh
from ..runtime.errors import InputError
from ..runtime.startup import MPI
from ..spaces.faces import face_areas, wall_faces
from ..spaces.field import Field, LocalArray, refresh, require_same_mesh
from ..spaces.sampling import accepts, sample
from .upwind import courant_number

_LEAK = 1e-9  # Flow through a wall up to this share of the greatest speed is rounding error.


def _takes_time(function: Any, coordinates: int) -> bool:
    if not callable(function) or not accepts(function, coordinates + 1):
        return False
    if not accepts(function, coordinates):
        return True
    # An optional argument is the time only if it says so: it may as well be a parameter of the wind.
    return list(inspect.signature(function).parameters)[coordinates : coordinates + 1] in (["t"], ["time"])


class Wind:
    """A wind on `mesh`, from either its `velocity` or its `stream_function`. Collective.

    A function takes the coordinates, and then the time in s if the wind changes. `velocity` gives
    (u, w) in a slice, or (eastward, northward) on a sphere, in m/s; it may also be a constant pair or a
    velocity Field. From a stream function ψ, (u, w) = (-∂ψ/∂z, ∂ψ/∂x), and likewise on a sphere;
    that wind is non-divergent to round-off. A wind must not cross a wall.
    """

    def __init__(self, mesh: Mesh, velocity: Any = None, *, stream_function: Any = None) -> None:
        if (velocity is None) == (stream_function is None):
            raise InputError("a wind needs either a velocity or a stream_function, and not both.")
        self.mesh = mesh
        self._function = stream_function if velocity is None else velocity
        self._has_time = _takes_time(self._function, len(mesh.coordinate_names))
        self._fluxes = LocalArray(mesh, "velocity")
        self._walls = np.flatnonzero(wall_faces(mesh)[self._fluxes.space.owned])
        self._time: float | None = None

        # Each owned facet is seen from the cell behind it, which is the same on any partition.
        facets = np.arange(len(mesh.facets))[mesh.facets.owned]
        self._cells = mesh.connectivity.facet_cells[facets, 0]
        matches = mesh.connectivity.facets[self._cells] == facets[:, None]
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

    def _sample(self, points: tuple[np.ndarray, ...], time: float, what: str, components: int = 0) -> list[np.ndarray]:
        function = (lambda *position: self._function(*position, time)) if self._has_time else self._function
        return sample(self.mesh, function, points, what + f" at t = {time:g} s" * self._has_time, components)

    def _copy_field(self, time: float) -> None:
        self._fluxes.owned[:] = self._function.owned

    def _prepare_velocity(self) -> None:
        """Face means, by two Gauss points along each direction of a face."""
        mesh, thickness = self.mesh, self.mesh.geometry.thickness
        zeta = gauss_rule(2 if mesh.extruded else 1)[0]
        on_sides = self._on_facets(gauss_rule(2, mesh.dimension - 1)[0], mesh.levels[:-1] + zeta * thickness)
        on_levels = mesh.positions(gauss_rule(2, mesh.dimension)[0], mesh.levels) if mesh.extruded else ()
        normals = mesh.local_components(self._normals[:, None, None, None], on_sides)
        components = len(mesh.coordinate_names)
        side_flux, level_flux = self._fluxes.views

        def fill(time: float) -> None:
            velocity = self._sample(on_sides, time, "the wind", components)
            across = sum(normal * part for normal, part in zip(normals, velocity, strict=False))
            side_flux[mesh.facets.owned] = np.mean(across, axis=(1, 2)) * thickness
            if mesh.extruded:
                upward = self._sample(on_levels, time, "the wind", components)[-1]
                level_flux[: mesh.columns] = upward.mean(axis=1) * mesh.geometry.area[: mesh.columns, None]

        self._fill = fill

    def _prepare_stream_function(self) -> None:
        """Differences of ψ between the ends of each face."""
        mesh, what = self.mesh, "the stream function"
        side_flux, level_flux = self._fluxes.views
        ends = self._on_facets(unit_corners(mesh.dimension - 1), mesh.levels if mesh.extruded else mesh.heights)
        if mesh.on_sphere:
            first, second = mesh.coordinates[self._cells, side_corners(2)[self._sides].T]
            sign = np.sign(np.sum((second - first) * np.cross(self._normals, first), axis=1))[:, None]

            def fill(time: float) -> None:
                (psi,) = self._sample(ends, time, what)
                side_flux[mesh.facets.owned] = sign * (psi[:, 1] - psi[:, 0])
        else:
            corners = mesh.positions(unit_corners(1), mesh.levels)

            def fill(time: float) -> None:
                side_flux[mesh.facets.owned] = -np.diff(self._sample(ends, time, what)[0][:, 0])
                (psi,) = self._sample(corners, time, what)
                level_flux[: mesh.columns] = psi[:, 1] - psi[:, 0]
                if not mesh.parameters["walls"]:
                    self._require_periodic(psi)

        self._fill = fill

    def _require_periodic(self, psi: np.ndarray) -> None:
        """Check that ψ (owned cells, corners, levels) gives one flux for the two ends of a periodic slice."""
        mesh = self.mesh
        numbers = mesh.cells.numbers[: mesh.columns]
        gap = np.diff(psi[numbers == 0, 0].sum(axis=0) - psi[numbers == mesh.cells.total - 1, 1].sum(axis=0))
        gap, size = mesh.comm.allreduce(gap), mesh.comm.allreduce(float(np.abs(psi).max()), MPI.MAX)
        if np.abs(gap).max() > _LEAK * size:
            raise InputError("the stream function differs between the ends of a periodic slice. Mend it, or add walls.")

    def _close_walls(self, time: float) -> None:
        fluxes = self._fluxes
        speeds = np.abs(fluxes.owned) / face_areas(self.mesh)[fluxes.space.owned]
        leaks, on_side = speeds[self._walls], self._walls < len(self._cells) * self.mesh.layers
        greatest = np.array([part.max(initial=0) for part in (speeds, leaks[on_side], leaks[~on_side])])
        self.mesh.comm.Allreduce(MPI.IN_PLACE, greatest, MPI.MAX)
        for leak, where, name in zip(greatest[1:], ("a side wall", "the floor or the lid"), "uw", strict=True):
            if leak > _LEAK * greatest[0]:
                when = f" at t = {time:g} s" * self._has_time
                raise InputError(f"the wind blows through {where} at {leak:.3g} m/s{when}. Make {name} zero there.")
        fluxes.owned[self._walls] = 0

    def at(self, time: float) -> tuple[LocalArray, float]:
        """The fluxes at `time`, ghosts included, and the Courant number of a step of 1 s."""
        moment = time if self._has_time else 0.0
        if moment != self._time or isinstance(self._function, Field):
            self._time = None
            self._fill(time)
            self._close_walls(time)
            refresh(self._fluxes)
            self._time, self._rate = moment, courant_number(self._fluxes, 1.0)
        return self._fluxes, self._rate

    def __repr__(self) -> str:
        return f"{'changing' if self._has_time else 'steady'} wind on a {self.mesh}"
