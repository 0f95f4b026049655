"""Constant viscosity and diffusion: explicit steps of ν∇², along the layers and up the columns.

On rectangles this is the usual 5- or 7-point Laplacian. Walls let no heat through, and are free-slip.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ..mesh.connectivity import side_corners
from ..mesh.mesh import Mesh
from ..runtime.errors import InputError
from ..runtime.ranges import greatest
from ..spaces.faces import by_facet
from ..spaces.field import Field
from ..spaces.local import refresh
from ..spaces.mass import side_mass_matrix
from ..spaces.slopes import cell_squeeze
from ..transport.stencils import centroids, stencils
from .process import Process

_MOST_SUBCYCLES = 1000


def _from_sides(mesh: Mesh, weights: np.ndarray, columns: np.ndarray, count: int) -> Any:
    """A sparse matrix (facets, count), to whose row each side of each cell adds `weights` at `columns`."""
    rows = mesh.connectivity.facets.reshape(*mesh.walls.shape, *[1] * (weights.ndim - 2))
    weights, rows, columns = (part.ravel() for part in np.broadcast_arrays(weights, rows, columns))
    return sparse.csr_matrix((weights, (rows, columns)), (len(mesh.facets), count))


def _horizontal_laplacians(mesh: Mesh) -> tuple[Any, Any]:
    """Sparse matrices on the base mesh: for values in cells, and for fluxes through facets."""
    tables, geometry, count = mesh.connectivity, mesh.geometry, len(mesh.cells)
    inside, on_side = sparse.diags(np.where(by_facet(mesh, mesh.walls), 0.0, 1.0)), side_corners(mesh.dimension)
    outflow = _from_sides(mesh, tables.outward, np.arange(count)[:, None], count)
    ends = mesh.coordinates[:, on_side]

    # The gradient's flux through a facet, from the line between the two cells' centroids.
    line = np.zeros((len(mesh.facets), mesh.dimension))
    np.add.at(line, tables.facets, tables.outward[..., None] * (ends.mean(axis=2) - centroids(mesh)[:, None]))
    normal = by_facet(mesh, geometry.normals)
    conductance = sparse.diags((normal**2).sum(axis=1) / (normal * line).sum(axis=1))
    difference, circulation = -outflow, 0
    if mesh.dimension == 2:
        tangent = ends[:, :, 1] - ends[:, :, 0]
        cells_share = np.where(mesh.walls, 2, 1)[..., None]  # A wall has one cell to add to it, and not two.
        vertices, rise = tables.vertices[:, on_side], np.array([-0.5, 0.5]) * cells_share
        if not mesh.is_regular:  # That line is not normal to the facet, so take off its part along it.
            slant = (line[tables.facets] * tangent).sum(axis=2) / (tangent**2).sum(axis=2)
            along = _from_sides(mesh, slant[..., None] * rise, vertices, len(mesh.vertices))
            difference -= along @ stencils(mesh, True).matrix(count)
        # ∇²u = ∇(∇·u) - ∇×ζ, with the vorticity ζ at the vertices, and zero on walls.
        turn = np.sign(tangent[..., 0] * geometry.normals[..., 1] - tangent[..., 1] * geometry.normals[..., 0])
        curl = _from_sides(mesh, turn[..., None] * rise, vertices, len(mesh.vertices))
        weights = cell_squeeze(mesh)[:, None] ** -2 * geometry.mass.sum(axis=2)
        areas = np.bincount(tables.vertices.ravel(), weights.ravel())
        areas[vertices[mesh.walls]] = np.inf
        circulation = curl @ sparse.diags(1 / areas) @ curl.T @ side_mass_matrix(mesh)
    gradient, divergence = inside @ conductance @ difference, sparse.diags(1 / geometry.area) @ outflow.T
    return (divergence @ gradient).tocsr(), (gradient @ divergence - circulation).tocsr()


def _vertical_laplacian(nodes: np.ndarray, thickness: np.ndarray) -> Any:
    """For values at the heights `nodes`, which stand for that `thickness`; nothing passes either end."""
    difference = sparse.diags([-1.0, 1.0], [0, 1], (len(nodes), len(nodes) + 1)).tocsr()[:-1, :-1]
    return (sparse.diags(-1 / thickness) @ difference.T @ sparse.diags(1 / np.diff(nodes)) @ difference).tocsr()


class Laplacian:
    """Takes explicit steps of ∇², for a velocity and for scalars in θ's space on `mesh`. Collective."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, thickness = mesh, mesh.geometry.thickness
        self._cells, self._facets = _horizontal_laplacians(mesh)
        self._layers = _vertical_laplacian(mesh.heights, thickness)
        self._levels = _vertical_laplacian(mesh.levels, np.convolve(thickness, [0.5, 0.5]))
        self._cell_scale = cell_squeeze(mesh)[:, None] ** -2
        self._facet_scale = self._cell_scale[mesh.connectivity.facet_cells].mean(axis=1)

        def bound(*matrices: Any) -> float:
            return max(float(np.asarray(abs(matrix).sum(axis=1)).max(initial=0)) for matrix in matrices)

        fastest = bound(self._cells[mesh.cells.owned], self._facets[mesh.facets.owned])
        vertical = bound(self._layers, self._levels) * float(self._cell_scale.max())
        self._fastest_decay = greatest(mesh.comm, fastest) + greatest(mesh.comm, vertical)

    def subcycles(self, amount: float) -> int:
        """How many parts keep a step of `amount`, which is νΔt in m², from overshooting."""
        if (needed := amount * self._fastest_decay / 1.5) > _MOST_SUBCYCLES:
            raise InputError(
                f"viscosity or diffusivity times dt is {amount:g} m², which needs {needed:.3g} explicit steps in "
                f"each on this mesh. Keep it below {amount * _MOST_SUBCYCLES / needed:.3g} m²."
            )
        return math.ceil(needed)

    def _on_levels(self, q: np.ndarray) -> np.ndarray:
        return self._cells @ q + self._cell_scale * (self._levels @ q.T).T

    def diffuse_scalar(self, field: Field, amount: float, background: Any = 0.0) -> None:
        """Diffuse the departure of `field` from the array `background`, so that a state at rest stays so."""
        for _ in range(parts := self.subcycles(amount)):
            refresh(field)
            field.columns += amount / parts * self._on_levels(field.columns - background)

    def diffuse_velocity(self, velocity: Field, amount: float) -> None:
        (sides, levels), geometry = velocity.faces, self._mesh.geometry
        for _ in range(parts := self.subcycles(amount)):
            refresh(velocity)
            vertical = (self._layers @ (sides / geometry.thickness).T).T * geometry.thickness
            sides += amount / parts * (self._facets @ sides + self._facet_scale * vertical)
            area = geometry.area[:, None]
            levels[:, 1:-1] += amount / parts * area * self._on_levels(levels / area)[:, 1:-1]


class Diffusion(Process):
    """A constant `viscosity` for the velocity, and `diffusivity` for θ less its background, both in m²/s."""

    def __init__(self, viscosity: float, diffusivity: float) -> None:
        self.viscosity, self.diffusivity = viscosity, diffusivity

    def start(self, model: Any) -> None:
        self._laplacian = Laplacian(model.mesh)

    def check(self, model: Any, dt: float) -> None:
        self._laplacian.subcycles(dt * max(self.viscosity, self.diffusivity))

    def apply(self, model: Any, dt: float) -> None:
        self._laplacian.diffuse_velocity(model.velocity, self.viscosity * dt)
        model.velocity.confine()
        self._laplacian.diffuse_scalar(model.theta, self.diffusivity * dt, model.theta_background.columns)
