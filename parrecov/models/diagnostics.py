"""Global measures of the model's state."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..air.thermodynamics import C_V, GRAVITY, exner
from ..kernels.kernel import kernel, part
from ..kernels.lanes import larger, smaller
from ..kernels.spans import layers
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..runtime.ranges import joined_ranges
from ..runtime.startup import MPI
from ..spaces.components import component_names
from ..spaces.faces import Faces
from ..spaces.field import Field
from ..spaces.frames import speed_geometry
from ..spaces.injection import horizontal_velocity
from ..spaces.local import refresh


class _Sums(NamedTuple):
    """Over each layer, per metre of height."""

    mass: np.ndarray
    mass_error: np.ndarray  # what rounding has left out of `mass` (Kahan's sum)
    energy: np.ndarray


class _Extremes(NamedTuple):
    """Over each layer or level, as (components, -least or greatest, layers or levels)."""

    theta_prime: np.ndarray
    rho: np.ndarray
    horizontal: np.ndarray
    w: np.ndarray


@part
def _widen(extremes: np.ndarray, component: int, k: Any, least: Any, most: Any) -> None:
    extremes[component, 0, k] = larger(extremes[component, 0, k], -least)
    extremes[component, 1, k] = larger(extremes[component, 1, k], most)


@kernel
def _survey(
    mesh: Connectivity,
    geometry: Geometry,
    has_means: bool,
    ground: np.ndarray,
    heights: np.ndarray,
    decay: np.ndarray,
    curvature: float,
    w_factors: np.ndarray,
    v: Faces,
    rho: np.ndarray,
    theta: np.ndarray,
    background: np.ndarray,
    sums: _Sums,
    extremes: _Extremes,
) -> None:
    corners = 1 if has_means else 1 << len(mesh.axes)
    for cell in range(len(rho)):
        area = geometry.area[cell]
        for k in layers(theta.shape[-1]):
            departure = theta[cell, k] - background[cell, k]
            w, w_above = (
                v.levels[cell, k] * w_factors[k] * (1 / area),
                v.levels[cell, k + 1] * w_factors[k + 1] * (1 / area),
            )
            _widen(extremes.theta_prime, 0, k, departure, departure)
            _widen(extremes.w, 0, k, w, w)
            _widen(extremes.rho, 0, k, rho[cell, k], rho[cell, k])
            specific = 0.25 * (w * w + w_above * w_above)
            for component in range(len(mesh.axes)):
                least, most = np.inf, -np.inf
                for corner in range(corners):
                    u = horizontal_velocity(mesh, geometry, v.sides, cell, component, corner, k)
                    least, most = smaller(least, u), larger(most, u)
                    specific += u * u * (0.5 / corners)
                _widen(extremes.horizontal, component, k, least, most)
            cell_theta, mass = 0.5 * (theta[cell, k] + theta[cell, k + 1]), rho[cell, k] * area
            z = heights[k] + ground[cell] * decay[k]
            specific += GRAVITY * (z / (1 + curvature * z) if curvature else z)
            sums.energy[k] += mass * (specific + C_V * cell_theta * exner(rho[cell, k], cell_theta))
            before, addition = sums.mass[k], mass + sums.mass_error[k]
            sums.mass[k] = after = before + addition
            sums.mass_error[k] = addition - (after - before)


class StateMeasures:
    """Gives mass (kg), total energy (J) and extrema (SI units) when called. Collective.

    In a slice, totals are per metre of y. A cell's kinetic energy uses the mean of |v|² over its nodes.
    On the sphere, that and the extrema use the cell means of u and v.
    """

    def __init__(self, velocity: Field, rho: Field, theta: Field, theta_background: Field) -> None:
        self._velocity, mesh = velocity, rho.mesh
        state = velocity.faces, rho.owned_columns, theta.columns, theta_background.columns
        geometry = speed_geometry(mesh)
        if mesh.on_sphere:  # At a skewed cell's corners, a zonal wind would seem to blow northwards too.
            means = np.einsum("nc,ncsa->nsa", geometry.mean, geometry.basis)
            geometry = geometry._replace(basis=np.ascontiguousarray(means[:, None]))
        self._given = (
            mesh.connectivity,
            geometry,
            mesh.on_sphere,
            mesh.centre_ground,
            mesh.heights,
            mesh.decay(mesh.heights),
            1 / mesh.radius,
            mesh.widening(mesh.levels) ** -2,
            *state,
        )
        self._names = "theta_prime", "rho", *component_names(mesh)

    def __call__(self) -> dict[str, float]:
        mesh = self._velocity.mesh
        sums = _Sums(*np.zeros((3, mesh.layers)))
        extremes = _Extremes(
            theta_prime=np.full((1, 2, mesh.layers + 1), -math.inf),
            rho=np.full((1, 2, mesh.layers), -math.inf),
            horizontal=np.full((mesh.dimension, 2, mesh.layers), -math.inf),
            w=np.full((1, 2, mesh.layers + 1), -math.inf),
        )
        refresh(self._velocity)
        _survey(*self._given, sums, extremes)
        totals = (np.array([sums.mass, sums.energy]) * mesh.geometry.thickness).sum(axis=1)
        mesh.comm.Allreduce(MPI.IN_PLACE, totals, MPI.SUM)
        mass, energy = totals.tolist()
        by_name = np.concatenate([rows.max(axis=2) for rows in extremes])
        return {"mass": mass, "energy": energy, **joined_ranges(mesh.comm, self._names, by_name)}
