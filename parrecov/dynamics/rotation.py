"""How a model's frame rotates, from a user's arguments."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..mesh.connectivity import side_corners
from ..mesh.geometry import unit_corners
from ..mesh.mesh import Mesh
from ..runtime.console import warn
from ..runtime.errors import InputError, real_number
from ..runtime.functions import evaluate
from ..runtime.ranges import greatest

Profile = Callable[[np.ndarray], Any]  # (u, v) in m/s, from z in m


def _finite(value: Any, count: int) -> list[float] | None:
    """The `count` finite numbers that a sequence holds, if it does."""
    items = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(items, tuple | list) or len(items) != count:
        return None
    numbers = [real_number(each) for each in items]
    return numbers if all(map(math.isfinite, numbers)) else None


class Rotation:
    """The sphere's angular velocity `rotation`, or a plane's parameter `coriolis`, both in 1/s. It is false if zero.

    `spin` is the first as a vector, and `geostrophic` the Profile of any geostrophic wind.
    """

    def __init__(self, mesh: Mesh, rotation: Any, coriolis: Any, geostrophic_wind: Any) -> None:
        self._mesh, self._f = mesh, coriolis if callable(coriolis) else real_number(coriolis)
        if not (callable(self._f) or math.isfinite(self._f)):
            raise InputError(f"coriolis must be a finite number in 1/s, such as 1e-4, or a function, not {coriolis!r}.")
        if not (spin := _finite(rotation, 3) or _finite([0, 0, real_number(rotation)], 3)):
            raise InputError(
                f"rotation must be a finite number in rad/s, such as 7.292e-5, or a vector of three, not {rotation!r}."
            )
        self.spin = np.array(spin)
        if mesh.on_sphere and (self._f or geostrophic_wind is not None):
            raise InputError("coriolis and geostrophic_wind are for flat meshes. On the sphere, give rotation=Ω.")
        if not mesh.on_sphere and self.spin.any():
            raise InputError("rotation is for the sphere. On a flat mesh, give coriolis=f, which is 2Ω sin(latitude).")
        self.geostrophic: Profile | None = geostrophic_wind
        self.parameters: dict[str, Any] = {"rotation": spin} if self.spin.any() else {}
        if self._f:
            self.parameters["coriolis"] = getattr(self._f, "__name__", "function") if callable(self._f) else self._f
        if callable(self._f):
            self._warn_of_seam()
        if geostrophic_wind is None:
            return
        if not self._f:
            raise InputError("a geostrophic_wind needs a Coriolis force to balance. Give coriolis=f too.")
        if pair := _finite(geostrophic_wind, 2):
            self.geostrophic = lambda z: pair
        elif not callable(geostrophic_wind):
            raise InputError(
                f"geostrophic_wind must be (u, v) in m/s, or a function of z for them, not {geostrophic_wind!r}."
            )
        self.parameters["geostrophic_wind"] = pair or getattr(geostrophic_wind, "__name__", "function")

    def _warn_of_seam(self) -> None:
        """Two cells give a side the same f, unless it is a periodic end across which the function is not periodic."""
        mesh, tables = self._mesh, self._mesh.connectivity
        f = self.coriolis_parameter(unit_corners(mesh.dimension)[side_corners(mesh.dimension)].mean(axis=1))
        jumps = np.abs(f - f[tables.neighbours, tables.far_sides])[: mesh.columns]
        jump, size = greatest(mesh.comm, jumps.max()), greatest(mesh.comm, np.abs(f).max())
        if jump > 1e-6 * size and mesh.comm.rank == 0:
            warn(
                f"coriolis jumps by {jump:.3g}/s across the mesh's periodic ends, and waves will run along that jump. "
                "Give the mesh walls there, or make the function periodic."
            )

    def __bool__(self) -> bool:
        return bool(self.parameters)

    def coriolis_parameter(self, xi: np.ndarray) -> np.ndarray:
        """f at the points `xi` of all local cells; shape (cells, n). Collective."""
        mesh = self._mesh
        positions = mesh.positions(xi, np.zeros(()), slice(None))
        if mesh.on_sphere:
            (longitude, latitude, *_), (x, y, z) = positions, 2 * self.spin
            return np.cos(latitude) * (x * np.cos(longitude) + y * np.sin(longitude)) + z * np.sin(latitude)
        if not callable(self._f):
            return np.full(positions[0].shape, self._f)
        names = mesh.coordinate_names[: mesh.dimension]
        (f,) = evaluate(mesh.comm, self._f, names, positions[: mesh.dimension], "coriolis")
        return f
