"""The processes on the sphere, against exact solutions. Shells are thick here, so that their metric counts."""

import numpy as np
import pytest
from helpers import ALONE, WORLD, gather, random_wind
from hypothesis import given, strategies
from numpy import cos, exp, pi, sin
from scipy import optimize
from scipy.special import spherical_jn, spherical_yn

import parrecov as pr
from parrecov.mesh.mesh import Mesh
from parrecov.physics.diffusion import diffuse, smooth
from parrecov.physics.smagorinsky import frequency_squares
from parrecov.physics.stress import stress
from parrecov.spaces.field import volume_weights
from parrecov.spaces.levels import shifted
from parrecov.spaces.local import refresh
from parrecov.spaces.neighbours import velocity_gradient

pytestmark = pytest.mark.mpi

AXIS = np.array([0.48, -0.6, 0.64])


def slow(*cases):
    return [pytest.param(*case, marks=pytest.mark.slow) for case in cases]


def axes(longitude, latitude):
    """East, north and up, each (..., 3)."""
    up = np.stack([cos(latitude) * cos(longitude), cos(latitude) * sin(longitude), sin(latitude)], axis=-1)
    east = np.stack([-sin(longitude), cos(longitude), 0 * latitude], axis=-1)
    return east, np.cross(up, east), up


def scalar(function, radius=1.0):
    """A function of Cartesian points (..., 3), as one of the mesh's coordinates."""
    return lambda a, b, z=0.0: function(axes(a, b)[2] * np.asarray(radius + z)[..., None])


def vector(function, radius=1.0):
    def components(a, b, *z):
        values = scalar(function, radius)(a, b, *z)
        return tuple((values * axis).sum(axis=-1) for axis in axes(a, b)[: 2 + len(z)])

    return components


def size(p):
    return np.linalg.norm(p, axis=-1)


def wind_field(mesh, function):
    """From its values at the nodes. An L2 projection would have fluxes of first order on the cube's edges."""
    return pr.Field(mesh, "velocity", function, at_nodes=True)


def with_ghosts(mesh, function):
    refresh(field := pr.Field(mesh, "rho", function, at_nodes=True))
    return field.columns


def thick_shell(n, **more):
    return pr.shell_mesh(1.0, 1.0, n, n, levels=lambda z: z * (3 + z) / 4, **more)


def radial_mode(power):
    """k² and f(r) of the slowest f Y₂ that decays as exp(-k² t), if f/r^power has no slope at r = 1 and 2."""

    def slopes(k, r):
        return [k * f(2, k * r, True) - power * f(2, k * r) / r for f in (spherical_jn, spherical_yn)]

    k = optimize.brentq(lambda k: np.linalg.det([slopes(k, 1), slopes(k, 2)]), 0.5, 2.5)
    of_j, of_y = slopes(k, 1)
    return k**2, lambda r: of_y * spherical_jn(2, k * r) - of_j * spherical_yn(2, k * r)


def harmonic(p):
    return 3 * (p @ AXIS / size(p)) ** 2 - 1


def eddies(p):
    """The wind whose stream function is that harmonic."""
    return np.cross(AXIS, p) * (p @ AXIS / size(p) ** 2)[..., None]


def assert_second_order(error, bound):
    coarse, fine = error(6), error(12)
    assert coarse / fine > 3.3 and fine < bound


@pytest.mark.parametrize("space", [*slow(["rho"]), "theta", "surface"])
def test_a_spherical_harmonic_decays_at_its_rate(space):
    rate, profile = (6.0, np.ones_like) if space == "surface" else radial_mode(0)

    def error(n):
        mesh, steps = pr.sphere_mesh(1.0, n) if space == "surface" else thick_shell(n), n**2 // 2
        field = pr.Field(mesh, space.replace("surface", "rho"), scalar(lambda p: profile(size(p)) * harmonic(p)))
        exact = field * exp(-0.5)
        for _ in range(steps):
            smooth(field, 1.0, 0.5 / rate / steps)
        return field.errors(exact)["l2"]

    assert_second_order(error, 0.01)


