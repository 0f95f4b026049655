"""The vorticity of a velocity on the sphere."""

import numpy as np
from scipy import sparse

from ..kernels.sparse import Operator
from ..mesh.geometry import gauss_rule, jacobians, shape_functions
from ..mesh.mesh import Mesh, once_per_mesh
from .frames import upward
from .local import LocalArray, refresh


@once_per_mesh
def _curl(mesh: Mesh) -> Operator:
    """From the fluxes in a layer of 1 m to the owned cells. Each vertex has ∫φζ = ∫u·(∇φ × k), for its function φ."""
    tables, (xi, weights) = mesh.connectivity, gauss_rule(2, 2)
    tangents, elements = jacobians(mesh.coordinates, xi)
    phi, slopes = shape_functions(xi), np.stack([shape_functions(xi, axis) for axis in range(2)], axis=2)
    gradients = slopes @ np.linalg.solve(tangents @ tangents.swapaxes(2, 3), tangents)  # (cells, points, corners, 3)
    turned = np.cross(gradients, upward(mesh)[:, None, None]) * (weights * elements)[..., None, None]
    moments = np.einsum("npci,pb,nbsi->ncs", turned, phi, mesh.geometry.basis, optimize=True)
    rows, columns = np.broadcast_arrays(tables.vertices[:, :, None], tables.facets[:, None])
    circulation = sparse.csr_matrix((moments.ravel(), (rows.ravel(), columns.ravel())))
    areas = np.bincount(tables.vertices.ravel(), ((weights * elements) @ phi).ravel())
    corners = tables.vertices[: mesh.columns].ravel()
    mean = sparse.csr_matrix(
        (0.25 / areas[corners], corners, 4 * np.arange(mesh.columns + 1)), (mesh.columns, len(areas))
    )
    return Operator(mean @ circulation)


def curl_along_layers(velocity: LocalArray) -> np.ndarray:
    """The upward vorticity in the owned cells, in 1/s. Collective."""
    refresh(velocity)
    mesh = velocity.mesh
    return _curl(mesh)(velocity.faces.sides) * mesh.geometry.per_metre
