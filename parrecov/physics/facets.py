"""Differences and means between the cells, facets and vertices of the base mesh, as seen from above."""

import numpy as np
from scipy import sparse

from ..mesh.connectivity import side_corners
from ..mesh.mesh import Mesh, once_per_mesh
from ..spaces.faces import by_facet, facet_difference
from ..spaces.slopes import cell_squeeze
from ..transport.stencils import centroids, stencils


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


class Facets:
    """Of all local facets. They are right for those of the cells that touch an owned one.

    Each has a unit `normal` n, which points from the cell behind to that ahead, and a `tangent` t to the left of that.
    The line between those cells' centres runs a `distance` along n, and a `slant` along t. In a slice, `length` is 1.
    On the sphere these are Cartesian vectors, which touch it at the facet's middle.
    """

    def __init__(self, mesh: Mesh) -> None:
        tables, cells, count = mesh.connectivity, len(mesh.cells), len(mesh.facets)
        ends = mesh.coordinates[:, side_corners(mesh.dimension)]
        centres = mesh.coordinates.mean(axis=1) if mesh.is_regular else centroids(mesh)
        self.to_sides = ends.mean(axis=2) - centres[:, None]  # (cells, sides, components)
        self.is_inside = ~by_facet(mesh, mesh.walls)
        self.area = mesh.geometry.area / cell_squeeze(mesh)  # of each cell
        self.squeeze = 1 - by_facet(mesh, mesh.ground[:, side_corners(mesh.dimension)].mean(axis=2)) / mesh.levels[-1]
        normals = by_facet(mesh, mesh.geometry.normals)
        self.length = np.linalg.norm(normals, axis=1) / self.squeeze
        self.normal = normals / (self.length * self.squeeze)[:, None]
        if mesh.on_sphere:  # The cells on either side are tilted, each in its own way.
            up = _unit(by_facet(mesh, ends.mean(axis=2)))
            self.normal = _unit(self.normal - up * (self.normal * up).sum(axis=1, keepdims=True))
        line = np.zeros_like(self.normal)
        np.add.at(line, tables.facets, tables.outward[..., None] * self.to_sides)
        self.distance = (line * self.normal).sum(axis=1)

        self.difference = facet_difference(mesh)  # ahead less behind
        behind, ahead = (sparse.identity(cells, format="csr")[side] for side in tables.facet_cells.T)
        self.mean = (behind + ahead) / 2
        self.outflow = self.by_cell(mesh, tables.outward)
        self.skew = sparse.csr_matrix((count, cells))  # what the slant adds to a `difference`
        if mesh.dimension == 2:
            self.tangent = np.cross(up, self.normal) if mesh.on_sphere else self.normal[:, ::-1] * [-1, 1]
            self.slant = np.zeros(count) if mesh.is_regular else (line * self.tangent).sum(axis=1) * self.is_inside
            turn = np.sign((by_facet(mesh, ends[:, :, 1] - ends[:, :, 0]) * self.tangent).sum(axis=1))
            vertices = by_facet(mesh, tables.vertices[:, side_corners(2)]).ravel()
            shape, signs = (count, len(mesh.vertices)), np.outer(turn, [-1, 1]).ravel()
            self.along = sparse.csr_matrix((signs, vertices, np.arange(count + 1) * 2), shape)  # a difference along t
            at_vertices = stencils(mesh, True) if mesh.extruded else stencils(mesh, True, True)
            self.skew = sparse.diags(self.slant / self.length) @ self.along @ at_vertices.matrix(cells)

    @staticmethod
    def by_cell(mesh: Mesh, weights: np.ndarray) -> sparse.csr_matrix:
        """The matrix (cells, facets) that has those `weights` (cells, sides)."""
        facets, shape = mesh.connectivity.facets, (len(mesh.cells), len(mesh.facets))
        return sparse.csr_matrix(
            (weights.ravel(), facets.ravel(), np.arange(0, facets.size + 1, facets.shape[1])), shape, copy=True
        )

    @property
    def across(self) -> sparse.csr_matrix:
        """∂/∂n of values in cells. It is zero on walls."""
        return sparse.diags(1 / self.distance) @ (self.difference - self.skew)


facets_of = once_per_mesh(Facets)