@pytest.mark.parametrize(("kind", "s"), [*slow(("shell", 0), ("shell", 1)), ("surface", 0)])
def test_eddies_decay_at_their_rate_and_a_solid_rotation_stays(kind, s):
    rate, profile = (4.0, np.ones_like) if kind == "surface" else radial_mode(1)

    def error(n, wind, left):
        mesh, steps = pr.sphere_mesh(1.0, n) if kind == "surface" else thick_shell(n), n**2 // 2
        velocity, ones = wind_field(mesh, vector(wind)), with_ghosts(mesh, 1.0)
        exact = velocity * left
        for _ in range(steps):
            stress(mesh).step(velocity, ones, ones, 0.5 / rate / steps, s)
        return velocity.errors(exact)["l2"]

    assert_second_order(lambda n: error(n, lambda p: profile(size(p))[..., None] * eddies(p), exp(-0.5)), 0.01)
    assert_second_order(lambda n: error(n, lambda p: np.cross(AXIS, p), 1.0), 0.01)


def gradient(function, h=1e-3):
    """By Cartesian differences. The direction is the last axis."""
    return lambda p: np.stack([function(p + h * step) - function(p - h * step) for step in np.eye(3)], -1) / (2 * h)


def force(wind, mu, s, h=1e-3):
    def tensor(p):
        G = gradient(wind, h)(p)
        return mu(p)[..., None, None] * (G + s * G.swapaxes(-1, -2))

    return lambda p: np.einsum("...ijj->...i", gradient(tensor, h)(p))


def swirl(p):
    """It converges, rises and turns, and is free of stress on the floor and the lid."""
    x, y, z = np.moveaxis(p, -1, 0)
    return np.stack([1 + y * z / 2, sin(x) + z, x * y / 2 - 1], -1) * sin(pi * size(p))[..., None] ** 2


@pytest.mark.parametrize("s", [*slow([0]), 1])
def test_the_stress_balances_the_exact_force_on_any_wind(s):
    """With s = 1 the viscosity varies, and a solid rotation that is added must still make no difference."""

    def mu(p):
        return exp(s * (p @ [0.3, 0.2, -0.25]))

    def error(n):
        mesh, steps = thick_shell(n), n**2
        start = wind_field(mesh, vector(lambda p: swirl(p) + np.cross(AXIS, p) / 3))
        exact = wind_field(mesh, vector(force(swirl, mu, s)))
        exact.faces.levels[:, [0, -1]] = 0
        velocity, ones, viscosity = start.copy(), with_ghosts(mesh, 1.0), with_ghosts(mesh, scalar(mu))
        for _ in range(steps):
            velocity.owned -= 0.02 / steps * exact.owned
            stress(mesh).step(velocity, ones, viscosity, 0.02 / steps, s)
        return velocity.errors(start)["l2"]

    assert_second_order(error, 0.012)


def hills(longitude, latitude):
    return 0.2 * cos(latitude) ** 2 * sin(2 * longitude) + 0.15 * sin(latitude)


@pytest.mark.parametrize("kind", slow(["rho"], ["theta"], [0], [1]))
def test_diffusion_over_terrain_acts_at_fixed_height(kind, monkeypatch):
    """Harmonics that are linear in height. The shell is kept from widening, which would swamp the slope's terms."""
    monkeypatch.setattr(Mesh, "widening", lambda _, heights: np.ones_like(heights))
    radius, dt = 100.0, 1e-5

    def wind(of_eddies, of_spreading):
        def function(p):
            up = p / size(p)[..., None]
            parts = of_eddies * eddies(p) + of_spreading * ([1, 0, 0] - up * up[..., :1])
            return (size(p) - radius - 0.3)[..., None] * parts

        return vector(function, radius)

    def error(n):
        mesh = pr.shell_mesh(radius, 1.0, n, 9, terrain=hills)
        if kind in (0, 1):
            field, ones = wind_field(mesh, wind(1, 1)), with_ghosts(mesh, 1.0)
            before, exact = field.copy(), wind_field(mesh, wind(-4, -2 * kind))
            stress(mesh).step(field, ones, ones, dt, kind)
        else:
            field = pr.Field(mesh, kind, scalar(lambda p: (size(p) - radius - 0.3) * harmonic(p), radius))
            before, exact = field.copy(), field * -6
            smooth(field, 1.0, dt)
        found = (field - before) * (radius**2 / dt)
        found, exact = (np.array(f.at_nodes_of("rho")[:2])[..., 4:-4] for f in (found, exact))
        return abs(WORLD.allreduce((found * exact).sum()) / WORLD.allreduce((exact**2).sum()) - 1)

    assert_second_order(error, 0.025)


