"""The terms of the momentum equation in weak form, summed in one pass over the faces.

On each face the forcing F is -c_p θ ΔΠ - ΔΦ. Nothing acts on walls. The geopotential's step ΔΦ is taken as
-c_p θ̄ ΔΠ̄. Up a column that is the background's discrete balance. Along a sloping layer it differs from g Δz by the
background's truncation error, which would otherwise stir air at rest.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..mesh.mesh import Mesh
from ..runtime.kernel import kernel, part
from ..runtime.lanes import layers
from ..spaces.faces import NO_FACES, Faces, Scale, owned_faces
from ..spaces.local import LocalArray
from ..spaces.mass import NO_DRAG, Mass, MassTables, mass_on_level, mass_on_side, mass_tables
from .thermodynamics import C_P


class Force(NamedTuple):
    """-c_p θ ΔΠ for `duration` seconds. Both arrays have fresh ghosts, or one row for all columns."""

    duration: float
    theta: np.ndarray  # (cells, levels)
    pressure: np.ndarray  # (cells, layers)


_NO_FORCE = Force(0.0, np.zeros((0, 0)), np.zeros((0, 0)))


@part
def _on_side(force: Force, a: int, b: int, k: Any) -> Any:
    duration, theta, pressure = force
    face_theta = theta[a, k] + theta[a, k + 1] + (theta[b, k] + theta[b, k + 1])
    return 0.25 * C_P * duration * face_theta * (pressure[a, k] - pressure[b, k])


@part
def _on_level(force: Force, cell: int, k: Any) -> Any:
    return C_P * force.duration * force.theta[cell, k] * (force.pressure[cell, k - 1] - force.pressure[cell, k])


@kernel
def _sum_terms(
    mesh: Connectivity,
    geometry: Geometry,
    mass: MassTables,
    inside: np.ndarray,
    at_rest: Faces,
    known: Faces,
    inertia: float,
    drag: np.ndarray,
    v: Faces,
    first: Force,
    second: Force,
    gravity: float,
    scale: Scale,
    out: Faces,
) -> None:
    ghosts = len(mesh.facet_cells) - len(out.sides)
    for facet in range(len(out.sides)):
        a, b = mesh.facet_cells[ghosts + facet, 0], mesh.facet_cells[ghosts + facet, 1]
        for k in layers(out.sides.shape[-1]):
            total = -gravity * at_rest.sides[facet, k]
            if first.duration:
                total += _on_side(first, a, b, k)
            if second.duration and len(second.pressure) > 1:
                total += _on_side(second, a, b, k)
            if inertia:
                total += inertia * mass_on_side(mass, geometry, v, facet, k)
            if len(known.sides):
                total += known.sides[facet, k]
            out.sides[facet, k] = scale.facets[facet] * scale.layers[k] * total
    for cell in range(len(out.levels)):
        for k in layers(out.levels.shape[-1]):
            total = -gravity * at_rest.levels[cell, k]
            if first.duration:
                total += _on_level(first, cell, k)
            if second.duration:
                total += _on_level(second, cell, k)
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
        self._tables = mesh.connectivity, mesh.geometry, mass_tables(mesh, True), np.pad(np.ones(mesh.layers - 1), 1)
        self._unscaled = Scale.ones(mesh)
        self._at_rest = Faces(np.zeros((1, mesh.layers)), np.zeros((1, mesh.layers + 1)))
        self.total(force := LocalArray(mesh, "velocity").owned, [at_rest._replace(duration=1.0)])
        self._at_rest = Faces(*(rows[mesh.distinct].copy() for rows in owned_faces(mesh, force)))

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
        factor, v = (inertia[0], Faces(*inertia[1].views)) if inertia else (0.0, NO_FACES)
        if inertia and self.mass.is_sloping:  # The slopes couple all faces of a cell, which takes a pass of its own.
            product = self.mass.times(inertia[1], self.drag)
            product *= factor
            factor, known = 0.0, product if known is None else np.add(product, known, out=product)
        terms = NO_FACES if known is None else owned_faces(mesh, known), factor, self.drag, v, first, second
        duration = first.duration if gravity else 0.0
        _sum_terms(*self._tables, self._at_rest, *terms, duration, scale or self._unscaled, owned_faces(mesh, out))
