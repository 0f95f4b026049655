"""What the recovery of a velocity needs on cells that are not rectangles.

A velocity is the L2 projection of a field f, since the forces and transport act on it in weak form. On rectangles its
fluxes are those of f, to second order. Elsewhere they fall short by G:∇f, which is of first order, and changes from
facet to facet wherever the cells' skewness does: on Gmsh meshes, and along the cube's edges. A recovery that took the
fluxes for those of f would see that gap as noise, and transport would damp it. So both R and P̂ allow for G.
"""

import numpy as np

from ..kernels.constants import unrolled
from ..kernels.kernel import kernel
from ..kernels.lanes import scratch
from ..kernels.spans import layers, unmasked
from ..mesh.connectivity import Connectivity, on_side, side_corners
from ..mesh.geometry import Geometry, contract, jacobians, shape_functions
from ..mesh.mesh import Mesh, once_per_mesh
from ..spaces.faces import by_facet
from ..spaces.frames import centre_axes
from ..spaces.mass import side_mass_matrix, side_moments
from .stencils import Stencils, centroids

_SWEEPS, _DAMPING = 40, 0.6  # of Jacobi's iteration for the mass matrix, which is the same on any partition


def _to_sides(mesh: Mesh) -> np.ndarray:
    """From each centroid to the middles of the cell's sides; shape (cells, sides, components)."""
    return mesh.coordinates[:, side_corners(2)].mean(axis=2) - centroids(mesh)[:, None]


@once_per_mesh
def _gaps(mesh: Mesh, closed: bool) -> np.ndarray:
    """G (facets, i, j), which multiplies ∂fᵢ/∂xⱼ. If the velocity is `closed`, it is zero on walls. Collective."""
    geometry, to_corners = mesh.geometry, mesh.coordinates - centroids(mesh)[:, None]
    at_corners = np.einsum("ncsa,nsi,nsj->ncaij", geometry.basis, geometry.normals, _to_sides(mesh), optimize=True)
    at_corners -= np.einsum("ai,ncj->ncaij", np.eye(count := to_corners.shape[2]), to_corners)
    moments = np.zeros((len(mesh.facets), count, count))
    np.add.at(moments, mesh.connectivity.facets, np.einsum("nsac,ncaij->nsij", side_moments(mesh), at_corners))
    mass, gaps = side_mass_matrix(mesh), np.zeros((len(mesh.facets), count**2))
    steps = np.where(closed & by_facet(mesh, mesh.walls), 0.0, _DAMPING / mass.diagonal())[:, None]
    for _ in range(_SWEEPS):
        gaps = mesh.from_owners(gaps + steps * (moments.reshape(gaps.shape) - mass @ gaps), mesh.facets)
    return gaps.reshape(moments.shape)


@once_per_mesh
def flux_weights(mesh: Mesh, closed: bool) -> np.ndarray:
    """P̂, as weights (owned cells, sides, components, corners) of the sum of a field's values at bottom and top."""
    owned, centre = slice(mesh.columns), np.full((1, 2), 0.5)
    tangents = jacobians(mesh.coordinates[owned], centre).tangents[:, 0]
    slopes = np.concatenate([shape_functions(centre, axis) for axis in range(2)])
    gradients = np.linalg.solve(contract(tangents, tangents.swapaxes(1, 2)), tangents).swapaxes(1, 2) @ slopes
    own = mesh.geometry.normals[owned, :, :, None] * on_side(2)[:, None] / 2
    return (own - contract(_gaps(mesh, closed)[mesh.connectivity.facets[owned]], gradients[:, None])) / 2


@kernel
def find_excess(
    mesh: Connectivity,
    geometry: Geometry,
    weights: np.ndarray,
    on_sphere: bool,
    fluxes: np.ndarray,
    recovered: np.ndarray,
    out: np.ndarray,
) -> None:
    """(1 - P̂R) v per metre of height, as `padded_zeros` (owned cells, sides, layers), for the `flux_weights`."""
    excess = scratch(out)
    for cell in range(len(out)):
        for layer in layers(len(geometry.thickness), out):
            k = unmasked(layer)
            for side in unrolled(4):
                excess[side] = fluxes[mesh.facets[cell, side], layer] * geometry.per_depth[layer]
            for component in unrolled(3 if on_sphere else 2):
                for corner in unrolled(4):
                    vertex = mesh.vertices[cell, corner]
                    edge = recovered[vertex, component, k] + recovered[vertex, component, k + 1]
                    for side in unrolled(4):
                        excess[side] -= weights[cell, side, component, corner] * edge
            for side in unrolled(4):
                out[cell, side, k] = excess[side]


def made_exact(mesh: Mesh, stencils: Stencils, weights: np.ndarray, closed: bool) -> np.ndarray:
    """The least change of R's `weights` (entries, sides, components) that makes it exact for any linear field."""
    cells, starts = stencils.cells, stencils.starts[:-1].astype(int)
    vertex = np.repeat(np.arange(len(starts)), np.diff(stencils.starts))
    axes = centre_axes(mesh)[cells[starts]]
    if mesh.on_sphere:  # They must be tangent at the vertex itself.
        up = mesh.coordinates[cells[starts], stencils.corners[starts], None] / mesh.radius
        axes = axes - up * (axes * up).sum(axis=2, keepdims=True)
    width, local = np.sqrt(mesh.geometry.area[cells[starts]])[vertex, None, None], axes[vertex]
    # The flux through each side, for the fields that point along each axis, and are 1 or grow along an axis
    normals = np.einsum("esi,eai->esa", mesh.geometry.normals[cells], local)
    places = np.einsum("esi,eai->esa", stencils.offsets[:, None] + _to_sides(mesh)[cells], local)
    gaps = local[:, None] @ _gaps(mesh, closed)[mesh.connectivity.facets[cells]] @ local[:, None].swapaxes(2, 3)
    growing = (normals[..., None] * places[:, :, None] - gaps).reshape(-1, 4, 4) / width
    fluxes = np.concatenate([normals, growing], axis=2)
    per_area = 1 / (normals**2).sum(axis=2, keepdims=True)

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(fluxes.swapaxes(1, 2) @ values, starts)

    misses = np.pad(axes, [(0, 0), (0, 4), (0, 0)]) - total(weights)
    # In a channel one cell wide, some gradients cannot be known.
    return (
        weights + per_area * fluxes @ (np.linalg.pinv(total(per_area * fluxes), 1e-3, hermitian=True) @ misses)[vertex]
    )
