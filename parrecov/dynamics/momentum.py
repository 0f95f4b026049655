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


@kernel
def find_loaded_theta(theta: np.ndarray, water: np.ndarray, out: np.ndarray) -> None:
    """θ/(1 + water), on which the pressure acts in moist air."""
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            out[cell, k] = theta[cell, k] / (1 + water[cell, k])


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
def _with_gravity(across: tuple[Any, Any], at_rest: tuple[Any, Any], is_linear: bool) -> Any:
    (theta, fall), (theta_at_rest, fall_at_rest) = across, at_rest
    if is_linear:
        return C_P * (theta * fall + theta_at_rest * fall_at_rest)
    return C_P * (theta * (fall - fall_at_rest) + (theta - theta_at_rest) * fall_at_rest)


@part
def _owned_facet(mesh: Connectivity, cell: int, side: int, count: int) -> Any:
    """The index of a side among the `count` owned facets, if `cell` is behind it; else a negative number.

    Taking the facets cell by cell, a kernel reads each column while it is in cache.
    """
    facet = mesh.facets[cell, side]
    return np.int64(facet) - (len(mesh.facet_cells) - count) if mesh.facet_cells[facet, 0] == cell else -1


@kernel
def _add_forcing(
    mesh: Connectivity,
    inside: np.ndarray,
    at_rest: PressureForce,
    air: PressureForce,
    is_linear: bool,
    duration: float,
    known: Faces,
    scale: Scale,
    out: Faces,
) -> None:
    """If it `is_linear`, `air` has θ̄ and a change of Π, `at_rest` has a change of θ and Π̄, and F is their sum."""
    for cell in range(len(mesh.facets)):
        for side in range(2 * len(mesh.axes)):
            facet = _owned_facet(mesh, cell, side, len(out.sides))
            if facet < 0:
                continue
            for k in layers(out.sides.shape[-1]):
                theta, fall = _across_side(air, cell, mesh.neighbours[cell, side], k)
                if len(at_rest.exner) > 1:  # On level ground, gravity has no part in the sides.
                    force = _with_gravity(
                        (theta, fall), _across_side(at_rest, cell, mesh.neighbours[cell, side], k), is_linear
                    )
                else:
                    force = C_P * theta * fall
                out.sides[facet, k] = scale.facets[facet] * scale.layers[k] * (known.sides[facet, k] + duration * force)
        if cell >= len(out.levels):
            continue
        for k in layers(out.levels.shape[-1]):
            force = _with_gravity(_across_level(air, cell, k), _across_level(at_rest, cell, k), is_linear)
            total = known.levels[cell, k] + duration * force
            out.levels[cell, k] = scale.cells[cell] * scale.levels[k] * inside[k] * total


@kernel
def _pressure_force(
    mesh: Connectivity, inside: np.ndarray, force: PressureForce, duration: float, scale: Scale, keep: bool, out: Faces
) -> None:
    """out = scale × duration × force, plus what was there if `keep`."""
    sides = 0 if keep and len(force.exner) == 1 else 2 * len(mesh.axes)  # One row of Π gives them no force.
    for cell in range(len(mesh.facets)):
        for side in range(sides):
            facet = _owned_facet(mesh, cell, side, len(out.sides))
            if facet < 0:
                continue
            for k in layers(out.sides.shape[-1]):
                theta, fall = _across_side(force, cell, mesh.neighbours[cell, side], k)
                change = duration * C_P * scale.facets[facet] * scale.layers[k] * theta * fall
                out.sides[facet, k] = out.sides[facet, k] + change if keep else change
        if cell >= len(out.levels):
            continue
        for k in layers(out.levels.shape[-1]):
            theta, fall = _across_level(force, cell, k)
            change = duration * C_P * scale.cells[cell] * scale.levels[k] * inside[k] * theta * fall
            out.levels[cell, k] = out.levels[cell, k] + change if keep else change


class Forces:
    """For air whose background has the force `at_rest`. Arrays are flat, distinct and owned. Not collective."""

    def __init__(self, mesh: Mesh, at_rest: PressureForce) -> None:
        self._mesh, self._at_rest = mesh, at_rest
        self._inside = np.pad(np.ones(mesh.layers - 1), 1)  # 0 on floor and lid
        self._zero = Faces.zeros(mesh)

    def add_forcing(
        self, known: np.ndarray | None, air: PressureForce, duration: float, scale: Scale, out: np.ndarray
    ) -> None:
        """out = scale × (known + duration × F), with the θ and Π of `air`. A `known` that is None is zero."""
        mesh, given = self._mesh, self._zero if known is None else owned_faces(self._mesh, known)
        _add_forcing(
            mesh.connectivity, self._inside, self._at_rest, air, False, duration, given, scale, owned_faces(mesh, out)
        )

    def add_linear_forcing(
        self,
        known: np.ndarray,
        pressure: PressureForce,
        buoyancy: PressureForce,
        duration: float,
        scale: Scale,
        out: np.ndarray,
    ) -> None:
        """The same, with the two linearised forces in place of F."""
        mesh, given, result = self._mesh, owned_faces(self._mesh, known), owned_faces(self._mesh, out)
        _add_forcing(mesh.connectivity, self._inside, buoyancy, pressure, True, duration, given, scale, result)

    def find_pressure_force(self, force: PressureForce, duration: float, scale: Scale, out: np.ndarray) -> None:
        """out = -scale × duration × c_p θ ΔΠ, with no gravity: each linearised force has this form."""
        _pressure_force(
            self._mesh.connectivity, self._inside, force, duration, scale, False, owned_faces(self._mesh, out)
        )

    def add_pressure_force(self, force: PressureForce, duration: float, scale: Scale, out: np.ndarray) -> None:
        """The same, added to `out`."""
        _pressure_force(
            self._mesh.connectivity, self._inside, force, duration, scale, True, owned_faces(self._mesh, out)
        )
