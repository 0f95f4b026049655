"""ρ ∂v/∂t = ∇·τ, with τ = μ(∇v + s∇vᵀ). s is 1 for a viscous stress, and 0 for the Laplacian. Walls are free-slip.

On level ground, with δ the horizontal divergence and ζ the vorticity, the horizontal stresses give a facet the force

    (1 + s) ∂(μδ)/∂n - ∂(μζ)/∂t + 2s (∂μ/∂t ∂v_t/∂n - ∂μ/∂n ∂v_t/∂t),

which needs no axes, and on rectangles is the usual one of a C-grid. That is explicit, and the terms in ∂²/∂z² are
implicit. Over terrain all those run along the layers, and what that misses is added from the cells' centres.

On a sphere of radius r, with w upwards, the horizontal force gains 2μu/r² + 2∇(μw/r), and the vertical one
-2μ(δ + (1 + s)w/r)/r. The vertical shear is r ∂(u/r)/∂r, and its stress acts as r⁻³∂(r³τ)/∂r. So a solid rotation feels
nothing. The step works with u over the widening, whose δ and ζ on the base mesh are the true ones.

Only on level rectangles is the whole sure to take energy out. Elsewhere the last term, and what terrain adds, could
put some in where μ jumps. So there they fade where μ varies by more than `_MOST_CONTRAST` within two cells.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..kernels.sparse import Operator
from ..mesh.mesh import Mesh, once_per_mesh
from ..runtime.ranges import greatest
from ..solvers.matrices import row_sizes
from ..spaces.field import Field
from ..spaces.levels import on_levels, shifted
from ..spaces.local import LocalArray, refresh
from ..spaces.mass import side_mass_matrix
from ..spaces.neighbours import (
    as_cartesian,
    at_fixed_height,
    flattening,
    ground_slopes,
    vector_along_layers,
    velocity_along_layers,
)
from ..spaces.slopes import cell_squeeze
from ..transport.stencils import stencils
from .columns import explicit_parts, mix_columns
from .facets import Facets, facets_of

_MOST_CONTRAST = 8.0
_FIXED = 1e30  # times its mass, for a node that the step must not move


def _ends_closed(between: np.ndarray) -> np.ndarray:
    """Values on the inner levels, with zeros on the floor and the lid."""
    return np.pad(between, [(0, 0), (1, 1)])


def _vorticity(mesh: Mesh, plan: Facets) -> Any:
    """The matrix that gives ζ at the vertices from the speeds across the facets. It is zero on walls.

    On irregular cells the circulation must be the weak one of the velocity's own space, with its mass matrix.
    """
    circulation = sparse.diags(plan.distance)
    if not mesh.is_regular:
        circulation = side_mass_matrix(mesh) @ sparse.diags(plan.length * plan.squeeze)
    areas = np.bincount(mesh.connectivity.vertices.ravel(), (plan.area[:, None] * mesh.geometry.mean).ravel())
    is_inside = abs(plan.along).T @ ~plan.is_inside == 0
    return sparse.diags(is_inside / areas) @ plan.along.T @ circulation


class _Stress:
    """Every method is collective."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._plan = mesh, (plan := facets_of(mesh))
        per_area = sparse.diags(1 / plan.area)
        divergence = per_area @ plan.outflow @ sparse.diags(plan.length)
        self._divergence, self._across, self._mean = Operator(divergence), Operator(plan.across), Operator(plan.mean)
        self._normal_part = [Operator(sparse.diags(normal) @ plan.mean) for normal in plan.normal.T]
        stiffness = abs(plan.across) @ abs(divergence)
        if mesh.dimension == 2:
            # Each component's cell mean, which is exact for a uniform wind
            weights = mesh.connectivity.outward * plan.length[mesh.connectivity.facets]
            means = [per_area @ plan.by_cell(mesh, weights * reach) for reach in np.moveaxis(plan.to_sides, 2, 0)]

            def component(direction: np.ndarray, to_facets: Any) -> Any:
                return sum(sparse.diags(part) @ to_facets @ mean for part, mean in zip(direction.T, means, strict=True))

            vorticity = _vorticity(mesh, plan)
            along = sparse.diags(1 / plan.length) @ plan.along
            self._vorticity, self._along = Operator(vorticity), Operator(along)
            self._to_vertices = Operator(stencils(mesh, False).matrix(len(mesh.cells)))
            self._shear = Operator(component(plan.tangent, plan.across))  # ∂v_t/∂n
            self._spread = Operator(plan.mean @ divergence - component(plan.normal, plan.across))  # ∂v_t/∂t
            # On rectangles, ∂²v_t/∂n∂t makes up a term of second order, with which the force keeps momentum exactly.
            curvature = sparse.diags(4 / plan.distance**2) @ (
                component(plan.normal, plan.mean) - sparse.identity(len(mesh.facets))
            )
            self._twist = Operator(plan.across @ divergence - curvature) if mesh.is_regular else None
            self._mean_of_ends = Operator(abs(plan.along) / 2)
            stiffness = abs(plan.across @ divergence - along @ vorticity)
        self._fastest = (
            greatest(mesh.comm, (row_sizes(stiffness) * plan.is_inside)[mesh.facets.owned].max(initial=0)) / 2
        )
        self._steepness = LocalArray(mesh, "rho")  # the square of the ground's slope
        self._steepness.owned_columns[:] = sum(slope**2 for slope in ground_slopes(mesh)) if mesh.has_terrain else 0
        refresh(self._steepness)

    def parts(self, viscosity: float, dt: float, s: int) -> int:
        """Of a step, for the greatest `viscosity` anywhere."""
        return explicit_parts(dt, (1 + s) * viscosity * self._fastest)

    def _evenness(self, mu: np.ndarray) -> np.ndarray:
        """1 where `mu` varies little within two cells, and down to 0 where it jumps. It has fresh ghosts."""
        mesh, extremes = self._mesh, np.stack([mu, -mu])
        for _ in range(2):
            padded = np.pad(extremes, [(0, 0), (0, 0), (1, 1)], mode="edge")
            extremes = np.minimum(np.minimum(padded[..., 2:], padded[..., :-2]), extremes)
            extremes = np.minimum(extremes[:, mesh.connectivity.neighbours].min(axis=2), extremes)
        allowed, most = _MOST_CONTRAST * extremes[0], -extremes[1]
        evenness = LocalArray(mesh, "rho")
        evenness.columns[:] = np.divide(allowed, most, out=np.ones_like(mu), where=most > allowed)
        refresh(evenness)
        return evenness.columns

    def _horizontal_force(self, u: np.ndarray, mu: np.ndarray, evenness: np.ndarray, s: int) -> np.ndarray:
        force = self._across((1 + s) * mu * self._divergence(u))
        if self._mesh.dimension == 1:
            return force
        at_vertices = self._to_vertices(mu)
        force -= self._along(at_vertices * self._vorticity(u))
        if self._mesh.on_sphere:
            force += 2 / self._mesh.radius**2 * self._mean(mu) * u
        if not s:
            return force
        from_gradient = self._along(at_vertices) * self._shear(u) - self._across(mu) * self._spread(u)
        if self._twist:
            return force + 2 * (from_gradient + (self._mean_of_ends(at_vertices) - self._mean(mu)) * self._twist(u))
        return force + 2 * self._mean(evenness) * from_gradient

    def _missed_over_terrain(self, velocity: Field, mu: np.ndarray, s: int) -> list[np.ndarray]:
        """The true force less that along the layers, at the centres of the local cells: Cartesian, and then upward.

        In a shell it leaves out terms of the slope over the radius, as the mesh's geometry does.
        """
        mesh, owned = self._mesh, slice(self._mesh.columns)
        level = velocity_along_layers(velocity)
        true, axes = [at_fixed_height(mesh, derivatives) for derivatives in level], range(len(level))
        squeeze, flatter = cell_squeeze(mesh)[owned, None], flattening(mesh, mesh.heights)

        def cartesian(vector: list[np.ndarray]) -> list[np.ndarray]:
            return [*as_cartesian(mesh, vector[:-1]), vector[-1]]

        def stresses(G: list[list[np.ndarray]]) -> Any:
            """For each component of the force, across each axis."""
            return zip(*(cartesian([mu[owned] * (G[i][j] + s * G[j][i]) for i in axes]) for j in axes), strict=True)

        shears, forces = cartesian([derivatives[-1] for derivatives in level]), []
        for stress, along, shear in zip(stresses(true), stresses(level), shears, strict=True):
            forces.append(force := LocalArray(mesh, "rho"))
            upward = stress[-1] - along[-1] - self._steepness.owned_columns * flatter**2 * mu[owned] * shear
            excesses = [LocalArray(mesh, "rho") for _ in range(mesh.dimension)]
            for j, slope in enumerate(ground_slopes(mesh)):
                excesses[j].owned_columns[:] = stress[j] - along[j]
                force.owned_columns -= stress[j] * (slope / (mesh.levels[-1] * squeeze))
                upward -= slope * flatter * stress[j]
            refresh(*excesses)
            for j, derivatives in enumerate(vector_along_layers(mesh, [excess.columns for excess in excesses])):
                force.owned_columns += derivatives[j]
            force.owned_columns += np.diff(_ends_closed(on_levels(mesh, upward)[:, 1:-1])) / (squeeze * mesh.depths)
        refresh(*forces, near=True)
        return [force.columns for force in forces]

    def step(self, velocity: Field, rho: np.ndarray, mu: np.ndarray, dt: float, s: int) -> None:
        """`rho` and `mu`, which is ρ times the viscosity, are (cells, layers) with fresh ghosts."""
        mesh, plan, owned, facets = self._mesh, self._plan, slice(self._mesh.columns), self._mesh.facets.owned
        parts = self.parts(greatest(mesh.comm, (mu[owned] / rho[owned]).max()), dt, s)
        dt, (sides, levels), thickness, inner = dt / parts, velocity.faces, mesh.geometry.thickness, mesh.levels[1:-1]
        squeeze, side_squeeze = cell_squeeze(mesh)[owned, None], plan.squeeze[:, None]
        widening, level_areas = mesh.widening(mesh.heights), mesh.widening(inner) ** 2
        side_areas = plan.length[:, None] * side_squeeze * (mesh.depths * widening**2)
        spacing, steepness = side_squeeze * (np.diff(mesh.heights) / level_areas**2), self._steepness.columns[:, :1]

        # For each m² of the plan: the inertia of the nodes of u and of w, and what they swap up the columns
        mu_on_edges = self._mean(on_levels(mesh, mu)[:, 1:-1])  # where the sides meet the inner levels
        side_rho = self._mean(rho) * widening**2
        side_masses = (side_rho * side_squeeze * thickness)[facets]
        side_swaps = (dt * mu_on_edges * (1 + self._mean(steepness) * flattening(mesh, inner) ** 2) / spacing)[facets]
        level_masses = shifted(rho[owned] * thickness) * squeeze
        level_masses[:, [0, -1]] *= _FIXED
        level_swaps = dt * mu[owned] * (1 + s + steepness[owned] * flattening(mesh, mesh.heights) ** 2)
        level_swaps /= squeeze * (mesh.depths / widening**2)
        level_depths = squeeze * (shifted(thickness)[1:-1] / level_areas**2)
        evenness = self._evenness(mu) if mesh.has_terrain or not mesh.is_regular else np.ones(())
        is_shell = mesh.on_sphere and mesh.extruded
        for _ in range(parts):
            refresh(velocity)
            # In a shell, w is here times the widening squared, `edge_stress` its cube, and `on_w` its fourth power.
            u, w = sides / side_areas, levels / mesh.geometry.area[:, None]
            on_u, edge_stress = self._horizontal_force(u, mu, evenness, s), mu_on_edges * self._across(w[:, 1:-1])
            if s:
                on_u += np.diff(_ends_closed(edge_stress)) / (side_squeeze * thickness)
                edge_stress += mu_on_edges * np.diff(u) / spacing
            on_w = self._divergence(edge_stress)[owned]
            if is_shell:
                w /= mesh.widening(mesh.levels) ** 2
                radii = mesh.radius * widening
                swelling = mu * (w[:, 1:] + w[:, :-1]) / (2 * radii)
                on_u += 2 * self._across(swelling)
                hoop = 2 * (mu * self._divergence(u) + (1 + s) * swelling)[owned] / radii
                on_w -= on_levels(mesh, hoop)[:, 1:-1] * level_areas**2
            if mesh.has_terrain:
                *horizontal, vertical = self._missed_over_terrain(velocity, evenness * mu, s)
                on_u += widening * sum(part(force) for part, force in zip(self._normal_part, horizontal, strict=True))
                on_w += on_levels(mesh, vertical[owned])[:, 1:-1] * level_areas**2
            u, w = u[facets] + dt * on_u[facets] / side_rho[facets], w[owned]
            w[:, 1:-1] += dt * on_w * level_depths / level_masses[:, 1:-1]
            mix_columns(side_masses, side_swaps, u)
            mix_columns(level_masses, level_swaps, w)
            sides[facets] = u * side_areas[facets] * plan.is_inside[facets, None]
            levels[owned, 1:-1] = w[:, 1:-1] * np.outer(mesh.geometry.area[owned], level_areas)
            velocity.note_change()


stress = once_per_mesh(_Stress)
