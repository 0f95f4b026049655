"""Lengths, areas and directions.

A cell is a multilinear base cell times a layer, so every metric term is a small table for each
column times a number for each layer. Terrain squeezes all layers of a column alike, so it goes into
the first; a shell widens all columns of a layer alike, so that goes into the second.
In a slice, areas and volumes are per metre of y.

In a shell, with s the widening, a side's flux over Δz stands for s u, and a level's over the area for s² w.
The dynamics carries those products, for which the mass matrices and the pressure force are as on a plane.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from .connectivity import on_side, side_corners


class Geometry(NamedTuple):
    """Metric terms for kernels. `components` counts the base mesh's Cartesian coordinates."""

    thickness: np.ndarray  # (layers,) in m: a cell's volume over its `area`
    per_metre: np.ndarray  # one over that
    per_depth: np.ndarray  # one over a layer's Δz, which differs from that only in a shell
    area: np.ndarray  # (cells,): that of the base cell, times the squeeze
    mass: np.ndarray  # (cells, corners, corners): M, the base cell's mass matrix for DG1
    mean: np.ndarray  # (cells, corners): the weights of the corners in the cell's mean
    inverse_mass: np.ndarray  # (cells, corners, corners): M⁻¹M̂, with M̂ that of the unit cell
    normals: np.ndarray  # (cells, sides, components): in the facet's direction; its length times the squeeze
    basis: np.ndarray  # (cells, corners, sides, components): velocity there per unit flux in a layer of 1 m


def gauss_rule(points: int, dimension: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points (n, dimension) and weights (n,) on the unit cell, with `points` along each axis."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    index = np.array(list(itertools.product(range(points), repeat=dimension)), int)
    return (nodes[index] + 1) / 2, np.prod(weights[index] / 2, axis=1)


def unit_corners(dimension: int) -> np.ndarray:
    """The corners of the unit cell; shape (corners, dimension)."""
    return (np.arange(2**dimension)[:, None] >> np.arange(dimension) & 1).astype(float)


def shape_functions(xi: np.ndarray, derivative: int | None = None) -> np.ndarray:
    """Each corner's multilinear function, or its derivative along one axis, at `xi`; (..., corners)."""
    ends = unit_corners(xi.shape[-1])
    factors = np.where(ends, xi[..., None, :], 1 - xi[..., None, :])
    if derivative is not None:
        factors[..., derivative] = 2 * ends[:, derivative] - 1
    return factors.prod(axis=-1)


def contract(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b for stacks of small matrices. Unlike BLAS, it rounds a cell alike wherever that is stored."""
    return functools.reduce(np.add, (a[..., :, i, None] * b[..., i, None, :] for i in range(a.shape[-1])))


class Jacobians(NamedTuple):
    """Of the maps from the unit cell to the base cells, at n points."""

    tangents: np.ndarray  # (cells, n, axes, components): ∂x/∂ξ
    area_element: np.ndarray  # (cells, n)


def jacobians(coordinates: np.ndarray, xi: np.ndarray) -> Jacobians:
    """At the points `xi` (n, axes) of the cells with corner `coordinates` (cells, corners, components)."""
    relative = coordinates - coordinates[:, :1]
    tangents = np.stack([contract(shape_functions(xi, axis), relative) for axis in range(xi.shape[1])], axis=2)
    return Jacobians(tangents, np.sqrt(np.linalg.det(contract(tangents, tangents.swapaxes(2, 3)))))


def area_elements(coordinates: np.ndarray, relief: np.ndarray, xi: np.ndarray) -> np.ndarray:
    """The area element times the squeeze, which is 1 - `relief`, at `xi`; shape (cells, n)."""
    squeeze = 1 - contract(shape_functions(xi), relief[..., None])[..., 0]
    return jacobians(coordinates, xi).area_element * squeeze


def measure(
    coordinates: np.ndarray, relief: np.ndarray, outward: np.ndarray, thickness: np.ndarray, depths: np.ndarray
) -> Geometry:
    """The geometry of base cells with corner `coordinates`. `relief` is the ground's height there over the lid's."""
    dimension = outward.shape[1] // 2
    xi, weights = gauss_rule(2, dimension)
    phi = shape_functions(xi)

    def mass_matrix(relief: np.ndarray) -> np.ndarray:
        return contract(phi.T * (weights * area_elements(coordinates, relief, xi))[:, None], phi)

    mass = mass_matrix(relief)
    area = mass.sum(axis=(1, 2))

    sides = np.arange(2 * dimension)
    corners = unit_corners(dimension)
    along_axis = outward * (2 * (sides % 2) - 1)  # 1 where a facet points along its cell's axis
    tangents, element = jacobians(coordinates, corners[side_corners(dimension)].mean(axis=1))
    gradients = np.linalg.solve(contract(tangents, tangents.swapaxes(2, 3)), tangents)
    squeeze = 1 - relief[:, side_corners(dimension)].mean(axis=2)  # by side, so that a uniform wind is held exactly
    normals = gradients[:, sides, sides // 2] * (element * along_axis * squeeze)[..., None]

    # The Piola map takes a unit flux along an axis to that axis's tangent over the area element. Its L2
    # projection keeps its integral, without which a uniform pressure gradient would stir irregular cells.
    strength = on_side(dimension).T * (along_axis / squeeze)[:, None]
    piola = jacobians(coordinates, corners).tangents[:, :, sides // 2] * strength[..., None]
    unit_mass = contract(phi.T * weights, phi)
    plan_mass = mass_matrix(np.zeros_like(relief))
    basis = contract(contract(np.linalg.inv(plan_mass), unit_mass), piola.reshape(len(piola), len(corners), -1))

    geometry = Geometry(
        thickness=thickness,
        per_metre=1 / thickness,
        per_depth=1 / depths,
        area=area,
        mass=mass,
        mean=mass.sum(axis=2) / area[:, None],
        inverse_mass=contract(np.linalg.inv(mass), unit_mass),
        normals=normals,
        basis=basis.reshape(piola.shape),
    )
    return Geometry(*map(np.ascontiguousarray, geometry))
