"""The cubed sphere's partition, and the terrain under a shell."""

import functools

import numpy as np
import pytest
import xarray
from helpers import ALONE, WORLD, gather_rows
from hypothesis import example, given, settings, strategies
from numpy import cos, exp, pi, sin
from scipy import sparse

import parrecov as pr
from parrecov.mesh.partition import tile_cube

RADIUS = 6.37122e6


@functools.cache
def neighbour_pairs(n):
    """The two cells on each edge, by their numbers."""
    mesh = pr.sphere_mesh(1.0, n, comm=ALONE)
    return mesh.cells.numbers[mesh.connectivity.facet_cells].T


def pieces_and_boundaries(n, shares):
    """Of each share: how many connected pieces it has, and its boundary's length over that of a square."""
    owners = np.empty(6 * n * n, int)
    for rank, share in enumerate(shares):
        owners[share] = rank
    pairs = neighbour_pairs(n)
    is_inner = owners[pairs[0]] == owners[pairs[1]]
    graph = sparse.coo_matrix((np.ones(is_inner.sum()), tuple(pairs[:, is_inner])), (len(owners),) * 2)
    _, firsts = np.unique(sparse.csgraph.connected_components(graph, directed=False)[1], return_index=True)
    lengths = np.bincount(owners[pairs[:, ~is_inner]].ravel(), minlength=len(shares))
    return np.bincount(owners[firsts]), lengths / (4 * np.sqrt(np.bincount(owners)))


@settings(max_examples=15)
@given(strategies.integers(1, 30), strategies.integers(1, 200))
@example(2, 24)
def test_shares_cover_the_sphere_once_and_evenly(n, ranks):
    ranks = min(ranks, 6 * n * n)
    shares = [tile_cube(n, rank, ranks) for rank in range(ranks)]
    assert np.array_equal(np.sort(np.concatenate(shares)), np.arange(6 * n * n))
    assert np.ptp([len(share) for share in shares]) <= 1


@settings(max_examples=15)
@given(strategies.sampled_from([19, 24]), strategies.integers(2, 130))
def test_each_share_is_one_compact_piece(n, ranks):
    pieces, boundaries = pieces_and_boundaries(n, [tile_cube(n, rank, ranks) for rank in range(ranks)])
    assert (pieces == 1).all()
    assert boundaries.max() < 1.4
    assert boundaries.mean() < 1.15


def test_a_share_of_a_vast_sphere_is_made_without_the_rest():
    assert len(tile_cube(10**5, 12345, 6 * 10**4)) == 10**6


def ripples(longitude, latitude):
    """DCMIP 2012, test 2-0."""
    d = np.arccos(cos(latitude) * cos(longitude - 3 * pi / 2))
    return np.where(d < 3 * pi / 4, 1000 * (1 + cos(4 * d / 3)) * cos(16 * d) ** 2, 0)


def continents(longitude, latitude):
    """High at the date line and at a pole, and below the sea elsewhere."""
    return 1500 * sin(latitude) - 2000 * cos(latitude) * cos(longitude + 0.3) + 500


def on_grid(longitudes, latitudes):
    heights = continents(*np.meshgrid(np.radians(longitudes), np.radians(latitudes)))
    return xarray.DataArray(heights, {"lat": latitudes, "lon": longitudes}, name="orog")


GRIDS = {
    "from 0°, with poles": (np.arange(0, 360, 2.0), np.linspace(90, -90, 91)),
    "cell centres": (np.arange(-179, 180, 2.0), np.arange(-89, 90, 2.0)),
    "both ends": (np.linspace(-180, 180, 181), np.linspace(-90, 90, 91)),
    "Gaussian": (np.arange(192) * 1.875, np.degrees(np.arcsin(np.polynomial.legendre.leggauss(96)[0]))),
}


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["function", "file", *GRIDS])
def test_terrain_has_one_height_at_each_vertex_on_any_ranks(kind, folder):
    terrain = on_grid(*GRIDS[kind]) if kind in GRIDS else continents
    if kind == "file":
        terrain = folder.parent / "terrain.nc"
        if WORLD.rank == 0:
            on_grid(*GRIDS["Gaussian"]).to_netcdf(terrain, engine="h5netcdf")
        WORLD.barrier()
    shared, alone = (pr.shell_mesh(RADIUS, 30e3, 6, 3, terrain=terrain, comm=comm) for comm in (WORLD, ALONE))
    assert np.array_equal(gather_rows(shared, shared.cells, shared.ground), alone.ground)
    assert shared.parameters == alone.parameters
    at_vertices = np.empty(len(alone.vertices))
    at_vertices[alone.connectivity.vertices] = alone.ground
    assert np.array_equal(at_vertices[alone.connectivity.vertices], alone.ground)
    x, y, z = np.moveaxis(alone.coordinates / RADIUS, 2, 0)
    assert np.abs(alone.ground - (1500 * z - 2000 * (x * cos(0.3) - y * sin(0.3)) + 500)).max() < 1.5  # as lines do


@pytest.mark.mpi
def test_a_function_that_rounds_by_chance_still_gives_one_height():
    def terrain(longitude, latitude):
        return continents(longitude, latitude) + np.random.default_rng(WORLD.rank).uniform(0, 1e-9, latitude.shape)

    mesh = pr.shell_mesh(RADIUS, 30e3, 4, 3, terrain=terrain)
    at_vertices = np.empty(len(mesh.vertices))
    at_vertices[mesh.connectivity.vertices] = mesh.ground
    assert np.array_equal(at_vertices[mesh.connectivity.vertices], mesh.ground)


