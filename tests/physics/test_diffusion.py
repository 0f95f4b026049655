"""True diffusion, Smagorinsky's closure, the ground and the sponge."""

import numpy as np
import pytest
from helpers import ALONE, MESHES, WORLD, gather, random_wind
from hypothesis import given, strategies

import parrecov as pr
from parrecov.physics.scalar_mixing import scalar_mixing
from parrecov.physics.smagorinsky import frequency_squares
from parrecov.physics.stress import stress
from parrecov.spaces.faces import by_facet
from parrecov.spaces.levels import shifted
from parrecov.spaces.local import refresh

pytestmark = pytest.mark.mpi


def hill(x, *others):
    """Its slopes reach 0.5."""
    return 0.15 * np.sin(np.pi * x) ** 2 * (1 + 0.3 * np.cos(2 * np.pi * sum(others)))


def stretched(z):
    return z * (3 + z) / 4


HILLS = {
    "ridge": lambda n, **more: pr.slice_mesh(1.0, 1.0, n, n, terrain=hill, levels=stretched, **more),
    "hill": lambda n, **more: pr.box_mesh(1.0, 1.0, 1.0, n, n, n, terrain=hill, walls="y", **more),
    "gmsh": lambda n, **more: pr.gmsh_mesh(MESHES / f"square-{n}.msh", 1.0, n, terrain=hill, **more),
}


def with_ghosts(mesh, function):
    refresh(field := pr.Field(mesh, "rho", function, at_nodes=True))
    return field.columns


def blob(*position, spread=0.006):
    """A Gaussian in mid-air, which spreads as κ t."""
    squares = sum((x - centre) ** 2 for x, centre in zip(position, [0.45, 0.5, 0.57][-len(position) :], strict=True))
    return (0.006 / spread) ** (len(position) / 2) * np.exp(-squares / (2 * spread))


@pytest.mark.parametrize(("name", "space"), [("ridge", "rho"), ("ridge", "theta"), ("hill", "theta"), ("gmsh", "rho")])
def test_a_gaussian_spreads_over_terrain_at_second_order(name, space):
    """On irregular cells the order is between one and two."""

    def error(n):
        mesh, steps = HILLS[name](n), n**2 // 200
        field, ones = pr.Field(mesh, space, blob), with_ghosts(mesh, 1.0)
        for _ in range(steps):
            scalar_mixing(mesh, space).step([field], ones, ones, 0.001 / steps)
        return field.errors(pr.Field(mesh, space, lambda *x: blob(*x, spread=0.008)))["l2"]

    coarse, fine = error(20), error(40)
    assert coarse / fine > (2.2 if name == "gmsh" else 3.5) and fine < 0.008


def derivative(function, axis, h=1e-4):
    def shifted_by(position, step):
        return function(*(x + step * (index == axis) for index, x in enumerate(position)))

    return lambda *position: (shifted_by(position, h) - shifted_by(position, -h)) / (2 * h)


@pytest.mark.parametrize(("name", "s"), [("ridge", 0), ("ridge", 1), ("hill", 1)])
def test_the_force_of_a_varying_viscosity_is_of_second_order_over_terrain(name, s):
    count = 2 if name == "ridge" else 3
    wind = [lambda *x, i=i: blob(*x) * (1 + 3 * x[i - 1] - i) for i in range(count)]

    def mu(*position):
        return np.exp(2 * position[0] - 3 * position[-1] + 2 * position[1]) * blob(*position, spread=0.03)

    def force(i, *position):
        def row(j):
            return lambda *x: mu(*x) * (derivative(wind[i], j)(*x) + s * derivative(wind[j], i)(*x))

        return sum(derivative(row(j), j)(*position) for j in range(count)) / (2 - position[-1])

    def error(n):
        mesh = HILLS[name](n)
        velocity, exact = pr.Field(mesh, "velocity"), pr.Field(mesh, "velocity")
        places = [place.values() for place in velocity.coordinates.values()]
        velocity.values = {part: wind[i](*places[i]) for i, part in enumerate(velocity.values)}
        exact.values = {part: force(i, *places[i]) for i, part in enumerate(velocity.values)}
        before = velocity.copy()
        stress(mesh).step(velocity, with_ghosts(mesh, lambda *x: 2 - x[-1]), with_ghosts(mesh, mu), 1e-8, s)
        return ((velocity - before) / 1e-8).errors(exact)["l2"]

    coarse, fine = error(20), error(40)
    assert coarse / fine > 3.4 and fine < 0.04


@given(strategies.integers(0, 2**31), strategies.sampled_from([1e-4, 1e-2]))
def test_on_a_grid_a_rough_viscosity_keeps_momentum_and_takes_energy(seed, dt):
    mesh = pr.box_mesh(1.0, 0.7, 0.2, 6, 5, 4, levels=lambda z: stretched(5 * z) / 5)
    velocity, ones, noise = random_wind(mesh, seed), with_ghosts(mesh, 1.0), pr.Noise(seed)
    momentum, energy = velocity.integral()[:2], velocity.norm()
    stress(mesh).step(velocity, ones, with_ghosts(mesh, lambda *x: noise(*x) ** 4), dt, 1)
    np.testing.assert_allclose(velocity.integral()[:2], momentum, atol=1e-13 * energy)
    assert velocity.norm() < energy


