"""Meshes, halos and fields."""

import math

import numpy as np
import pytest
from helpers import WORLD, gather, random_field, scatter

import parrecov as pr
from parrecov.mesh.halos import Halo, add_to_owners, exchange, tie_ghosts
from parrecov.spaces.local import LocalArray, refresh

pytestmark = pytest.mark.mpi
SPACES = ["rho", "theta", "velocity", "dg1"]


@pytest.mark.parametrize("walls", [False, True])
@pytest.mark.parametrize("nx", [WORLD.size, 11])
def test_each_space_of_table_1_has_its_size_halo_and_global_numbers(nx, walls):
    mesh, facets = pr.slice_mesh(3.0, 2.0, nx, 3, walls=walls), nx + walls
    sizes = {"rho": 3 * nx, "theta": 4 * nx, "velocity": 3 * facets + 4 * nx, "dg1": 12 * nx, "cg1": 4 * facets}
    for name, size in (sizes | {"broken_theta": 6 * nx, "broken_velocity": 12 * nx}).items():
        array = scatter(LocalArray(mesh, name), np.arange(size, dtype=float))
        assert array.space.section.getStorageSize() == len(array.data)
        expected, owned = array.data.copy(), np.zeros(len(array.data), bool)
        owned[array.space.owned] = True
        array.data[~owned] = -1
        refresh(array)
        assert (array.data == expected).all()
        whole = np.concatenate(WORLD.allgather(array.owned))
        assert sorted(whole) == list(range(size))
        assert (whole[array.space.local_to_global.indices] == expected).all()


@pytest.mark.parametrize("seed", range(4))
def test_halos_follow_any_ties_and_leave_a_users_messages_alone(seed):
    if WORLD.size == 1:
        pytest.skip("one rank has no ghosts")
    random, points, ghosts = np.random.default_rng(seed), 6, 3 * seed
    sources = np.array([random.permutation(WORLD.size * points)[:ghosts] for _ in range(WORLD.size)])
    whole, mine = random.random((WORLD.size * points, 2)), slice(WORLD.rank * points, (WORLD.rank + 1) * points)
    halo = Halo(tie_ghosts(WORLD, points, points + np.arange(ghosts), *np.divmod(sources[WORLD.rank], points)), 2)
    users = WORLD.Irecv(received := np.zeros(20))

    exchange([(halo, local := np.vstack([whole[mine], np.zeros((ghosts, 2))]))])
    assert (local[points:] == whole[sources[WORLD.rank]]).all()
    add_to_owners(halo, local)
    copies = 1 + np.bincount(sources.ravel(), minlength=len(whole))
    np.testing.assert_allclose(local[:points], (copies[:, None] * whole)[mine])

    WORLD.Send(np.ones(20), WORLD.rank)
    users.Wait()
    assert (received == 1).all()


def test_a_rank_holds_only_its_columns_and_two_more_on_each_side():
    mesh = pr.slice_mesh(1.0, 1.0, 60, 2)
    assert abs(mesh.columns - 60 / WORLD.size) < 1
    assert len(mesh.cells) == mesh.columns + 4 * (WORLD.size > 1)


@pytest.mark.parametrize("n", [1, 2, 5])
def test_the_cubed_sphere_is_closed_and_its_tables_agree(n):
    mesh = pr.sphere_mesh(2.0, n)
    assert (mesh.cells.total, mesh.facets.total, mesh.vertices.total) == (6 * n * n, 12 * n * n, 6 * n * n + 2)
    assert not mesh.walls.any()
    tables = mesh.connectivity
    for cell, axis, corner in np.ndindex(mesh.columns, 2, 4):
        side = 2 * axis + (corner >> axis & 1)
        other = tables.neighbours[cell, side]
        assert (mesh.coordinates[other, tables.facing[cell, axis, corner]] == mesh.coordinates[cell, corner]).all()
        assert tables.outward[other, tables.facets[other] == tables.facets[cell, side]] == -tables.outward[cell, side]


def test_the_area_of_the_sphere_converges_at_second_order():
    errors = [1 - pr.Field(pr.sphere_mesh(2.0, n), "rho", 1).integral() / (16 * np.pi) for n in (8, 16)]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.02)
    assert 0 < errors[1] < 3e-3


