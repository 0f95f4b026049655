"""Invariants, accuracy and refusals of the transport API."""

import numpy as np
import pytest
from helpers import ALONE, MESHES, WORLD, driver, gather, random_field, random_wind
from hypothesis import given, strategies
from numpy import cos, pi, sin

import parrecov as pr

SEEDS = strategies.integers(0, 10**6)
SCALARS = ["rho", "theta", "dg1"]


def stirring(seed):
    """A random stream function on the sphere."""
    a, b, c, d = np.random.default_rng(seed).normal(size=4)
    return lambda lon, lat: sin(3 * a * cos(lat) * cos(lon) + 3 * b * sin(lat) + c * cos(lat) * sin(lon) + d)


def random_case(where, space, seed, comm=None):
    if where == "sphere":
        mesh = pr.sphere_mesh(1.0, 4, comm=comm)
        return random_field(mesh, space, seed), pr.Wind(mesh, stream_function=stirring(seed))
    mesh = pr.slice_mesh(1.3, 0.7, 9, 11, walls=where == "box", comm=comm)
    return random_field(mesh, space, seed), pr.Wind(mesh, random_wind(mesh, seed + 1))


def longest_step(transport):
    return transport.courant_limit / transport.wind.at(0)[1]


CASES = [
    (where, space) for where in ("slice", "box", "sphere") for space in SCALARS if (where, space) != ("sphere", "theta")
]


@pytest.mark.parametrize("projection", "AB")
@pytest.mark.parametrize("space", [*SCALARS, "velocity"])
def test_no_flow_is_exactly_the_identity(space, projection):
    field = random_field(pr.slice_mesh(1.0, 2.0, 7, 5, walls=True), space, 0)
    before = gather(field)
    pr.Transport(field, pr.Wind(field.mesh, (0, 0)), projection=projection).step(1.0)
    assert (gather(field) == before).all()


@pytest.mark.parametrize(("where", "space"), CASES)
@given(seed=SEEDS)
def test_the_default_limiter_is_the_identity_with_no_flow_and_the_papers_is_not(where, space, seed):
    field, _ = random_case(where, space, seed)
    before, wind = gather(field), pr.Wind(field.mesh, (0, 0))
    pr.Transport(field, wind, limiter=True).step(1.0)
    np.testing.assert_allclose(gather(field), before, rtol=0, atol=1e-14)
    if space != "rho":
        pr.Transport(field, wind, limiter="paper").step(1.0)
        assert np.abs(gather(field) - before).max() > 0.05


@pytest.mark.parametrize("limiter", [True, "paper"])
@pytest.mark.parametrize(("where", "space"), CASES)
@given(seed=SEEDS, steps=strategies.booleans())
def test_a_limited_field_keeps_its_range_at_the_longest_step_allowed(where, space, limiter, seed, steps):
    field, wind = random_case(where, space, seed)
    if steps:
        field.data[:] = field.data > 0
    transport, least, greatest = pr.Transport(field, wind, limiter=limiter), field.min(), field.max()
    for _ in range(4):
        transport.step(longest_step(transport))
        assert least - 1e-13 <= field.min() and field.max() <= greatest + 1e-13


def test_a_limited_field_leaves_its_range_at_a_step_well_beyond_the_limit():
    field, _ = random_case("slice", "rho", 1)
    field.data[:] = field.data > 0
    pr.Transport(field, pr.Wind(field.mesh, (1.3 / 9, 0)), limiter=True, courant_limit=np.inf).step(1.3)
    assert max(field.max() - 1, -field.min()) > 0.01


@pytest.mark.parametrize("limiter", [True, "paper"])
def test_leveques_shapes_stay_in_range_at_every_step(limiter):
    case, mesh = driver("leveque"), pr.slice_mesh(1.0, 1.0, 40, 40)
    field = pr.Field(mesh, "theta", case.shapes, at_nodes=True)
    transport = pr.Transport(field, pr.Wind(mesh, stream_function=case.rotation), limiter=limiter)
    for _ in range(100):
        transport.step(1 / 400)
        assert field.min() >= -1e-13 and field.max() <= 1 + 1e-13


@pytest.mark.parametrize("limiter", [False, True])
@pytest.mark.parametrize(("where", "space"), CASES)
@given(seed=SEEDS)
def test_conservative_form_keeps_mass_and_advective_form_a_constant(where, space, limiter, seed):
    field, wind = random_case(where, space, seed)
    constant, mass = pr.Field(field.mesh, space, 0.7), field.integral()
    for transport in (
        pr.Transport(field, wind, form="conservative", limiter=limiter),
        pr.Transport(constant, wind, limiter=limiter),
    ):
        for _ in range(3):
            transport.step(longest_step(transport))
    assert field.integral() == pytest.approx(mass, abs=1e-13)
    assert np.abs(gather(constant) - 0.7).max() < 1e-14