def test_on_a_gmsh_mesh_a_solid_rotation_feels_no_stress_and_noise_dies():
    mesh = pr.gmsh_mesh(MESHES / "square-40.msh", 1.0, 2)
    ones, mu = with_ghosts(mesh, 1.0), with_ghosts(mesh, lambda x, y, z: blob(x, y, spread=0.01))
    changes = []
    for wind in (lambda x, y, z: (0.5 - y, x - 0.5, 0)), (lambda x, y, z: (y - 0.5, x - 0.5, 0)):
        before = (velocity := pr.Field(mesh, "velocity", wind)).copy()
        stress(mesh).step(velocity, ones, mu, 1e-3, 1)
        before.faces.sides[by_facet(mesh, mesh.walls)] = 0
        changes.append((velocity - before).norm())
    assert changes[0] < 0.05 * changes[1]
    size = (velocity := random_wind(mesh, 0)).norm()
    stress(mesh).step(velocity, ones, with_ghosts(mesh, lambda *x: 1 + pr.Noise(0)(*x)), 1e-3, 1)
    assert velocity.norm() < 0.3 * size


@pytest.mark.parametrize("name", HILLS)
def test_scalars_keep_their_mass_and_range_on_any_ranks(name):
    """Thin layers on a slope, where the cross terms alone would overshoot."""

    def mixed(comm):
        mesh = HILLS[name](20 if name == "gmsh" else 9, comm=comm)
        rho, mu = (with_ghosts(mesh, lambda *x, seed=seed: 1.01 + pr.Noise(seed)(*x)) for seed in range(2))
        field = pr.Field(mesh, "theta", lambda *x: pr.Noise(2)(*x) > 0.8 * np.sign(x[0] - 0.5), at_nodes=True)
        field.values[field.coordinates["z"] > 0.5] = 0
        masses = (shifted(rho * mesh.geometry.thickness) * mesh.geometry.area[:, None])[: mesh.columns]
        before = comm.allreduce((masses * field.values).sum())
        scalar_mixing(mesh, "theta").step([field], rho, mu, 2e-5)
        assert comm.allreduce((masses * field.values).sum()) == pytest.approx(before, rel=1e-14)
        assert field.min() >= 0 and field.max() <= 1 + 1e-15
        return gather(field)

    np.testing.assert_allclose(mixed(WORLD), mixed(ALONE), atol=1e-13)


@pytest.mark.parametrize(
    "make",
    [
        lambda: pr.slice_mesh(
            1.0, 0.25, 32, 30, levels=lambda z: z * (0.05 + 3.8 * z), terrain=lambda x: hill(2 * x) / 4
        ),
        lambda: pr.gmsh_mesh(MESHES / "disc-4.1-text.msh", 1.0, 2),
    ],
    ids=["thin layers on a slope", "gmsh"],
)
def test_a_patchy_viscosity_makes_no_energy(make):
    mesh = make()
    velocity = pr.Field(mesh, "velocity", lambda *x: (*(pr.Noise(i)(*x) for i in range(len(x) - 1)), 0), at_nodes=True)
    mu = with_ghosts(mesh, lambda *x: pr.Noise(3)(*x[:-1], np.round(x[-1] * 8)) > -0.5)
    sizes, area = [velocity.norm()], WORLD.allreduce(mesh.geometry.area[: mesh.columns].sum()) / mesh.cells.total
    for _ in range(4):
        stress(mesh).step(velocity, with_ghosts(mesh, 1.0), mu, 3 * area ** (2 / mesh.dimension), 1)
        sizes.append(velocity.norm())
    assert (np.diff(sizes) < 0).all()


def box(background, *physics, **options):
    return pr.CompressibleEuler(pr.box_mesh(800.0, 300.0, 500.0, 4, 3, 10), background, physics=physics, **options)


@pytest.mark.parametrize("prandtl", [1 / 3, 1, 0.1])
def test_smagorinskys_viscosity_in_a_stratified_shear(prandtl):
    closure = pr.Smagorinsky(prandtl=prandtl)
    model = box(pr.Stratified(300.0, 0.01), closure)
    model.velocity.assign(lambda x, y, z: (0.016 * z, 0.012 * z, 0))
    closure.apply(model, 1e-9)
    exact = (0.18 * 100) ** 2 * max(0.02**2 - 0.01**2 / prandtl, 0) ** 0.5
    np.testing.assert_allclose(gather(closure.fields["eddy_viscosity"]), exact, rtol=1e-6)


def test_neutral_cloud_is_neutral_to_the_closure():
    model = box(pr.Saturated())
    saturated = np.abs(frequency_squares(model)).max()
    model.tracers["cloud"].assign(0.0)
    assert saturated < 0.05 * frequency_squares(model).min()