def ranges_like_earths(longitude, latitude):
    """A plateau of 5 km with flanks of 500 km, and a ridge of 4 km that is 700 km wide at half its height."""
    east, north = np.degrees(longitude), np.degrees(latitude)
    plateau = 2500 * (1 - np.tanh((np.hypot((east - 88) / 2, north - 33) - 6) / 2.2))
    return plateau + 4000 * exp(-(((east + 68) / 4) ** 2) - ((north + 20) / 20) ** 2)


@pytest.mark.parametrize(
    ("terrain", "lid", "n"), [(ripples, 12e3, 24), (ripples, 12e3, 25), (ranges_like_earths, 30e3, 24), (-50, 1e3, 1)]
)
def test_resolved_terrain_passes(terrain, lid, n):
    assert pr.shell_mesh(RADIUS, lid, n, 30, terrain=terrain).has_terrain


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("terrain", "n", "message"),
    [
        (lambda a, b: 500.0 * (np.hypot(a - 1, b - 0.5) < 0.2), 16, r"slope: at longitude [4-7].*, latitude [1-4]"),
        (lambda a, b: 100 * a * cos(b), 8, "cannot resolve .* longitude -?1[678].* cliff"),
        (ripples, 12, "cannot resolve .* Smooth it"),
        (lambda a, b: 1000 * cos(16 * a) * cos(b) ** 16, 4, "cannot resolve"),  # It is 1000 m at every corner.
        (lambda a, b: 11e3 * sin(b) ** 2, 4, "cannot resolve .* rises by .* raise the lid"),
        (lambda a, b: 12e3 * sin(b), 4, "reaches the lid: it is 12000 m high at longitude .*, latitude 90.0°"),
        (lambda a, b: np.where(b > 1, np.nan, 0), 4, "must be finite"),
        (lambda a: a, 4, r"must take the arguments \(longitude, latitude\)"),
        (np.zeros((9, 18)), 4, "data with those coordinates"),
        (on_grid(np.arange(0, 360, 2.0), np.arange(-60, 61, 2.0)), 4, "do not cover"),
        (on_grid(np.arange(0, 180, 2.0), np.arange(-90, 91, 2.0)), 4, "do not cover"),
    ],
)
def test_bad_terrain_is_refused_on_every_rank(terrain, n, message):
    with pytest.raises(pr.InputError, match=message):
        pr.shell_mesh(RADIUS, 12e3, n, 30, terrain=terrain)


def error_over_terrain(n, space):
    """A tilted rotation at constant height, which crosses the levels, and which stops towards the ground."""
    radius, axis = 100.0, np.array([0.6, 0.0, 0.8])
    mesh = pr.shell_mesh(radius, 1.0, n, n, terrain=lambda a, b: 0.2 * cos(b) ** 2 * sin(2 * a) + 0.1 * sin(b) - 0.25)

    def turning(z):
        return sin(pi / 2 * np.maximum(z, 0)) ** 2  # θ is of first order on a wall with shear, on any mesh.

    def wind(longitude, latitude, z):
        u = axis[2] * cos(latitude) - axis[0] * sin(latitude) * cos(longitude)
        return (radius + z) * turning(z) * u, (radius + z) * turning(z) * axis[0] * sin(longitude), 0

    def profile(longitude, latitude, z, time=0.0):
        p = np.stack([cos(latitude) * cos(longitude), cos(latitude) * sin(longitude), sin(latitude)], axis=-1)
        angle = time * turning(z)[..., None]
        p = p * cos(angle) - np.cross(axis, p) * sin(angle) + (p @ axis)[..., None] * axis * (1 - cos(angle))
        return p[..., 1] + 3 * z

    field = pr.Field(mesh, space, profile)
    transport = pr.Transport(field, pr.Wind(mesh, wind))
    for _ in range(2 * n):
        transport.step(0.5 / n)
    return (field - pr.Field(mesh, space, functools.partial(profile, time=1.0))).norm() / field.norm()


@pytest.mark.mpi
@pytest.mark.parametrize("space", ["rho", pytest.param("theta", marks=pytest.mark.slow)])
def test_transport_over_terrain_is_of_second_order(space):
    coarse, fine = (error_over_terrain(n, space) for n in (6, 12))
    assert coarse > 3.4 * fine
    assert fine < 1.2e-3


def test_a_wind_along_the_levels_of_a_thick_shell_does_not_cross_them():
    def wind(longitude, latitude, z):
        """One radian a second round the polar axis, over the ground h = 0.2 cos(latitude) sin(longitude)."""
        h = 0.2 * cos(latitude) * sin(longitude)
        level = (z - h) / (1 - h)
        return (1 + level) * cos(latitude), 0, (1 - level) * 0.2 * cos(latitude) * cos(longitude)

    mesh = pr.shell_mesh(1.0, 1.0, 12, 4, terrain=lambda a, b: 0.2 * cos(b) * sin(a))
    through = pr.Wind(mesh, wind).at(0).fluxes.owned_columns / mesh.geometry.area[: mesh.columns, None]
    assert np.abs(through).max() < 2e-3
