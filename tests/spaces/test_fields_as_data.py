"""Arithmetic, values, points, xarray and noise."""

import operator

import numpy as np
import pytest
import xarray
from helpers import ALONE, MESHES, WORLD, gather, random_field
from hypothesis import given, strategies

import parrecov as pr

pytestmark = pytest.mark.mpi


def hill(x, *_):
    return 0.1 * np.sin(np.pi * x) ** 2


FLAT = {
    "slice": lambda n, **more: pr.slice_mesh(1.0, 1.0, n, n - 1, levels=lambda z: z * (2 + z) / 3, **more),
    "ridge": lambda n, **more: pr.slice_mesh(1.0, 1.0, n, n - 1, walls=True, terrain=hill, **more),
    "box": lambda n, **more: pr.box_mesh(1.0, 1.0, 1.0, n, n + 1, n - 1, walls="y", terrain=hill, **more),
}


def gmsh(**more):
    return pr.gmsh_mesh(MESHES / "disc-4.1-text.msh", 1.0, 3, **more)


def wave(x, *others):
    return np.cos(2 * np.pi * x) * np.exp(sum(others))


@pytest.mark.parametrize("space", ["rho", "theta", "dg1"])
@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow])
def test_arithmetic_acts_node_by_node(space, operation):
    mesh = FLAT["slice"](5)
    a, b = (abs(random_field(mesh, space, seed)) + 1 for seed in range(2))
    for first, second in (a, b), (a, 3), (np.float32(2), b), (-a, xarray.DataArray(2)):
        plain = [gather(x) if isinstance(x, pr.Field) else float(x) for x in (first, second)]
        np.testing.assert_allclose(gather(operation(first, second)), operation(*plain), rtol=1e-15)


def test_a_model_takes_every_way_of_changing_a_field():
    model = pr.CompressibleEuler(pr.slice_mesh(4e3, 2e3, 6, 3, walls=True), pr.Isentropic())
    theta, dye = model.theta, model.add_tracer("dye", 1.0)
    model.theta -= pr.Field(model.mesh, "theta", 2.0)
    model.theta = model.theta * 0.5
    model.tracers["dye"] -= dye / 4
    theta += 1
    model.velocity.values["u"] = 3.0
    model.velocity *= 2
    assert (theta.min(), theta.max(), dye.max()) == (150, 150, 0.75)
    np.testing.assert_allclose(model.velocity.to_xarray().u, [[0, 6, 6, 6, 6, 6, 0]] * 3)
    with pytest.raises(ValueError, match="read-only"):
        model.velocity.values["u"][:] = 0


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda rho, theta, v: rho * theta, "theta field cannot be combined with a rho field"),
        (lambda rho, theta, v: v * v, "velocities can only be"),
        (lambda rho, theta, v: v + 1, "velocities can only be"),
        (lambda rho, theta, v: np.ones(3) * rho, "fields and finite numbers"),
        (lambda rho, theta, v: setattr(rho, "values", np.ones((50, 4))), "use assign"),
        (lambda rho, theta, v: setattr(rho, "values", np.nan), "must be finite"),
        (lambda rho, theta, v: rho.at(x=0.5), "needs every coordinate"),
        (lambda rho, theta, v: rho.at(x=[0.1, 1.5], z=0.5), "x = 1.5, z = 0.5 is outside the mesh"),
        (lambda rho, theta, v: rho.at(x=0.5, z=0.01), "outside the air"),
        (lambda rho, theta, v: rho.at(x=[0.1, 0.2], z=[0.5] * 3), "do not pair up"),
    ],
)
def test_what_makes_no_sense_is_refused(action, message):
    mesh = FLAT["ridge"](5)
    with pytest.raises(pr.InputError, match=message):
        action(*(pr.Field(mesh, space) for space in ("rho", "theta", "velocity")))


@pytest.mark.parametrize("name", FLAT)
def test_values_lie_at_their_coordinates(name):
    mesh = FLAT[name](5)
    for space in "rho", "theta", "dg1":
        field = pr.Field(mesh, space)
        field.values[:] = wave(*field.coordinates.values())
        np.testing.assert_array_equal(gather(field), gather(pr.Field(mesh, space, wave, at_nodes=True)))
    velocity = pr.Field(mesh, "velocity")
    velocity.values = {part: wave(*place.values()) for part, place in velocity.coordinates.items()}
    w = velocity.to_xarray().w
    ground = pr.Field(mesh, "theta", lambda *x: x[-1], at_nodes=True).to_xarray()
    np.testing.assert_allclose(w, wave(w.x, ground, *([w.y] if name == "box" else [])).transpose(*w.dims), atol=1e-13)


@pytest.mark.parametrize("name", FLAT)
def test_values_at_points_are_of_second_order(name):
    places = np.random.default_rng(0).uniform(0, 1, (3, 200))
    places[:, :2], places[2] = [0, 1], 0.1 + 0.9 * places[2]
    points = dict(zip("xyz", places, strict=True)) if name == "box" else {"x": places[0], "z": places[2]}

    def errors(n):
        mesh, exact = FLAT[name](n), wave(*points.values())
        scalars = [pr.Field(mesh, space, wave, at_nodes=True).at(**points) for space in ("rho", "theta")]
        velocity = pr.Field(mesh, "velocity")
        velocity.values = {part: wave(*place.values()) for part, place in velocity.coordinates.items()}
        return np.array([np.std(values - exact) for values in (*scalars, *velocity.at(**points))])

    coarse, fine = errors(12), errors(24)
    assert (coarse / fine).min() > 3.4 and fine.max() < 0.02


