"""The Euler model in 3D: it contains the slice, keeps its symmetries, and does not depend on the partition."""

import numpy as np
import pytest
from helpers import ALONE, MESHES, WORLD, gather
from hypothesis import given, strategies
from numpy import cos, exp, pi, sin

import parrecov as pr
from parrecov.mesh.partition import bisect, tile

OPTIONS = {"viscosity": 300.0, "diffusivity": 200.0, "sponge": pr.Sponge(2e3, 0.05), "solver_rtol": 1e-12}


def stepped(mesh, perturbation, steps=4, **options):
    model = pr.CompressibleEuler(mesh, pr.Stratified(), **OPTIONS | options)
    model.perturb_theta(perturbation)
    mass = model.rho.integral()
    for _ in range(steps):
        model.step(8.0)
    assert abs(model.rho.integral() / mass - 1) < 1e-14
    assert model.velocity.max()[-1] > 0.2
    return model


def blob(x, y, z):
    return 3 * exp(-(x**2 + y**2 + (z - 800) ** 2) / 1500**2)


@pytest.mark.parametrize(("walls", "across"), [(False, 1), (False, 2), (True, 4)])
def test_a_box_that_is_uniform_along_one_axis_is_the_slice(walls, across):
    def ground(s):
        return 200 * sin(pi * s / 6e3) ** 2

    def shape(s, z):
        return blob(s - 2e3, 0, z)

    options = {"walls": walls, "levels": lambda z: z * (1 + z / 4e3) / 2}
    plane = gather(stepped(pr.slice_mesh(6e3, 4e3, 9, 5, terrain=ground, **options), shape).theta).reshape(9, -1)
    mesh = pr.box_mesh(6e3, 2.3e3, 4e3, 9, across, 5, terrain=lambda x, y: ground(x), **options)
    along_x = gather(stepped(mesh, lambda x, y, z: shape(x, z)).theta).reshape(across, 9, -1)
    mesh = pr.box_mesh(2.3e3, 6e3, 4e3, across, 9, 5, terrain=lambda x, y: ground(y), **options)
    along_y = gather(stepped(mesh, lambda x, y, z: shape(y, z)).theta).reshape(9, across, -1)
    assert np.abs(along_x - plane).max() < 1e-11
    assert np.abs(along_y - plane[:, None]).max() < 1e-11


@pytest.mark.mpi
@pytest.mark.parametrize("walls", [False, True])
def test_a_spherical_bubble_keeps_its_symmetries_on_any_ranks(walls):
    results = []
    for comm in WORLD, ALONE:
        mesh = pr.box_mesh(
            7e3, 7e3, 4e3, 11, 11, 5, walls=walls, comm=comm, terrain=lambda x, y: 80 * blob(x - 3.5e3, y - 3.5e3, 800)
        )
        results.append(gather(stepped(mesh, lambda x, y, z: blob(x - 3.5e3, y - 3.5e3, z)).theta).reshape(11, 11, -1))
    theta = results[0]
    for image in results[1], theta[::-1], theta[:, ::-1], theta.swapaxes(0, 1):
        assert np.abs(theta - image).max() < 1e-11


@pytest.mark.mpi
def test_the_model_on_a_gmsh_mesh_is_the_same_on_any_ranks():
    results = []
    for comm in WORLD, ALONE:
        mesh = pr.gmsh_mesh(MESHES / "square-20.msh", 0.5, 3, terrain=lambda x, y: 0.05 * x * y, comm=comm)
        model = pr.CompressibleEuler(mesh, pr.Stratified(), viscosity=1e-2, diffusivity=1e-2, solver_rtol=1e-12)
        model.perturb_theta(lambda x, y, z: sin(5 * x) * cos(4 * y + z))
        model.velocity.assign(lambda x, y, z: (sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y), 0))
        for _ in range(3):
            model.step(1e-3)
        results.append(np.concatenate([gather(model.theta), 100 * gather(model.velocity)]))
    assert np.abs(results[0] - results[1]).max() < 1e-10


@given(strategies.integers(1, 60), strategies.integers(1, 60), strategies.integers(1, 40))
def test_tiles_cover_a_rectangle_once_and_evenly(rows, columns, ranks):
    tiles = [tile(rows, columns, rank, ranks) for rank in range(ranks)]
    assert (np.sort(np.concatenate(tiles)) == np.arange(rows * columns)).all()
    assert np.ptp([len(share) for share in tiles]) <= 1


@pytest.mark.parametrize("ranks", [4, 5, 7, 31, 64])
def test_shares_are_compact_in_both_directions(ranks):
    centres = np.column_stack(np.divmod(np.arange(120 * 200), 200))
    for shares in [tile(120, 200, rank, ranks) for rank in range(ranks)], bisect(centres, ranks):
        for share in shares:
            assert (np.ptp(centres[share], axis=0) + 1).sum() < 1.2 * 2 * np.sqrt(len(share))


def test_a_tile_of_a_vast_mesh_is_made_without_the_rest():
    assert len(tile(10**6, 10**6, 123456, 10**6)) == 10**6
