"""The equations linearised about the background, as sparse matrices on a rank's local values."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..mesh.mesh import Mesh
from ..spaces.faces import face_difference, wall_faces
from ..spaces.field import Field
from ..spaces.projection import local_velocity_mass
from .thermodynamics import C_P, EXNER_POWER, cell_mean, exner


class Linearisation(NamedTuple):
    """M ∂v/∂t = force_from_rho ρ + force_from_theta θ,  ∂ρ/∂t = rho_from_flux v,  ∂θ/∂t = theta_from_flux v."""

    force_from_rho: Any
    force_from_theta: Any
    rho_from_flux: Any
    theta_from_flux: Any


def walled_mass(mesh: Mesh) -> Any:
    """The velocity's mass matrix M, with the faces on walls coupled to no other."""
    mass, walls = local_velocity_mass(mesh), wall_faces(mesh)
    inside = sparse.diags(1.0 - walls)
    return inside @ mass @ inside + sparse.diags(walls * mass.diagonal())


def linearise(rho: Field, theta: Field) -> Linearisation:
    """The linearisation about a state at rest, whose ghosts are fresh."""
    mesh, diagonal = rho.mesh, sparse.diags
    side_faces, levels = rho.mesh.layers * len(mesh.facets), theta.views[0]
    cell_theta = cell_mean(levels).ravel()
    pressure = exner(rho.data, cell_theta)

    difference = face_difference(mesh)
    face_mean = abs(difference) / 2
    layer_mean = sparse.diags([0.5, 0.5], [0, 1], (mesh.layers, mesh.layers + 1))
    to_cells = sparse.kron(sparse.identity(len(mesh.cells)), layer_mean, format="csr")
    to_faces = sparse.vstack([face_mean[:side_faces] @ to_cells, sparse.identity(theta.space.size)], format="csr")

    force_from_pressure = diagonal(-C_P * (to_faces @ theta.data)) @ difference
    buoyancy = diagonal(-C_P * (difference @ pressure)) @ to_faces
    volume = np.outer(mesh.geometry.area, mesh.geometry.thickness).ravel()
    # w ∂θ/∂z, with the mean slope of the two layers at a level; w is the flux over the area.
    slope = np.zeros_like(levels)
    slope[:, 1:-1] = (levels[:, 2:] - levels[:, :-2]) / (mesh.levels[2:] - mesh.levels[:-2])
    lapse = (slope / mesh.geometry.area[:, None]).ravel()
    return Linearisation(
        force_from_rho=force_from_pressure @ diagonal(EXNER_POWER * pressure / rho.data),
        force_from_theta=buoyancy + force_from_pressure @ diagonal(EXNER_POWER * pressure / cell_theta) @ to_cells,
        rho_from_flux=diagonal(1 / volume) @ difference.T @ diagonal(face_mean @ rho.data),
        theta_from_flux=diagonal(-lapse, side_faces, (len(lapse), side_faces + len(lapse)), format="csr"),
    )