@pytest.mark.parametrize("at_nodes", [False, True])
@pytest.mark.parametrize(
    ("space", "function", "integral", "square", "extrema"),
    [
        ("rho", lambda x, z: 2, 12, 24, (2, 2)),
        ("theta", lambda x, z: z, 6, 8, (0, 2)),
        ("dg1", lambda x, z: x * z, 9, 24, (0, 6)),
        ("velocity", lambda x, z: (x, -z), [9, -6], 26, ([0, -2], [3, 0])),
    ],
)
def test_a_function_of_the_space_is_held_exactly(space, function, integral, square, extrema, at_nodes):
    field = pr.Field(pr.slice_mesh(3.0, 2.0, 7, 4, walls=True), space, function, at_nodes=at_nodes)
    assert field.integral() == pytest.approx(integral)
    assert field.norm() ** 2 == pytest.approx(square)
    np.testing.assert_allclose([field.min(), field.max()], extrema, atol=1e-11)
    if space != "velocity":
        assert (field.norm(1), field.norm(math.inf)) == pytest.approx((integral, extrema[1]))


def test_a_preview_is_thinned_and_ordered():
    x, z, q = pr.Field(pr.slice_mesh(3.0, 2.0, 50, 30), "rho", lambda x, z: x + 10 * z).preview(most=10)
    assert q.shape == (10, 10)
    assert (np.diff(x[:, 0]) > 0).all()
    np.testing.assert_allclose(q, x + 10 * z)


@pytest.mark.parametrize("space", SPACES)
def test_a_copy_is_independent(space):
    field = random_field(pr.slice_mesh(1.0, 1.0, 6, 3), space, 0)
    copy = field.copy()
    field.data *= 3
    np.testing.assert_allclose(gather(field - copy), 2 * gather(copy))


@pytest.mark.parametrize(
    ("space", "function", "message"),
    [
        ("rho", lambda x, z: np.where(x > 0.9, np.nan, x), "gave nan at x = 0.9"),  # on the last rank alone
        ("theta", lambda x, z: np.ones(3), r"gave shape \(3,\)"),
        ("rho", lambda x, z: (x, z), "gave shape"),
        ("rho", lambda x, z: None, "must give real numbers"),
        ("rho", lambda x: x, r"must take the arguments \(x, z\)"),
        ("velocity", lambda x, z: x, "must give 2 components"),
        ("density", 1.0, "must be one of 'rho'"),
    ],
)
def test_a_bad_function_is_refused_on_every_rank(space, function, message):
    with pytest.raises(pr.InputError, match=message):
        pr.Field(pr.slice_mesh(1.0, 1.0, 6, 4), space, function)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.0, 1.0, 8, 8), "width must be"),
        ((1.0, math.nan, 8, 8), "height must be"),
        ((1.0, 1.0, 8.5, 8), "nx must be"),
        ((1.0, 1.0, 8, -1), "nz must be"),
        ((1.0, 1.0, 10**7, 10**7), "GB of memory"),
    ],
)
def test_a_bad_mesh_is_refused(arguments, message):
    with pytest.raises(pr.InputError, match=message):
        pr.slice_mesh(*arguments)


def test_models_that_cannot_fit_are_refused(monkeypatch):
    mesh = pr.slice_mesh(1.0, 1.0, 100, 100)
    monkeypatch.setattr("parrecov.runtime.memory.memory_limit", lambda: 150e6 * WORLD.size + 5e6)
    with pytest.raises(pr.InputError, match="a model of 10,000 cells needs"):
        pr.CompressibleEuler(mesh, pr.Isentropic())
    suite, wind = pr.TransportSuite(), pr.Wind(mesh, (1, 0))
    with pytest.raises(pr.InputError, match="transport of 3 fields needs"):
        for name in "abc":
            suite.add(name, pr.Transport(pr.Field(mesh, "rho"), wind, limiter=True))


@pytest.mark.mpi(min_size=2)
def test_more_ranks_than_columns_are_refused():
    with pytest.raises(pr.InputError, match="more ranks"):
        pr.slice_mesh(1.0, 1.0, WORLD.size - 1, 4)
