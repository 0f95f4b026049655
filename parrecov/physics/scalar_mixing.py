"""ρ ∂q/∂t = ∇·(μ∇q) for scalars, with no flux through any wall. It keeps their mass and their range.

The flux between two nodes follows from their difference: explicitly along the layers, and implicitly up the columns.
Where levels slope or cells are skewed, the gradient has cross terms too. Those alone could make a new extreme, so they
are limited to the field's range as in flux-corrected transport (Zalesak, 1979).

In a shell, a side widens as much as the distance across it does, so only the levels' areas show the widening.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..kernels.kernel import kernel
from ..kernels.spans import layers
from ..kernels.sparse import Operator
from ..mesh.connectivity import Connectivity
from ..mesh.mesh import Mesh, once_per_mesh
from ..runtime.ranges import greatest, ranges
from ..spaces.levels import on_levels, shifted
from ..spaces.local import LocalArray, refresh
from ..spaces.neighbours import along_layers, ground_slopes, upwards
from ..spaces.slopes import cell_squeeze
from .columns import explicit_parts, mix_columns
from .facets import facets_of


@kernel
def _exchange_sideways(
    mesh: Connectivity, exchanges: np.ndarray, masses: np.ndarray, q: np.ndarray, out: np.ndarray
) -> None:
    for cell in range(len(out)):
        for k in layers(out.shape[-1]):
            gain = 0.0
            for side in range(2 * len(mesh.axes)):
                gain += exchanges[mesh.facets[cell, side], k] * (q[mesh.neighbours[cell, side], k] - q[cell, k])
            out[cell, k] = q[cell, k] + gain / masses[cell, k]


class _ScalarMixing:
    """For the `space` "rho" or "theta". Every method is collective."""

    def __init__(self, mesh: Mesh, space: str) -> None:
        self._mesh, self._space, plan = mesh, space, facets_of(mesh)
        self._on_levels = space == "theta"
        self._nodes: np.ndarray = mesh.levels if self._on_levels else mesh.heights
        between = mesh.heights if self._on_levels else mesh.levels[1:-1]
        self._to_facets = Operator(
            plan.mean.multiply((plan.is_inside * plan.length * plan.squeeze / plan.distance)[:, None])
        )
        self._outflow, self._all_sides = (
            Operator(plan.outflow[: mesh.columns]),
            Operator(abs(plan.outflow)[: mesh.columns]),
        )
        self._mean, self._skew = Operator(plan.mean), Operator(plan.skew)
        self._has_cross_terms = mesh.has_terrain or not mesh.is_regular
        self._rises = np.outer((plan.difference - plan.skew) @ mesh.centre_ground, mesh.decay(self._nodes))
        self._slopes = [slope * mesh.decay(between) for slope in ground_slopes(mesh)] if mesh.has_terrain else []
        self._plan_area = plan.area[: mesh.columns, None]
        spacing = np.outer(cell_squeeze(mesh)[: mesh.columns], np.diff(self._nodes))
        self._upward = (
            self._plan_area * (mesh.widening(between) ** 2 + sum(slope**2 for slope in self._slopes)) / spacing
        )

    def _by_node(self, integrals: np.ndarray) -> np.ndarray:
        """Those over the layers, as integrals over the depth that each node stands for."""
        return shifted(integrals) if self._on_levels else integrals

    def parts(self, rho: np.ndarray, mu: np.ndarray, dt: float) -> tuple[int, np.ndarray, np.ndarray]:
        """Of a step; and the masses of the owned nodes, and those that pass each side in a second."""
        mesh = self._mesh
        masses = self._by_node(rho[: mesh.columns] * mesh.geometry.thickness) * mesh.geometry.area[: mesh.columns, None]
        sideways = self._to_facets(self._by_node(mu * mesh.depths))
        return explicit_parts(dt, greatest(mesh.comm, (self._all_sides(sideways) / masses).max())), masses, sideways

    def step(self, fields: Iterable[LocalArray], rho: np.ndarray, mu: np.ndarray, dt: float) -> None:
        """`rho` and `mu`, which is ρ times the diffusivity, are (cells, layers) with fresh ghosts."""
        mesh, (parts, masses, sideways), fields = self._mesh, self.parts(rho, mu, dt), list(fields)
        sideways *= dt / parts
        between = dt / parts * (mu[: mesh.columns] if self._on_levels else on_levels(mesh, mu[: mesh.columns])[:, 1:-1])
        upward, result = between * self._upward, np.empty_like(masses)
        for _ in range(parts):
            refresh(*fields, near=not self._has_cross_terms)
            for field in fields:
                _exchange_sideways(mesh.connectivity, sideways, masses, field.columns, result)
                if self._has_cross_terms:
                    result += self._limited(field, result, masses, *self._cross_flows(field.columns, sideways, between))
                mix_columns(masses, upward, result)
                field.owned_columns[:] = result

    def _cross_flows(self, q: np.ndarray, sideways: np.ndarray, between: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the cross terms carry through the facets, and up through the floor, between the nodes, and the lid."""
        mesh = self._mesh
        through_sides, upward = self._skew(q), np.zeros((mesh.columns, q.shape[1] + 1))
        if mesh.has_terrain:
            through_sides += self._rises * self._mean(upwards(mesh, q, self._nodes))
            at_ends = (q[:, 1:] + q[:, :-1]) / 2 if self._on_levels else on_levels(mesh, q)[:, 1:-1]
            pairs = zip(self._slopes, along_layers(mesh, at_ends), strict=True)
            upward[:, 1:-1] = between * self._plan_area * sum(slope * along for slope, along in pairs)
        return sideways * through_sides, upward

    def _limited(
        self, field: LocalArray, q: np.ndarray, masses: np.ndarray, forward: np.ndarray, upward: np.ndarray
    ) -> Any:
        """The change of `q` by as much of those flows as keeps it within the range of `field`."""
        mesh, ends = self._mesh, ranges(self._mesh.comm, {"q": field.owned})
        net = self._outflow(forward) + np.diff(upward)
        total = self._all_sides(np.abs(forward)) + np.abs(upward[:, 1:]) + np.abs(upward[:, :-1])
        may_gain, may_lose = LocalArray(mesh, self._space), LocalArray(mesh, self._space)
        for share, room, demand in (
            (may_gain, ends["q_max"] - q, total - net),
            (may_lose, q - ends["q_min"], total + net),
        ):
            # The margins are for rounding, by which water must not fall below zero.
            needed = (demand + 1e-9 * total + 1e-300) / 2
            share.owned_columns[:] = np.clip(masses * room, 0, needed) / needed
        refresh(may_gain, may_lose, near=True)

        def allowed(flows: np.ndarray, behind: Any, ahead: Any) -> np.ndarray:
            gain, lose = may_gain.columns, may_lose.columns
            return flows * np.where(
                flows > 0, np.minimum(lose[behind], gain[ahead]), np.minimum(gain[behind], lose[ahead])
            )

        upward[:, 1:-1] = allowed(upward[:, 1:-1], np.s_[: mesh.columns, :-1], np.s_[: mesh.columns, 1:])
        return -(self._outflow(allowed(forward, *mesh.connectivity.facet_cells.T)) + np.diff(upward)) / masses


scalar_mixing = once_per_mesh(_ScalarMixing)
