"""The forces of the momentum equation, in weak form. Nothing acts on walls.

On each face the paper's forcing F is -c_p θ ΔΠ - ΔΦ. The geopotential's step ΔΦ is taken as -c_p θ̄ ΔΠ̄. Up a
column that is the background's discrete balance. Along a sloping layer it differs from g Δz by the background's
truncation error, which would otherwise stir air at rest. So F = -c_p (θ (ΔΠ - ΔΠ̄) + (θ - θ̄) ΔΠ̄).
"""

from typing import Any, NamedTuple

import numpy as np

from ..air.thermodynamics import C_P
from ..kernels.kernel import kernel, part
from ..kernels.spans import layers
from ..mesh.connectivity import Connectivity
from ..mesh.mesh import Mesh
from ..spaces.faces import Faces, Scale, owned_faces


class PressureForce(NamedTuple):
    """The factors of -c_p θ ΔΠ. Each has fresh near ghosts, or one row for all columns."""

    theta: np.ndarray  # (cells, levels)
    exner: np.ndarray  # (cells, layers)


@part
def _across_side(force: PressureForce, behind: int, ahead: int, k: Any) -> tuple[Any, Any]:
    """θ on the side between two cells, and the fall of Π across it."""
    theta, exner = force
    face_theta = 0.25 * (theta[behind, k] + theta[behind, k + 1] + (theta[ahead, k] + theta[ahead, k + 1]))
    return face_theta, exner[behind, k] - exner[ahead, k]


@part
def _across_level(force: PressureForce, cell: int, k: Any) -> tuple[Any, Any]:
    """θ on the level k, and the fall of Π across it."""
    return force.theta[cell, k], force.exner[cell, k - 1] - force.exner[cell, k]


@part
def _with_gravity(across: tuple[Any, Any], at_rest: tuple[Any, Any]) -> Any:
    (theta, fall), (theta_at_rest, fall_at_rest) = across, at_rest
    return C_P * (theta * (fall - fall_at_rest) + (theta - theta_at_rest) * fall_at_rest)


@kernel
def _add_forcing(
    mesh: Connectivity,
    inside: np.ndarray,
    at_rest: PressureForce,
    air: PressureForce,
    duration: float,
    known: Faces,
    out: Faces,
) -> None:
    first_owned = len(mesh.facet_cells) - len(out.sides)
    for facet in range(len(out.sides)):
        behind, ahead = mesh.facet_cells[first_owned + facet, 0], mesh.facet_cells[first_owned + facet, 1]
        for k in layers(out.sides.shape[-1]):
            theta, fall = _across_side(air, behind, ahead, k)
            if len(at_rest.exner) > 1:  # On level ground, gravity has no part in the sides.
                force = _with_gravity((theta, fall), _across_side(at_rest, behind, ahead, k))
            else:
                force = C_P * theta * fall
            out.sides[facet, k] = known.sides[facet, k] + duration * force
    for cell in range(len(out.levels)):
        for k in layers(out.levels.shape[-1]):
            force = _with_gravity(_across_level(air, cell, k), _across_level(at_rest, cell, k))
            out.levels[cell, k] = inside[k] * (known.levels[cell, k] + duration * force)


@kernel
def _add_pressure_force(
    mesh: Connectivity,
    inside: np.ndarray,
    force: PressureForce,
    duration: float,
    known: Faces,
    scale: Scale,
    out: Faces,
) -> None:
    first_owned = len(mesh.facet_cells) - len(out.sides)
    for facet in range(len(out.sides)):
        behind, ahead = mesh.facet_cells[first_owned + facet, 0], mesh.facet_cells[first_owned + facet, 1]
        for k in layers(out.sides.shape[-1]):
            total = known.sides[facet, k]
            if len(force.exner) > 1:  # or else it is the same in all columns
                theta, fall = _across_side(force, behind, ahead, k)
                total += duration * C_P * theta * fall
            out.sides[facet, k] = scale.facets[facet] * scale.layers[k] * total
    for cell in range(len(out.levels)):
        for k in layers(out.levels.shape[-1]):
            theta, fall = _across_level(force, cell, k)
            total = known.levels[cell, k] + duration * C_P * theta * fall
            out.levels[cell, k] = scale.cells[cell] * scale.levels[k] * inside[k] * total


class Forces:
    """Adds forces to a momentum, for air whose background has the force `at_rest`. Not collective.

    `known` and `out` are two distinct flat arrays of owned values, and a `known` that is None is zero.
    """

    def __init__(self, mesh: Mesh, at_rest: PressureForce) -> None:
        self._mesh, self._at_rest = mesh, at_rest
        self._inside = np.pad(np.ones(mesh.layers - 1), 1)  # 0 on floor and lid
        self._zero = Faces(np.zeros((1, mesh.layers)), np.zeros((1, mesh.layers + 1)))

    def _faces(self, owned: np.ndarray | None) -> Faces:
        return self._zero if owned is None else owned_faces(self._mesh, owned)

    def add_forcing(self, known: np.ndarray | None, air: PressureForce, duration: float, out: np.ndarray) -> None:
        """out = known + duration × F, with the θ and Π of `air`."""
        tables = self._mesh.connectivity, self._inside
        _add_forcing(*tables, self._at_rest, air, duration, self._faces(known), self._faces(out))

    def add_pressure_force(
        self, known: np.ndarray | None, force: PressureForce, duration: float, scale: Scale, out: np.ndarray
    ) -> None:
        """out = scale × (known - duration × c_p θ ΔΠ), with no gravity: each linearised force has this form."""
        tables = self._mesh.connectivity, self._inside
        _add_pressure_force(*tables, force, duration, self._faces(known), scale, self._faces(out))