def test_the_ground_gives_heat_and_vapour_and_drags():
    ground = pr.Ground(heat_flux=lambda t: 0.2 * t, vapour_flux=1e-4, roughness=0.1)
    model = box(pr.WeismanKlemp(0.005), ground)
    model.velocity.assign((6, 8, 0))
    rho, before = model.rho.max(), model.diagnostics()
    ground.apply(model, 2.0)
    after = model.diagnostics()
    assert after["water"] - before["water"] == pytest.approx(rho * 1e-4 * 2 * 800 * 300, rel=1e-9)
    assert after["vapour_from_ground"] == pytest.approx(after["water"] - before["water"], rel=1e-9)
    assert after["heat_from_ground"] == pytest.approx(rho * 1004.5 * 0.4 * 800 * 300, rel=2e-3)
    assert after["u_min"] == pytest.approx(6 / (1 + 2 * (0.4 / np.log(250)) ** 2 * 10 / 50)) and after[
        "u_max"
    ] == pytest.approx(6)
    ground.vapour_flux = -1.0
    there = model.evaluate(lambda rho, vapour: rho * vapour * 25, "ground").integral()
    ground.apply(model, 1.0)
    assert ground.totals["vapour_from_ground"] - after["vapour_from_ground"] == pytest.approx(-there)
    assert model.tracers["vapour"].min() == 0


def test_dry_air_gains_the_energy_that_the_ground_gives():
    model = box(pr.Stratified(), pr.Ground(heat_flux=0.3), pr.Diffusion(diffusivity=lambda z: 20 + 0.1 * z))
    before = model.diagnostics()["energy"]
    for _ in range(10):
        model.step(5.0)
    assert model.diagnostics()["energy"] - before == pytest.approx(model.diagnostics()["heat_from_ground"], rel=0.01)


def test_a_sponge_relaxes_the_wind_and_theta_at_the_lid_and_the_sides():
    model = box(pr.Isentropic(), sponge=pr.Sponge(250.0, 0.1, relax=True, sides=(300.0, 0)), solver_rtol=1e-10)
    model.velocity.assign((5, 0, 0))
    model.prepare(1e-3)
    model.velocity += pr.Field(model.mesh, "velocity", (0, 1, 0))
    model.perturb_theta(1e-3)
    model.step(1e-3)
    for name, values, place in (
        ("v", model.velocity.values["v"], model.velocity.coordinates["v"]),
        ("θ", 1e3 * model.variable("theta_prime").values, model.theta.coordinates),
    ):
        depth = np.maximum(place["z"] / 250 - 1, np.maximum(np.abs(place["x"] - 400) - 100, 0) / 300)
        np.testing.assert_allclose(1e3 * (1 - values), 0.1 * np.sin(np.pi / 2 * depth) ** 2, atol=1e-4, err_msg=name)
    np.testing.assert_allclose(model.velocity.values["u"], 5, atol=1e-7)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda: box(pr.Isentropic(), pr.WarmRain()), "WarmRain needs moist air"),
        (lambda: box(pr.Isentropic(), pr.Ground(vapour_flux=1e-4)), "vapour_flux, but the air is dry"),
        (lambda: box(pr.Isentropic(), pr.Ground(roughness=30)), "roughness length is 30 m.* at 25 m"),
        (lambda: box(pr.Saturated(), pr.WarmRain(), pr.WarmRain()), "lists WarmRain twice"),
        (lambda: box(pr.Isentropic(), pr.Diffusion(lambda z: z - 100)).step(1), "viscosity falls to -75"),
        (lambda: box(pr.Isentropic(), sponge=pr.Sponge(100, 1, sides=200)), "sides of 200 m fill the 300 m along y"),
        (lambda: pr.Diffusion(diffusivity=-1), "diffusivity must be"),
        (lambda: pr.Smagorinsky(-0.1), "constant must be"),
        (lambda: pr.Ground(heat_flux="hot"), "heat_flux must be"),
    ],
)
def test_bad_physics_is_refused_by_name(request_, message):
    with pytest.raises(pr.InputError, match=message):
        request_()


def test_a_viscosity_that_ends_abruptly_on_a_gmsh_mesh_drives_no_flow():
    mesh = pr.gmsh_mesh(MESHES / "periodic-quads.msh", 1000.0, 2)
    velocity = pr.Field(mesh, "velocity", lambda *x: (pr.Noise(1)(*x), pr.Noise(2)(*x), 0), at_nodes=True)
    ones, mu, sizes = with_ghosts(mesh, 1.0), with_ghosts(mesh, lambda x, y, z: 1e4 * (x > 3000)), [velocity.norm()]
    for _ in range(3):
        stress(mesh).step(velocity, ones, mu, 1000.0, 1)
        sizes.append(velocity.norm())
    assert sizes[3] < sizes[2] < sizes[1] < 0.8 * sizes[0]
