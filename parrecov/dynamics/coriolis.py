"""The Coriolis force, -2Ω × (v - v_g), with v_g any geostrophic wind.

Its matrix is antisymmetric, so it does no work. On a plane or the sphere's surface only the upward part of Ω counts.
In a shell the rest ties w to the horizontal wind. In a slice, the force turns u into a wind across the slice.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ..kernels.constants import unrolled
from ..kernels.kernel import kernel
from ..kernels.spans import layers
from ..kernels.sparse import EvenRows, Operator, even_sum
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import area_elements, gauss_rule, shape_functions
from ..mesh.mesh import Mesh
from ..runtime.functions import evaluate
from ..runtime.ranges import greatest
from ..spaces.faces import Faces, by_facet, owned_faces, wall_indices
from ..spaces.field import Field
from ..spaces.frames import upward
from ..spaces.local import LocalArray, refresh
from ..spaces.mass import between_facets, mean_basis
from ..spaces.projection import Projection
from ..spaces.sampling import node_positions
from ..spaces.slopes import make_flux_moments, upward_part
from ..transport.courant import stable_courant
from ..transport.scheme import RecoveredScheme, Transported
from .rotation import Rotation


@kernel
def _add_turning(matrix: EvenRows, factors: np.ndarray, sides: np.ndarray, out: np.ndarray) -> None:
    for facet in range(len(out)):
        for k in layers(len(factors)):
            out[facet, k] += factors[k] * even_sum(matrix, facet, sides, k)


@kernel
def _find_tilting(
    mesh: Connectivity, lift: np.ndarray, of_facet: np.ndarray, factors: np.ndarray, v: Faces, out: Faces
) -> None:
    """`lift` (cells, sides) ties each side's flux to w. `of_facet` has the same, for the cells behind and ahead."""
    first = len(mesh.facet_cells) - len(out.sides)  # of the owned facets
    for facet in range(len(out.sides)):
        behind, ahead = mesh.facet_cells[first + facet, 0], mesh.facet_cells[first + facet, 1]
        for k in layers(len(factors)):
            w = of_facet[facet, 0] * (v.levels[behind, k] + v.levels[behind, k + 1])
            out.sides[facet, k] = -factors[k] * (w + of_facet[facet, 1] * (v.levels[ahead, k] + v.levels[ahead, k + 1]))
    for cell in range(len(out.levels)):
        for k in layers(out.levels.shape[-1]):
            below, above = 0.0, 0.0
            for side in unrolled(4):
                below += lift[cell, side] * v.sides[mesh.facets[cell, side], k - 1]
                above += lift[cell, side] * v.sides[mesh.facets[cell, side], k]
            out.levels[cell, k] = factors[k - 1] * below + factors[k] * above


def _by_cell(mesh: Mesh, weights: np.ndarray) -> Any:
    """The matrix (local cells, local facets) that has those `weights` (cells, sides)."""
    facets = mesh.connectivity.facets
    rows = np.repeat(np.arange(len(facets)), facets.shape[1])
    return sparse.csr_matrix((weights.ravel(), (rows, facets.ravel())), (len(facets), len(mesh.facets)))


def _turning_matrix(mesh: Mesh, rotation: Rotation) -> Any:
    """∫ f k·(ψ × φ) between the local facets, for a layer of 1 m."""
    xi, weights = gauss_rule(2, 2)
    weights = weights * area_elements(mesh.coordinates, mesh.ground / mesh.levels[-1], xi)
    basis = np.einsum("pc,ncsi->npsi", shape_functions(xi), mesh.geometry.basis)
    basis = np.pad(basis, [(0, 0)] * 3 + [(0, 3 - basis.shape[3])])
    turned = np.cross(basis, upward(mesh)[:, None, None])
    by_cell = np.einsum("np,npsi,npti->nst", weights * rotation.coriolis_parameter(xi), basis, turned)
    return between_facets(mesh, (by_cell - by_cell.swapaxes(1, 2)) / 2)


