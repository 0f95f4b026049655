"""The terms of the momentum equation in weak form, summed in one pass over the faces.

On each face the forcing F is -c_p θ ΔΠ - ΔΦ. Nothing acts on walls. The geopotential's step ΔΦ is taken as
-c_p θ̄ ΔΠ̄. Up a column that is the background's discrete balance. Along a sloping layer it differs from g Δz by the
background's truncation error, which would otherwise stir air at rest. So F = -c_p (θ (ΔΠ - ΔΠ̄) + (θ - θ̄) ΔΠ̄).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..air.thermodynamics import C_P
from ..kernels.kernel import kernel, part
from ..kernels.lanes import layers, spread
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..mesh.mesh import Mesh
from ..spaces.faces import NO_FACES, Faces, Scale, owned_faces
from ..spaces.local import LocalArray
from ..spaces.mass import NO_DRAG, Mass, MassTables, mass_on_level, mass_on_side, mass_tables


class Force(NamedTuple):
    """-c_p θ ΔΠ for `duration` seconds. Both arrays have fresh ghosts, or one row for all columns."""

    duration: float
    theta: np.ndarray  # (cells, levels)
    pressure: np.ndarray  # (cells, layers)


_NO_FORCE = Force(0.0, np.zeros((0, 0)), np.zeros((0, 0)))


@part
def _across_side(force: Force, a: int, b: int, k: Any) -> tuple[Any, Any]:
    """θ on the side between the cells `a` and `b`, and -ΔΠ."""
    _, theta, pressure = force
    return 0.25 * (theta[a, k] + theta[a, k + 1] + (theta[b, k] + theta[b, k + 1])), pressure[a, k] - pressure[b, k]


@part
def _across_level(force: Force, cell: int, k: Any) -> tuple[Any, Any]:
    return force.theta[cell, k], force.pressure[cell, k - 1] - force.pressure[cell, k]


@part
def _pressure_force(across: tuple[Any, Any]) -> Any:
    theta, fall = across
    return C_P * theta * fall


@part
def _with_gravity(across: tuple[Any, Any], at_rest: tuple[Any, Any]) -> Any:
    (theta, fall), (theta_at_rest, fall_at_rest) = across, at_rest
    return C_P * (theta * (fall - fall_at_rest) + (theta - theta_at_rest) * fall_at_rest)


@kernel
def _sum_terms(
    mesh: Connectivity,
    geometry: Geometry,
    mass: MassTables,
    inside: np.ndarray,
    at_rest: Force,
    known: Faces,
    inertia: float,
    drag: np.ndarray,
    v: Faces,
    first: Force,
    second: Force,
    gravity: bool,
    scale: Scale,
    out: Faces,
) -> None:
    ghosts = len(mesh.facet_cells) - len(out.sides)
    for facet in range(len(out.sides)):
        a, b = mesh.facet_cells[ghosts + facet, 0], mesh.facet_cells[ghosts + facet, 1]
        for k in layers(out.sides.shape[-1]):
            total = spread(0.0)
            if gravity and len(at_rest.pressure) > 1:  # On level ground, gravity has no part in the sides.
                total = first.duration * _with_gravity(_across_side(first, a, b, k), _across_side(at_rest, a, b, k))
            elif first.duration:
                total = first.duration * _pressure_force(_across_side(first, a, b, k))
            if second.duration and len(second.pressure) > 1:
                total += second.duration * _pressure_force(_across_side(second, a, b, k))
            if inertia:
                total += inertia * mass_on_side(mass, geometry, v, facet, k)
            if len(known.sides):
                total += known.sides[facet, k]
            out.sides[facet, k] = scale.facets[facet] * scale.layers[k] * total
    for cell in range(len(out.levels)):
        for k in layers(out.levels.shape[-1]):
            total = spread(0.0)
            if gravity:
                total = first.duration * _with_gravity(_across_level(first, cell, k), _across_level(at_rest, cell, k))
            elif first.duration:
                total = first.duration * _pressure_force(_across_level(first, cell, k))
            if second.duration:
                total += second.duration * _pressure_force(_across_level(second, cell, k))
            if inertia:
                total += inertia * mass_on_level(mass, geometry, drag, v, cell, k)
            if len(known.levels):
                total += known.levels[cell, k]
            out.levels[cell, k] = scale.cells[cell] * scale.levels[k] * inside[k] * total


class Momentum:
    """Acts on fluxes that are zero on walls. `drag` (cells, levels) is what the sponge now adds to M. Collective.

    `at_rest` is the pressure force of the background.
    """

    def __init__(self, mesh: Mesh, at_rest: Force) -> None:
        self.mesh, self.mass, self.drag = mesh, Mass(mesh, closed=True), NO_DRAG
        inside = np.pad(np.ones(mesh.layers - 1), 1)  # 0 on floor and lid
        self._tables = mesh.connectivity, mesh.geometry, mass_tables(mesh, True), inside, at_rest
        self._unscaled = Scale.ones(mesh)

    def total(
        self,
        out: np.ndarray,
        forces: Sequence[Force] = (),
        *,
        gravity: bool = False,
        inertia: tuple[float, LocalArray] | None = None,
        known: np.ndarray | None = None,
        scale: Scale | None = None,
    ) -> None:
        """out = scale × (known + factor (M + drag) v + forces), with `inertia` = (factor, v) and v's ghosts fresh.

        `out` and `known` are flat arrays of owned values. There may be two `forces`; `gravity` acts with the first.
        """
        mesh, (first, second, *_) = self.mesh, (*forces, _NO_FORCE, _NO_FORCE)
        factor, v = (inertia[0], inertia[1].faces) if inertia else (0.0, NO_FACES)
        if inertia and self.mass.is_sloping:  # The slopes couple all faces of a cell, which takes a pass of its own.
            product = self.mass.times(inertia[1], self.drag)
            product *= factor
            factor, known = 0.0, product if known is None else np.add(product, known, out=product)
        terms = NO_FACES if known is None else owned_faces(mesh, known), factor, self.drag, v, first, second
        _sum_terms(*self._tables, *terms, gravity, scale or self._unscaled, owned_faces(mesh, out))