def test_the_gradient_of_a_wind_follows_the_turning_axes():
    def error(n):
        mesh = thick_shell(n)
        found = np.array(velocity_gradient(wind_field(mesh, vector(lambda p: np.sin(p[..., ::-1] / 2 + 1)))))
        a, b, z = pr.Field(mesh, "rho").coordinates.values()
        frame = np.array(axes(a, b))
        G = scalar(gradient(lambda p: np.sin(p[..., ::-1] / 2 + 1)))(a, b, z)
        exact = np.einsum("inkc,nkcd,jnkd->ijnk", frame, G, frame)
        return (WORLD.allreduce(((found - exact) ** 2).sum()) / WORLD.allreduce((exact**2).sum())) ** 0.5

    coarse, fine = error(6), error(12)  # It is of first order on the cube's edges, and so of order 1.5 in all.
    assert coarse / fine > 2**1.5 and fine < 0.035


def test_derived_variables_of_a_solid_rotation_that_swells():
    def wind(p):
        return np.cross(AXIS, p) + p * ((size(p) - 1) * (2 - size(p)) / size(p))[..., None]

    model = pr.CompressibleEuler(thick_shell(8), pr.Isentropic())
    model.velocity.assign(vector(wind), at_nodes=True)
    a, b, z = model.rho.coordinates.values()
    for name, axis in zip("xy", axes(a, b), strict=False):
        np.testing.assert_allclose(model.variable(f"vorticity_{name}").values, 2 * axis @ AXIS, atol=0.06)
    np.testing.assert_allclose(model.variable("horizontal_divergence").values, 0, atol=0.02)
    np.testing.assert_allclose(model.variable("divergence").values, 1 - 2 * z + 2 * z * (1 - z) / (1 + z), atol=0.03)


def test_derived_variables_over_terrain_are_at_fixed_height():
    """The wind turns faster with height, so along the levels it would seem to diverge, and to turn otherwise."""
    model = pr.CompressibleEuler(pr.shell_mesh(100.0, 1.0, 12, 8, terrain=hills), pr.Isentropic())
    model.velocity.assign(vector(lambda p: np.cross(AXIS, p) * (size(p)[..., None] - 100), 100.0), at_nodes=True)
    a, b, z = model.rho.coordinates.values()
    np.testing.assert_allclose(model.variable("vorticity").values, 2 * z * (axes(a, b)[2] @ AXIS), atol=0.04)
    np.testing.assert_allclose(model.variable("horizontal_divergence").values, 0, atol=0.04)


def small_planet(background, *physics, comm=None, terrain=None, n=4, nz=8, **options):
    """Its lid is a fifth of its radius up."""
    mesh = pr.shell_mesh(20e3, 4e3, n, nz, levels=lambda z: z * (z + 8e3) / 12e3, terrain=terrain, comm=comm)
    return pr.CompressibleEuler(mesh, background, physics=physics, **options)