@pytest.mark.parametrize("space", ["rho", "theta"])
def test_a_point_on_a_node_gets_its_value_and_a_plane_is_exact(space):
    field, alone = (random_field(gmsh(comm=comm), space, 0) for comm in (WORLD, ALONE))
    np.testing.assert_allclose(field.at(**alone.coordinates), alone.values, atol=1e-12)
    plane = pr.Field(field.mesh, space, lambda x, y, z: x - 2 * y + 3 * z - 1e9, at_nodes=True)
    x, y, z = alone.coordinates["x"] * 0.93, alone.coordinates["y"] * 0.91, 0.1
    np.testing.assert_allclose(plane.at(x=x, y=y, z=z) + 1e9, x - 2 * y + 3 * z, atol=1e-5)


def test_points_on_the_sphere():
    def function(longitude, latitude):
        return np.cos(longitude) * np.cos(latitude) + np.sin(latitude)

    longitude, latitude = np.meshgrid(np.linspace(-np.pi, 2 * np.pi, 13), np.linspace(-np.pi / 2, np.pi / 2, 9))
    fields = (pr.Field(pr.sphere_mesh(6e6, n), "rho", function, at_nodes=True) for n in (8, 16))
    coarse, fine = (
        np.std(each.at(longitude=longitude, latitude=latitude) - function(longitude, latitude)) for each in fields
    )
    assert coarse / fine > 3.5 and fine < 3e-3


@pytest.mark.parametrize("make", [*(lambda make=make: make(5) for make in FLAT.values()), gmsh], ids=[*FLAT, "gmsh"])
@pytest.mark.parametrize("space", ["rho", "theta", "velocity"])
def test_to_xarray_and_back_changes_no_bit(make, space):
    field = random_field(make(), space, 1)
    before, data, other = gather(field), field.to_xarray(), pr.Field(field.mesh, space)
    field.assign(data)
    other.assign(data)
    assert gather(field).tobytes() == before.tobytes()
    if space != "velocity" or field.mesh.grid:
        np.testing.assert_allclose(gather(other), before, rtol=3e-16 if space == "velocity" else 0)


def test_a_field_that_cannot_fit_on_every_rank_is_refused(monkeypatch):
    field = pr.Field(FLAT["slice"](5), "rho")
    monkeypatch.setattr("parrecov.runtime.memory.memory_limit", lambda: 1e6)
    with pytest.raises(pr.InputError, match=r"to_xarray\(\) gives every rank .* open a snapshot"):
        field.to_xarray()


def test_the_horizontal_mean_is_what_a_wave_leaves():
    field = pr.Field(FLAT["slice"](8), "theta", lambda x, z: z + wave(x, z), at_nodes=True)
    np.testing.assert_allclose(field.horizontal_mean().values, field.coordinates["z"], atol=1e-14)


@pytest.mark.parametrize("name", FLAT)
def test_noise_is_the_same_on_any_ranks(name, capsys):
    fields = [pr.Field(FLAT[name](7, comm=comm), "theta", pr.Noise(3, 0.5)) for comm in (WORLD, ALONE)]
    np.testing.assert_array_equal(*map(gather, fields))
    assert 0.45 < fields[0].max() < 0.5 and not capsys.readouterr().out


@given(strategies.integers(-(2**40), 2**70), strategies.sampled_from([1e-3, 1.0, 100.0, 4096.0]))
def test_noise_is_white_and_uniform(seed, spacing):
    x, z = np.meshgrid(spacing * np.arange(100), spacing * np.arange(100))
    values = pr.Noise(seed)(x, z)
    others = values.T, np.roll(values, 1, 0), np.roll(values, 1, 1), pr.Noise(seed + 1)(x, z), np.ones_like(x)
    assert max(abs(np.mean(values * other)) for other in others) < 0.03
    assert np.histogram(values, 5, (-1, 1))[0].min() > 1800


def test_a_function_that_is_not_one_of_position_is_noticed(capsys, monkeypatch):
    model, random = pr.CompressibleEuler(pr.slice_mesh(4e3, 2e3, 12, 3), pr.Isentropic()), np.random.default_rng(0)
    calls = [
        lambda: model.perturb_theta(lambda x, z: random.uniform(size=x.shape)),
        lambda: model.rho.assign(lambda x, z: 1 + np.random.default_rng(1).uniform(size=x.shape)),
        lambda: model.velocity.assign(lambda x, z: (x - x.mean(), 0)),
        lambda: model.add_forcing("theta", lambda theta, t: random.normal(size=theta.shape)),
        lambda: pr.slice_mesh(4e3, 2e3, 12, 3, walls=True, terrain=lambda x: random.uniform(size=x.shape)),
    ]
    for call in calls:
        call()
        said = WORLD.bcast(capsys.readouterr().out)
        assert "parrecov.Noise(seed)" in said and f"test_fields_as_data.py, line {call.__code__.co_firstlineno}" in said
    model.perturb_theta(pr.Noise(WORLD.rank))
    assert ("own comm=" in WORLD.bcast(capsys.readouterr().out)) == (WORLD.size > 1)


def test_a_field_draws_itself(folder):
    from matplotlib import pyplot

    figure = pr.Field(FLAT["box"](4), "velocity", (1, 0, 0)).plot(folder.with_name("wind.png"))
    assert [axes.get_ylabel() for axes in figure.axes[3:]] == ["u (m s-1)", "v (m s-1)", "w (m s-1)"]
    assert WORLD.bcast(folder.with_name("wind.png").exists())
    pyplot.close(figure)
