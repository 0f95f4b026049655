"""The projections P_A and P_B from V1 to V0."""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.arrays import padded_zeros
from ..kernels.constants import unrolled
from ..kernels.kernel import kernel, part
from ..kernels.spans import layers, unmasked
from ..mesh.connectivity import Connectivity, on_side
from ..mesh.geometry import Geometry
from ..mesh.halos import add_to_owners
from ..mesh.mesh import Mesh, once_per_mesh
from ..solvers.tridiagonal import Tridiagonal
from .frames import as_carried
from .mass import Mass, column_mass, side_moments
from .mass_solver import MassSolver
from .space import Space


class Target(NamedTuple):
    """The sums that a projection takes of one component. They are added to `out` on sides, and else replace it."""

    on_sides: int
    # On sides: (cells × sides, corners), for the vertical means.
    # Else: (4, layers or levels), for the horizontal means at the bottom and top of layer k - 1, and then of k.
    weights: np.ndarray
    out: np.ndarray


@part
def project(mesh: Connectivity, means: np.ndarray, cell: int, target: Target) -> None:
    """Give `target` its sums for the column `cell`, from the `means` (rows, layers) in `padded_zeros`."""
    on_sides, weights, out = target
    corners, sides = 1 << len(mesh.axes), 2 * len(mesh.axes)
    if not on_sides:
        for layer in layers(out.shape[-1], means):
            k = unmasked(layer)
            from_below = weights[0, k] * means[0, k - 1] + weights[1, k] * means[1, k - 1]
            out[cell, layer] = from_below + (weights[2, k] * means[0, k] + weights[3, k] * means[1, k])
        return
    for side in range(sides):
        row, facet = weights[cell * sides + side], mesh.facets[cell, side]
        if row[0] or row[corners - 1] or row[1] or row[corners - 2]:  # On rectangles, half of them are zero.
            for layer in layers(out.shape[-1], means):
                total = out[facet, layer]
                for corner in unrolled(corners):
                    total += row[corner] * means[corner, unmasked(layer)]
                out[facet, layer] = total


@kernel
def _project_all(mesh: Connectivity, geometry: Geometry, q: np.ndarray, means: np.ndarray, target: Target) -> None:
    """`q` is one component (columns, corners, 2, layers), and `means` is room for one column's."""
    corners = 1 << len(mesh.axes)
    for cell in range(len(q)):
        for k in layers(len(geometry.thickness)):
            if target.on_sides:
                for corner in range(corners):
                    means[corner, unmasked(k)] = 0.5 * (q[cell, corner, 0, k] + q[cell, corner, 1, k])
                continue
            for top in range(2):
                first, departure = q[cell, 0, top, k], 0.0  # Departures keep a constant exact.
                for corner in range(1, corners):
                    departure += geometry.mean[cell, corner] * (q[cell, corner, top, k] - first)
                means[top, unmasked(k)] = first + departure
        project(mesh, means, cell, target)


def _level_weights(thickness: np.ndarray, variant: str) -> np.ndarray:
    """A Target's weights for values on levels: the moments of P_A, or the average of P_B."""
    below = np.pad(thickness, (1, 0))  # of the layer below each level, and zero at the floor
    above = np.pad(thickness, (0, 1))
    if variant == "A":
        return np.array([below / 6, below / 3, above / 3, above / 6])
    zero = np.zeros_like(below)
    has_below = np.sign(below)
    has_above = np.sign(above)
    return np.array([zero, has_below, has_above, zero]) / (has_below + has_above)


def _side_weights(mesh: Mesh, variant: str) -> np.ndarray:
    """The same for the fluxes through sides; shape (cells, sides, components, corners)."""
    if variant == "A":
        return side_moments(mesh)
    share = np.where(mesh.walls, 2.0, 1.0)[..., None] * on_side(mesh.dimension) / mesh.corners
    return mesh.geometry.normals[..., None] * share[:, :, None]