def test_the_closure_sees_shear_but_no_solid_rotation_and_weaker_gravity():
    closure = pr.Smagorinsky()
    model = small_planet(pr.Isentropic(), closure, n=8)
    _, latitude, z = model.rho.coordinates.values()
    volumes = np.outer(model.mesh.geometry.area[: model.mesh.columns], model.mesh.geometry.thickness)
    for shear in 0, 1e-6:  # of the angular velocity
        model.velocity.assign(lambda a, b, z, c=shear: ((20e3 + z) * cos(b) * (1e-3 + c * z), 0, 0), at_nodes=True)
        closure.apply(model, 1e-9)
        strain = closure.fields["eddy_viscosity"].values / (0.18**2 * volumes ** (2 / 3))
        np.testing.assert_allclose(strain, shear * (20e3 + z) * cos(latitude), atol=1e-4, rtol=0.02)
    model = small_planet(lambda z: 300 * exp(1e-5 * z))
    np.testing.assert_allclose(frequency_squares(model)[0], 9.81e-5 / (1 + z[0] / 20e3) ** 2, rtol=1e-4)
    model.theta.assign(model.theta * 1.01)
    z = model.theta.coordinates["z"]
    np.testing.assert_allclose(model.variable("buoyancy").values, 0.0981 / (1 + z / 20e3) ** 2, rtol=1e-9)


def test_rain_gathers_as_it_falls_into_a_narrower_column():
    """Where the flux of rain times r² is the same at all heights, the rain is steady."""
    model = small_planet(pr.Saturated(), rain := pr.WarmRain(), n=1, nz=40)
    model.tracers["cloud"].assign(0.0)
    rho, z = model.evaluate(lambda rho: rho, "theta").values, model.theta.coordinates["z"]
    start = (1e-3 * rho**0.5 / (1 + z / 20e3) ** 2) ** (1 / 1.1346) / rho
    model.tracers["rain"].values = start
    rain.apply(model, 100.0)  # It falls by 600 m, over which r² changes by 6%.
    np.testing.assert_allclose(model.tracers["rain"].values[:, 5:25], start[:, 5:25], rtol=2e-3)


def test_the_ground_heats_the_whole_sphere_and_drags_on_the_true_wind():
    model = small_planet(pr.Isentropic(), ground := pr.Ground(lambda latitude: 0.3 * cos(latitude) ** 2, 0, 0.1), n=8)
    model.velocity.assign(lambda a, b, z: (10 * cos(b), 0, 0), at_nodes=True)
    before, (_, latitude, z) = model.variable("u").values[:, 0], model.rho.coordinates.values()
    ground.apply(model, 100.0)
    exner = 1 - 9.81 * z[0, 0] / (1004.5 * 300)
    heat = model.rho.max() * 1004.5 * exner * 0.2 * 100 * 4 * pi * 20e3**2
    assert ground.totals["heat_from_ground"] == pytest.approx(heat, rel=0.015)
    rate = (0.4 / np.log(z[0, 0] / 0.1)) ** 2 * 10 / (2 * z[0, 0])
    np.testing.assert_allclose(
        1 - model.variable("u").values[:, 0] / before, 100 * rate * cos(latitude[:, 0]), atol=5e-4
    )


def test_a_forcing_and_the_sponge_act_on_the_eastward_and_northward_wind():
    model = small_planet(pr.Isentropic(), sponge=pr.Sponge(2e3, 100.0, relax=True), n=8)
    model.perturb_theta(lambda a, b, z: sin(b))
    model.add_forcing(
        "velocity",
        lambda longitude, latitude, z: vector(lambda p: np.cross(AXIS, p) / 20, 20e3)(longitude, latitude, z),
    )
    model.add_forcing("theta", lambda latitude: 1e3 * cos(latitude))
    model.step(1e-3)

    def left(z):
        return exp(-0.1 * sin(pi / 2 * np.maximum(z / 2e3 - 1, 0)) ** 2)

    a, b, z = model.rho.coordinates.values()
    for name, exact in zip("uv", vector(lambda p: np.cross(AXIS, p) / 20e3, 20e3)(a, b, z), strict=False):
        np.testing.assert_allclose(model.variable(name).values, exact * left(z), atol=0.015)
    _, b, z = model.theta.coordinates.values()
    np.testing.assert_allclose(model.variable("theta_prime").values, sin(b) + cos(b) * left(z), atol=1e-4)
    with pytest.raises(pr.InputError, match="sponge has sides, and a sphere has none"):
        small_planet(pr.Isentropic(), sponge=pr.Sponge(2e3, 0.1, sides=1e3))