class Coriolis:
    """On a base mesh of two dimensions. Collective.

    Winds are fluxes with fresh near ghosts. A result is the owned momentum that the force gives in a `duration`,
    and holds until the next call.
    """

    across: Field | None = None

    def __init__(self, mesh: Mesh, rotation: Rotation) -> None:
        self._mesh, self._result = mesh, LocalArray(mesh, "velocity")
        self._make_matrices(rotation)
        at_centres = rotation.coriolis_parameter(np.full((1, mesh.dimension), 0.5))
        self.greatest_parameter = greatest(mesh.comm, np.abs(at_centres).max())  # |f|, in 1/s
        self._geostrophic_force: np.ndarray | None = None
        self.givens: dict[str, LocalArray] = {}  # what tells two functions of the same name apart
        if not mesh.on_sphere:
            self.givens["coriolis.parameter"] = f = LocalArray(mesh, "ground")
            f.columns[:] = at_centres
        if profile := rotation.geostrophic:
            *_, z = node_positions(mesh, "rho")
            winds = evaluate(mesh.comm, profile, "z", [z[:, 0]], "geostrophic_wind", 2)
            for name, values in zip("uv", winds, strict=True):
                self.givens[f"geostrophic.{name}"] = wind = LocalArray(mesh, "rho")
                wind.owned_columns[:] = values
                refresh(wind)
            self._balance(profile)

    def _make_matrices(self, rotation: Rotation) -> None:
        mesh = self._mesh
        inside = sparse.diags(np.where(by_facet(mesh, mesh.walls), 0.0, 1.0))
        self._turning = EvenRows.of((inside @ _turning_matrix(mesh, rotation))[mesh.facets.owned])
        self._tilting = None
        if mesh.on_sphere and mesh.extruded:
            lift = np.einsum("nsi,ni->ns", np.cross(mean_basis(mesh), 2 * rotation.spin), upward(mesh))
            owned = np.arange(len(mesh.facets))[mesh.facets.owned, None]
            of_facet = _by_cell(mesh, lift)[mesh.connectivity.facet_cells[mesh.facets.owned], owned].toarray()
            self._tilting = mesh.connectivity, np.ascontiguousarray(lift), of_facet

    def _balance(self, profile: Any) -> None:
        """Find the steady pressure force that holds the wind of that `profile`."""
        refresh(wind := Field(self._mesh, "velocity", lambda x, y, z: (*profile(z), 0), at_nodes=True))
        self._geostrophic_force = -self.at_end(wind, 1.0)

    def subtract_change(self, change: LocalArray, duration: float, momentum: np.ndarray) -> None:
        """Take from the owned `momentum` what a `change` of the wind adds to `at_end`, for the solver.

        The terms with w are left to the iteration: they are small beside the pressure force up a column.
        """
        factors = -duration * self._mesh.geometry.per_depth
        _add_turning(self._turning, factors, change.faces.sides, owned_faces(self._mesh, momentum).sides)

    def at_start(self, wind: LocalArray, duration: float) -> np.ndarray:
        """The force in χⁿ."""
        return self.at_end(wind, duration)

    def transport(self, u_bar: LocalArray, dt: float, courant: float) -> None:
        """Carry any wind `across` the slice, as `at_start` has left it."""

    def at_end(self, wind: LocalArray, duration: float) -> np.ndarray:
        """The force in an estimate of χⁿ⁺¹."""
        mesh, result, force = self._mesh, self._result, self._result.owned
        if self._tilting:
            factors = duration / 2 / mesh.widening(mesh.heights)
            _find_tilting(*self._tilting, factors, Faces(wind.faces.sides, upward_part(wind)), owned_faces(mesh, force))
            make_flux_moments(result)
            result.data[wall_indices(mesh)] = 0
        else:
            force.fill(0.0)
        self.subtract_change(wind, -duration, force)
        if self._geostrophic_force is not None:
            force += duration * self._geostrophic_force
        return force

    def advance(self, wind: LocalArray, duration: float) -> None:
        """Set any wind `across` the slice to its value at the end of the step, beside that `wind`."""


class SliceCoriolis(Coriolis):
    """With the wind v `across` the slice, in ρ's space: Du/Dt = f (v - v_g) + ..., and Dv/Dt = -f (u - u_g).

    v at the end of the step follows from u in the same cell, so the solver needs no unknown for it.
    """

    across: Field

    def _make_matrices(self, rotation: Rotation) -> None:
        mesh = self._mesh
        self.across, self._forced, self._carried, self._change = (Field(mesh, "rho") for _ in range(4))
        means = _by_cell(mesh, mean_basis(mesh)[..., 0] * rotation.coriolis_parameter(np.full((1, 1), 0.5)))
        self._f_times_u = Operator(means)
        self._f_moments = Operator((means.T @ sparse.diags(mesh.geometry.area)).tocsr()[mesh.facets.owned])
        self._scheme = RecoveredScheme([Transported(self._carried)])
        self._projection = Projection(self._change.space, "A", self._change.data)
        self._f_u_g: Any = 0.0
        self._v_g: Any = 0.0

    def _balance(self, profile: Any) -> None:
        self._f_u_g = self.givens["coriolis.parameter"].columns * self.givens["geostrophic.u"].columns
        self._v_g = self.givens["geostrophic.v"].columns

    def _turning_of(self, wind: LocalArray) -> np.ndarray:
        """-fu in the local cells."""
        return self._f_times_u(wind.faces.sides) * -self._mesh.geometry.per_depth

    def _force_of(self, v: np.ndarray, duration: float) -> np.ndarray:
        self._result.faces.levels.fill(0.0)  # A caller may have added to the last result.
        self._result.faces.sides[self._mesh.facets.owned] = duration * self._f_moments(v)
        self._result.data[wall_indices(self._mesh)] = 0
        return self._result.owned

    def _turned(self, v: Field, wind: LocalArray, duration: float) -> np.ndarray:
        return v.columns + duration * (self._turning_of(wind) + self._f_u_g)

    def subtract_change(self, change: LocalArray, duration: float, momentum: np.ndarray) -> None:
        momentum -= self._force_of(duration * self._turning_of(change), duration)

    def at_start(self, wind: LocalArray, duration: float) -> np.ndarray:
        refresh(self.across)
        self._forced.columns[:] = self._turned(self.across, wind, duration)
        return self._force_of(self.across.columns - self._v_g, duration)

    def transport(self, u_bar: LocalArray, dt: float, courant: float) -> None:
        subcycles = max(math.ceil(courant / stable_courant(self._mesh, "rho")), 1)
        self._carried.data[:] = self._forced.data
        for _ in range(subcycles):
            self._scheme.advect(u_bar, dt / subcycles, {self._carried: self._projection.targets})
            self._carried.owned += self._change.owned
            refresh(self._carried)

    def at_end(self, wind: LocalArray, duration: float) -> np.ndarray:
        return self._force_of(self._turned(self._carried, wind, duration) - self._v_g, duration)

    def advance(self, wind: LocalArray, duration: float) -> None:
        self.across.columns[:] = self._turned(self._carried, wind, duration)


def make_coriolis(mesh: Mesh, rotation: Rotation) -> Coriolis | None:
    """None if there is no rotation. Collective."""
    if not rotation:
        return None
    return (SliceCoriolis if mesh.dimension == 1 else Coriolis)(mesh, rotation)
