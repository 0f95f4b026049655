"""Centred terms of the continuity equation, in ρ's space. A wind is given by its fluxes, which are zero on walls."""

from typing import Any

import numpy as np

from ..kernels.kernel import kernel, part
from ..kernels.spans import layers
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..spaces.faces import Faces
from ..spaces.local import LocalArray


@part
def convergence(mesh: Connectivity, geometry: Geometry, rho: np.ndarray, v: Faces, cell: int, k: Any) -> Any:
    """-∇·(ρv), with the mean of ρ on each face."""
    own = rho[cell, k]
    inflow = (own + rho[cell, k - 1]) * v.levels[cell, k] - (own + rho[cell, k + 1]) * v.levels[cell, k + 1]
    for side in range(2 * len(mesh.axes)):
        outflow = mesh.outward[cell, side] * v.sides[mesh.facets[cell, side], k]
        inflow -= (own + rho[mesh.neighbours[cell, side], k]) * outflow
    return inflow * (0.5 / geometry.area[cell]) * geometry.per_metre[k]


@kernel
def _add_convergence(
    mesh: Connectivity, geometry: Geometry, rho: np.ndarray, v: Faces, dt: float, out: np.ndarray
) -> None:
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            out[cell, k] += dt * convergence(mesh, geometry, rho, v, cell, k)


def add_convergence(rho: np.ndarray, wind: LocalArray, dt: float, out: np.ndarray) -> None:
    """out -= Δt ∇·(ρ wind), in the columns that `out` has. `rho` is (cells, layers), or one row for all."""
    _add_convergence(wind.mesh.connectivity, wind.mesh.geometry, rho, wind.faces, dt, out)


@kernel
def _compress(mesh: Connectivity, geometry: Geometry, v: Faces, dt: float, rho: np.ndarray) -> None:
    for cell in range(len(rho)):
        for k in layers(rho.shape[-1]):
            outflow = v.levels[cell, k + 1] - v.levels[cell, k]
            for side in range(2 * len(mesh.axes)):
                outflow += mesh.outward[cell, side] * v.sides[mesh.facets[cell, side], k]
            rho[cell, k] *= 1 - outflow * (dt / geometry.area[cell]) * geometry.per_metre[k]


def compress(rho: np.ndarray, wind: LocalArray, dt: float) -> None:
    """ρ ← ρ (1 - Δt ∇·wind), in the columns that `rho` has."""
    _compress(wind.mesh.connectivity, wind.mesh.geometry, wind.faces, dt, rho)