@pytest.mark.parametrize("terrain", [*slow([None]), lambda a, b: 1e3 * hills(a, b)])
def test_all_processes_together_keep_mass_and_water_on_any_ranks(terrain):
    def run(comm):
        physics = pr.Ground(0.1, 1e-4, 0.1), pr.Smagorinsky(), pr.Diffusion(100.0, lambda z: 300 + 0 * z), pr.WarmRain()
        options = {"viscosity": 50.0, "diffusivity": 50.0, "sponge": pr.Sponge(3e3, 0.01, relax=True)}
        model = small_planet(pr.Saturated(), *physics, comm=comm, terrain=terrain, solver_rtol=1e-12, **options)
        model.velocity.assign(vector(lambda p: np.cross(AXIS, p) / 4e3, 20e3))
        model.tracers["rain"].assign(lambda a, b, z: 1e-3 * (b > 0), at_nodes=True)
        before = model.diagnostics()
        for _ in range(3):
            model.step(10.0)
        after = model.diagnostics()
        assert after["rain_fallen"] > 1e-4 * after["water"] and after["rain_min"] >= 0
        water = after["water"] + after["rain_fallen"] - after["vapour_from_ground"]
        assert (after["mass"], water) == pytest.approx((before["mass"], before["water"]), rel=1e-14)
        return np.concatenate([gather(model.theta), gather(model.variable("u"))])

    np.testing.assert_allclose(run(WORLD), run(ALONE), atol=1e-8)


@given(strategies.integers(0, 2**31), strategies.booleans())
def test_a_rough_viscosity_takes_energy_and_mixing_keeps_heat(seed, has_terrain):
    terrain = (lambda a, b: 1e3 * hills(a, b)) if has_terrain else None
    model, noise = small_planet(pr.Stratified(), terrain=terrain), pr.Noise(seed)
    model.velocity.assign(random_wind(model.mesh, seed))
    model.perturb_theta(noise)
    masses = shifted(model.rho.values * volume_weights(model.mesh, "rho"))
    heat, energy, least = WORLD.allreduce((masses * model.theta.values).sum()), model.velocity.norm(), model.theta.min()
    viscosity = 1e5 * pr.Field(model.mesh, "rho", noise, at_nodes=True).values ** 4
    diffuse(model, viscosity, viscosity, 100.0)
    assert WORLD.allreduce((masses * model.theta.values).sum()) == pytest.approx(heat, rel=1e-14)
    assert model.velocity.norm() < energy and model.theta.min() >= least


def test_viscous_shallow_water_smooths_its_surface_and_not_its_ground():
    """With next to no gravity and no speed, only the viscosity acts."""
    mesh, ground = pr.sphere_mesh(1.0, 12), scalar(lambda p: p[..., 0])
    model = pr.ShallowWater(mesh, scalar(lambda p: 5 + harmonic(p)), ground=ground, gravity=1e-12, viscosity=0.5)
    model.velocity.assign(vector(lambda p: 1e-6 * eddies(p)), at_nodes=True)
    wind, mass = model.velocity * exp(-0.2), model.diagnostics()["mass"]
    for _ in range(4):
        model.step(0.025)
    exact = pr.Field(mesh, "rho", scalar(lambda p: harmonic(p) * exp(-0.3)))
    assert (model.variable("surface_height") - 5).errors(exact)["l2"] < 0.01
    assert model.velocity.errors(wind)["l2"] < 0.01
    assert model.diagnostics()["mass"] == pytest.approx(mass, rel=1e-14)
    with pytest.raises(pr.InputError, match="without its tracers"):
        model.add_tracer("dye", 1.0)
    with pytest.raises(pr.InputError, match="viscosity must be"):
        pr.ShallowWater(mesh, 1.0, viscosity=-1)