@pytest.mark.mpi
def test_a_stream_function_keeps_a_constant_in_conservative_form_on_the_sphere():
    mesh = pr.sphere_mesh(1.0, 6)
    field = pr.Field(mesh, "rho", 1)
    transport = pr.Transport(field, pr.Wind(mesh, stream_function=stirring(3)), form="conservative")
    for _ in range(50):
        transport.step(longest_step(transport))
    assert np.abs(gather(field) - 1).max() < 1e-12


@pytest.mark.mpi
@pytest.mark.parametrize("limiter", [False, True, "paper"])
@pytest.mark.parametrize(("where", "space"), CASES)
def test_scalar_transport_is_bitwise_the_same_on_any_number_of_ranks(where, space, limiter):
    results = []
    for comm in WORLD, ALONE:
        if where == "sphere":
            mesh = pr.sphere_mesh(1.0, 7, comm=comm)
            wind = pr.Wind(mesh, lambda lon, lat, t: (cos(lat) + sin(lon + t) * cos(lat), cos(lat) * cos(lon)))
        else:
            mesh = pr.slice_mesh(1.0, 1.0, 23, 13, walls=where == "box", comm=comm)
            wind = pr.Wind(mesh, lambda x, z, t: (sin(2 * pi * x) + (where == "slice"), sin(pi * z) * cos(7 * x + t)))
        field = pr.Field(mesh, space, lambda a, b: np.exp(sin(5 * a) * cos(b)) + (b > 0.4))
        transport = pr.Transport(field, wind, limiter=limiter, subcycles="auto")
        for _ in range(5):
            transport.step(0.05)
        results.append(gather(field))
    assert (results[0] == results[1]).all()


@pytest.mark.mpi
def test_a_velocity_and_a_stream_function_give_the_same_wind():
    for mesh, velocity, psi in [
        (pr.slice_mesh(1.0, 1.0, 8, 5), lambda x, z: (2 * z - 1, 0), lambda x, z: z - z**2),
        (
            pr.sphere_mesh(1.0, 16),
            lambda lon, lat: (sin(lat) * cos(lon), -sin(lon)),
            lambda lon, lat: cos(lon) * cos(lat),
        ),
    ]:
        a, b = (gather(wind.at(0)[0]) for wind in (pr.Wind(mesh, velocity), pr.Wind(mesh, stream_function=psi)))
        assert np.abs(a - b).max() < 2e-3 * np.abs(b).max()


def test_an_optional_argument_of_a_wind_is_the_time_only_if_so_named():
    mesh = pr.slice_mesh(6.0, 1.0, 6, 1)
    assert pr.Wind(mesh, lambda x, z, speed=2: (speed, 0)).at(5.0)[1] == pytest.approx(2)
    assert pr.Wind(mesh, lambda x, z, t=2: (t, 0)).at(5.0)[1] == pytest.approx(5)


def test_subcycles_are_shorter_steps():
    results = []
    for subcycles, steps in (1, 3), (3, 1), ("auto", 1):
        field = random_field(pr.slice_mesh(8.0, 1.0, 8, 1), "rho", 0)
        transport = pr.Transport(field, pr.Wind(field.mesh, lambda x, z, t: (1 + t / 100, 0)), subcycles=subcycles)
        for _ in range(steps):
            transport.step(1.5 / steps)
        assert transport.time == 1.5
        results.append(gather(field))
    assert (results[0] == results[1]).all() and (results[0] == results[2]).all()


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("space", "options", "limit"),
    [("rho", {}, 0.75), ("theta", {}, 0.79), ("theta", {"projection": "B"}, 0.36), ("theta", {"limiter": True}, 0.5)],
)
def test_too_long_a_step_is_refused_and_changes_nothing(space, options, limit):
    field = random_field(pr.slice_mesh(8.0, 2.0, 8, 2), space, 0)
    before = gather(field)
    with pytest.raises(pr.InputError, match=f"Courant number is 0.9 .* up to {limit}. .* subcycles='auto'"):
        pr.Transport(field, pr.Wind(field.mesh, (1, 0)), **options).step(0.9)
    assert (gather(field) == before).all()


