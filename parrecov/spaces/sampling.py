"""Users' functions of position, on a mesh."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..mesh.geometry import contract, gauss_rule, shape_functions, unit_corners
from ..mesh.mesh import Mesh
from ..runtime.functions import evaluate, unrepeatable_part
from .frames import turned


def sample(mesh: Mesh, function: Any, points: Sequence[np.ndarray], what: str, components: int = 0) -> list[np.ndarray]:
    """`evaluate`, at `points` that have the mesh's coordinates. Collective."""
    return evaluate(mesh.comm, function, mesh.coordinate_names, points, what, components)


def node_positions(mesh: Mesh, space: str) -> tuple[np.ndarray, ...]:
    """The coordinates of the owned nodes of ρ's, θ's or the ground's space, or for any other `space` of DG1's."""
    heights = {"rho": mesh.heights, "theta": mesh.levels, "ground": np.zeros(1)}
    if space in heights:
        return mesh.positions(np.full((1, mesh.dimension), 0.5), heights[space])
    return mesh.positions(unit_corners(mesh.dimension), np.array([mesh.levels[:-1], mesh.levels[1:]]))


def project_to_dg1(mesh: Mesh, function: Any, what: str, components: int = 0) -> np.ndarray:
    """The L2 projection of `function` into DG1, on the owned cells. Collective."""
    xi, weights = gauss_rule(3, mesh.dimension)
    zeta, layer_weights = gauss_rule(3)
    phi, psi = shape_functions(xi), shape_functions(zeta)
    across = contract(
        np.linalg.inv(mesh.geometry.mass[: mesh.columns]), phi.T * mesh.base_weights(xi, weights)[:, None]
    )
    along = np.linalg.solve(psi.T * layer_weights @ psi, psi.T * layer_weights)
    out = np.zeros((mesh.columns, max(components, 1), mesh.corners, 2, mesh.layers))
    for point, level in np.ndindex(len(xi), len(zeta)):
        points = mesh.positions(xi[point : point + 1], mesh.levels[:-1] + zeta[level] * np.diff(mesh.levels))
        factor = across[:, :, point, None, None] * along[:, level, None]
        parts = sample(mesh, function, points, what, components)
        for component, values in enumerate(turned(mesh, parts, xi[point : point + 1]) if components else parts):
            out[:, component] += factor * values[:, :, None]
    return out


def chance_in(mesh: Mesh, function: Any, what: str, components: int = 0) -> float:
    """The `unrepeatable_part` of `function`, at the centres of the cells. Collective."""
    asked = function if callable(function) else lambda *position: function  # A constant may differ between ranks.
    return unrepeatable_part(mesh.comm, asked, node_positions(mesh, "rho"), max(components, 1), what)
