"""Global measures of the model's state."""

import math
from typing import Any

import numpy as np

from ..air.thermodynamics import C_V, GRAVITY, exner
from ..kernels.kernel import kernel, part
from ..kernels.lanes import larger, layers, smaller, spread
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..runtime.ranges import joined_ranges
from ..runtime.startup import MPI
from ..spaces.faces import Faces
from ..spaces.field import Field, component_names
from ..spaces.injection import horizontal_velocity
from ..spaces.local import refresh


@part
def _widen(extremes: np.ndarray, row: int, k: Any, least: Any, greatest: Any) -> None:
    extremes[row, 0, k] = larger(extremes[row, 0, k], -least)
    extremes[row, 1, k] = larger(extremes[row, 1, k], greatest)


@kernel
def _survey(
    mesh: Connectivity,
    geometry: Geometry,
    ground: np.ndarray,
    heights: np.ndarray,
    v: Faces,
    rho: np.ndarray,
    theta: np.ndarray,
    background: np.ndarray,
    sums: np.ndarray,
    in_layers: np.ndarray,
    on_levels: np.ndarray,
) -> None:
    """For each layer, the `sums` of mass, of its rounding error, and of energy, per metre of height.

    `in_layers` has the ranges of ρ and of the horizontal velocity, and `on_levels` those of θ′ and w,
    each as (-least, greatest).
    """
    corners = 1 << len(mesh.axes)
    for cell in range(len(rho)):
        area = geometry.area[cell]
        for k in layers(theta.shape[-1]):
            departure = theta[cell, k] - background[cell, k]
            w, w_above = v.levels[cell, k] * (1 / area), v.levels[cell, k + 1] * (1 / area)
            _widen(on_levels, 0, k, departure, departure)
            _widen(on_levels, 1, k, w, w)
            _widen(in_layers, 0, k, rho[cell, k], rho[cell, k])
            specific = 0.25 * (w * w + w_above * w_above)
            for component in range(len(mesh.axes)):
                least, greatest = spread(np.inf), spread(-np.inf)
                for corner in range(corners):
                    u = horizontal_velocity(mesh, geometry, v.sides, cell, component, corner, k)
                    least, greatest = smaller(least, u), larger(greatest, u)
                    specific += u * u * (0.5 / corners)
                _widen(in_layers, 1 + component, k, least, greatest)
            cell_theta, mass = 0.5 * (theta[cell, k] + theta[cell, k + 1]), rho[cell, k] * area
            specific += GRAVITY * (heights[0, k] + ground[cell] * heights[1, k])
            sums[2, k] += mass * (specific + C_V * cell_theta * exner(rho[cell, k], cell_theta))
            before, addition = sums[0, k], mass + sums[1, k]  # Kahan's sum
            sums[0, k] = after = before + addition
            sums[1, k] = addition - (after - before)


class StateMeasures:
    """Gives mass (kg), total energy (J) and extrema (SI units) when called. Collective.

    In a slice, totals are per metre of y. A cell's kinetic energy uses the mean of |v|² over its nodes.
    """

    def __init__(self, velocity: Field, rho: Field, theta: Field, theta_background: Field) -> None:
        self._velocity, mesh = velocity, rho.mesh
        heights = np.array([mesh.heights, mesh.decay(mesh.heights)])
        state = velocity.faces, rho.owned_columns, theta.columns, theta_background.columns
        self._given = mesh.connectivity, mesh.geometry, mesh.centre_ground, heights, *state
        self._names = "theta_prime", "rho", *component_names(mesh)

    def __call__(self) -> dict[str, float]:
        mesh = self._velocity.mesh
        sums, extremes = np.zeros((3, mesh.layers)), np.full((len(self._names), 2, mesh.layers + 1), -math.inf)
        refresh(self._velocity)
        _survey(*self._given, sums, extremes[1:-1, :, :-1], extremes[:: len(extremes) - 1])
        totals = (sums[::2] * mesh.geometry.thickness).sum(axis=1)
        mesh.comm.Allreduce(MPI.IN_PLACE, totals, MPI.SUM)
        mass, energy = totals.tolist()
        return {"mass": mass, "energy": energy, **joined_ranges(mesh.comm, self._names, extremes.max(axis=2))}