@pytest.mark.mpi
def test_bad_requests_are_refused():
    mesh, box = pr.slice_mesh(1.0, 1.0, 6, 4), pr.slice_mesh(1.0, 1.0, 6, 4, walls=True)
    wind, theta = pr.Wind(mesh, (1, 0)), pr.Field(mesh, "theta")
    for request, message in [
        (lambda: pr.Wind(mesh, (0, 1)), "through the floor or the lid"),
        (lambda: pr.Wind(box, lambda x, z: (x, 0)), "through a side wall"),
        (lambda: pr.Wind(box, stream_function=lambda x, z: z), "through a side wall"),
        (lambda: pr.Transport(theta, pr.Wind(mesh, lambda x, z, t: (0, t))).step(0.01), "lid .* at t = 0.005"),
        (lambda: pr.Wind(mesh, stream_function=lambda x, z: cos(pi * x) * sin(pi * z)), "ends of a periodic"),
        (lambda: pr.Wind(mesh), "either a velocity or a stream_function"),
        (lambda: pr.Transport(pr.Field(box, "rho"), wind), "different meshes"),
        (lambda: theta - pr.Field(box, "theta"), "different meshes"),
        (lambda: pr.Transport(theta, wind, limiter=True, projection="A"), "projection='B'"),
        (lambda: pr.Transport(pr.Field(mesh, "velocity"), wind, limiter=True), "limiter is for scalars"),
        (lambda: pr.Transport(theta, wind, subcycles=0), "subcycles"),
        (lambda: pr.Transport(theta, wind, form="flux"), "form must be"),
        (lambda: pr.Transport(theta, wind).step(-1), "dt must be"),
    ]:
        with pytest.raises(pr.InputError, match=message):
            request()


@pytest.mark.parametrize("space", ["rho", "theta"])
@pytest.mark.parametrize("limiter", [True, "paper"])
@pytest.mark.parametrize("dimension", [1, 2])
def test_a_limiter_leaves_round_off_as_round_off(space, limiter, dimension):
    mesh = pr.slice_mesh(1, 1, 20, 20) if dimension == 1 else pr.box_mesh(1, 1, 1, 10, 10, 10)
    wind = pr.Wind(mesh, lambda *x: (*[1.0, 0.5][:dimension], 0.3 * np.sin(np.pi * x[-1]) * np.sin(2 * np.pi * x[0])))
    results = []
    for nudge in 0, 1e-15:
        q = pr.Field(mesh, space, lambda *x: np.linalg.norm(np.array(x) - 0.5, axis=0) < 0.3, at_nodes=True)
        q.data *= 1 + nudge * random_field(mesh, space, 0).data
        transport = pr.Transport(q, wind, limiter=limiter, subcycles="auto")
        for _ in range(15):
            transport.step(0.02)
        results.append(gather(q))
    np.testing.assert_allclose(*results, rtol=0, atol=1e-12)


@pytest.mark.mpi
@pytest.mark.parametrize("form", ["advective", "conservative"])
@pytest.mark.parametrize("kind", ["sphere", "disc", "box"])
def test_one_layer_is_transported_as_by_the_scheme_for_columns(kind, form, monkeypatch):
    mesh = {
        "sphere": lambda: pr.sphere_mesh(1.0, 4),
        "disc": lambda: pr.gmsh_mesh(MESHES / "disc-4.1-text.msh", 0.3, 1),
        "box": lambda: pr.box_mesh(1.0, 2.0, 0.3, 5, 4, 1, walls="x"),
    }[kind]()
    results = []
    for _ in range(2):
        field = random_field(mesh, "rho", 1)
        field.data += 9
        blowing = (lambda east, north: (np.sin(2 * east), np.cos(north))) if mesh.on_sphere else random_wind(mesh, 2)
        transport = pr.Transport(field, pr.Wind(mesh, blowing), form=form)
        fields = [field, transport.add_tracer("q", lambda *x: x[0])] if form == "conservative" else [field]
        start = gather(field)
        transport.step(0.5 / transport.wind.at(0.0).courant_rate)
        results.append((type(transport._scheme).__name__, np.array([gather(field) for field in fields])))
        monkeypatch.setattr("parrecov.transport.surface.SurfaceScheme.suits", lambda field: False)
    (first, on_surface), (second, in_columns) = results
    assert (first, second) == ("SurfaceScheme", "RecoveredScheme")
    np.testing.assert_allclose(on_surface, in_columns, rtol=0, atol=1e-13)
    assert np.abs(on_surface[0] - start).max() > 0.1