@once_per_mesh
def _weights(mesh: Mesh, space: str, variant: str, precision: Any) -> list[tuple[int, np.ndarray]]:
    """`on_sides` and `weights` of each component's Target."""
    if space == "dg1":
        return []
    by_level = padded_zeros((4, mesh.layers + 1), precision)
    thickness = mesh.w_thickness if space == "velocity" else mesh.geometry.thickness
    by_level[:, : mesh.layers + 1] = [[0], [0], [0.5], [0.5]] if space == "rho" else _level_weights(thickness, variant)
    vertical = 0, by_level
    if space != "velocity":
        return [vertical]
    sides = _side_weights(mesh, variant)
    horizontal = [(1, each.reshape(-1, mesh.corners).astype(precision)) for each in np.moveaxis(sides, 2, 0)]
    return [*horizontal, vertical] if mesh.extruded else horizontal


@once_per_mesh
def _free_mass_solver(mesh: Mesh) -> MassSolver:
    """For the velocity's mass matrix, with no condition at walls."""
    return MassSolver(Mass(mesh, closed=False), "projection_", 1e-13)


@once_per_mesh
def _column_solver(mesh: Mesh) -> Tridiagonal:
    """For θ's mass matrix, per unit area."""
    return Tridiagonal(column_mass(mesh.geometry.thickness), np.ones(mesh.columns))


class Projection:
    """A projection into the owned part of the local array `out`. Collective.

    Variant "A" is the L2 projection. "B" takes the values at V0's nodes, and averages them between cells.
    It is `begin`, then `project` of each owned column into `targets`, in that `precision`, and then `finish`.
    """

    def __init__(self, space: Space, variant: str, out: np.ndarray, precision: Any = np.float64) -> None:
        self._space = space
        self._variant = variant
        self._out = out
        blocks = [view.reshape(-1, view.shape[-1]) for view in space.views(out)]
        if space.name == "velocity":
            self._on_sides, self._in_columns = blocks
        else:
            (self._in_columns,) = blocks
        self.targets = [
            Target(on_sides, weights, self._on_sides if on_sides else self._in_columns)
            for on_sides, weights in _weights(space.mesh, space.name, variant, precision)
        ]

    def begin(self) -> None:
        """Clear what is summed into: a velocity's sides, and its ghost columns, which are added to their owners."""
        if self._space.name == "velocity":
            self._on_sides.fill(0.0)
            self._in_columns[self._space.mesh.columns :] = 0

    def finish_moments(self) -> None:
        """In place of `finish`: leave ∫ I(ψ)·q for each basis function ψ of a velocity, the right side of its P_A."""
        add_to_owners(self._space.near_halo, self._out)

    def finish(self) -> None:
        """Turn the sums into the field's values. For P_A, that is a solve with the mass matrix."""
        mesh, name = self._space.mesh, self._space.name
        if name == "theta" and self._variant == "A":
            moments = self._in_columns[: mesh.columns]
            _column_solver(mesh).solve(moments, moments)
        elif name == "velocity":
            self.finish_moments()
            if self._variant == "A":
                owned = self._out[self._space.owned]
                _free_mass_solver(mesh).solve(owned.copy(), owned)
            else:
                self._on_sides *= mesh.depths
                self._in_columns *= mesh.geometry.area[:, None]

    def apply(self, q: np.ndarray) -> None:
        """Project the DG1 array `q` (cells, components, corners, 2, layers), of which the owned cells are read."""
        mesh = self._space.mesh
        owned = q[: mesh.columns]
        if self._space.name == "dg1":
            self._out[self._space.owned] = owned[..., : mesh.layers].ravel()
            return
        if self._space.name == "velocity":
            owned = as_carried(mesh, owned)
        if owned.strides[-1] != owned.itemsize or owned.dtype != float:
            owned = np.ascontiguousarray(owned, float)
        means = padded_zeros((mesh.corners, mesh.layers))
        self.begin()
        for component, target in enumerate(self.targets):
            _project_all(mesh.connectivity, mesh.geometry, owned[:, component], means, target)
        self.finish()
