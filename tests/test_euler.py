"""The Euler model against a dense version of the paper's pseudocode, and its invariants."""

import numpy as np
import pytest
from dense import DenseSlice
from helpers import ALONE, WORLD, bubble_model, gather, random_field, random_wind
from scipy.linalg import block_diag

import parrecov as pr
from parrecov.euler.momentum import Force
from parrecov.euler.thermodynamics import find_exner

SIZES = 6000.0, 2100.0, 6, 3


def disturbed_model(walls=False, **options):
    mesh = pr.slice_mesh(*SIZES, walls=walls)
    model = pr.CompressibleEuler(mesh, pr.Stratified(290.0, 0.02), solver_rtol=1e-13, **options)
    model.velocity.data += 5000 * random_wind(mesh, 1).data
    model.rho.data += 1e-3 * random_field(mesh, "rho", 2).data
    model.theta.data += random_field(mesh, "theta", 3).data
    return model


@pytest.mark.mpi
@pytest.mark.parametrize("walls", [False, True])
def test_forcing_is_the_papers_weak_form(walls):
    model = disturbed_model(walls)
    force = pr.Field(model.mesh, "velocity")
    pressure = np.empty_like(model.rho.views[0])
    find_exner(model.rho.views[0], model.theta.views[0], pressure)
    model._dynamics._momentum.total(force.owned, [Force(1.0, model.theta.views[0], pressure)], gravity=True)
    expected = DenseSlice(*SIZES, walls).forcing(gather(model.rho), gather(model.theta))
    np.testing.assert_allclose(gather(force), expected, atol=1e-9)
    assert np.abs(expected).max() > 100


@pytest.mark.parametrize(("outer", "inner", "alpha"), [pytest.param(2, 2, 0.5, marks=pytest.mark.mpi), (3, 1, 0.6)])
def test_a_step_is_the_papers_pseudocode(outer, inner, alpha):
    model = disturbed_model(outer=outer, inner=inner, off_centring=alpha, paper_iteration=True)
    dense, dt = DenseSlice(*SIZES), 8.0
    inside = dense.inside()
    spaces = {"velocity": dense.injection("velocity")[:, inside], **{s: dense.injection(s) for s in ("rho", "theta")}}
    whole_velocity = np.eye(len(inside))[:, inside]
    start = [gather(model.velocity)[inside], gather(model.rho), gather(model.theta)]
    rest = np.concatenate([gather(model.rho_background), gather(model.theta_background)])
    faces, cells = len(start[0]), len(start[1])
    mass = spaces["velocity"].T @ block_diag(dense.mass, dense.mass) @ spaces["velocity"]

    def forcing(scalars):
        return np.linalg.solve(mass, dense.forcing(scalars[:cells], scalars[cells:]).T[inside])

    linear = np.zeros((faces + len(rest),) * 2)
    linear[:faces, faces:] = forcing(rest[:, None] + 1e-30j * np.eye(len(rest))).imag / 1e-30
    linear[faces : faces + cells, :faces] = dense.continuity(rest[:cells]) @ whole_velocity
    lapse = np.gradient(rest[cells:].reshape(dense.nx, -1), dense.dz, axis=1).ravel()
    linear[faces + cells :, :faces] = -lapse[:, None] * whole_velocity[-len(lapse) :] / dense.dx

    new = np.concatenate(start)
    forced = [whole_velocity @ (start[0] + (1 - alpha) * dt * forcing(new[faces:])), *start[1:]]
    for _ in range(outer):
        wind = whole_velocity @ (alpha * new[:faces] + (1 - alpha) * start[0])
        advected = [dense.scheme(s, wind, dt, s == "rho") @ values for s, values in zip(spaces, forced, strict=True)]
        predicted = np.concatenate([dense.projection(i) @ q for i, q in zip(spaces.values(), advected, strict=True)])
        for iteration in range(inner):
            residual = predicted - new
            residual[:faces] += alpha * dt * forcing(new[faces:])
            residual[faces:] *= iteration == 0
            new += np.linalg.solve(np.eye(len(new)) - alpha * dt * linear, residual)

    model.step(dt)
    for field, expected, before in zip(model.state.values(), np.split(new, [faces, faces + cells]), start, strict=True):
        result = gather(field)[inside] if field is model.velocity else gather(field)
        np.testing.assert_allclose(result, expected, rtol=0, atol=1e-9 * np.abs(expected - before).max())


@pytest.mark.parametrize("steps", [20, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("background", [pr.Isentropic(), pr.Stratified()], ids=repr)
def test_an_atmosphere_at_rest_stays_so(background, steps):
    model = pr.CompressibleEuler(pr.slice_mesh(8e3, 10e3, 20, 25), background)
    for _ in range(steps):
        model.step(4.0)
        assert model.velocity.norm(np.inf) < 1e-10


def test_the_isentropic_background_is_the_exact_one():
    model = pr.CompressibleEuler(pr.slice_mesh(1e3, 10e3, 6, 10), pr.Isentropic(300.0))
    exact = pr.Field(model.mesh, "rho", lambda x, z: 1e5 / 287 / 300 * (1 - 9.81 * z / 301350) ** 2.5, at_nodes=True)
    assert (model.rho - exact).norm(np.inf) < 1e-14


@pytest.mark.parametrize("walls", [False, True])
@pytest.mark.parametrize("rtol", [pytest.param(0.3, marks=pytest.mark.mpi), 1e-4])
def test_mass_is_kept_at_any_tolerance(rtol, walls):
    model = bubble_model(solver_rtol=rtol, walls=walls)
    mass = model.rho.integral()
    for _ in range(15):
        model.step(10.0)
    assert model.velocity.max()[1] > 1
    assert abs(model.rho.integral() / mass - 1) < 1e-14
    assert model.diagnostics()["mass"] == pytest.approx(mass, rel=1e-14)


@pytest.mark.mpi
@pytest.mark.parametrize(("nx", "nz"), [(21, 17), (max(WORLD.size, 3), 9)])
def test_ranks_agree_and_the_bubble_stays_symmetric(nx, nz):
    results = []
    for comm in WORLD, ALONE:
        model = bubble_model(nx, nz, comm=comm, solver_rtol=1e-12)
        model.perturb_theta(lambda x, z: np.sin(np.pi * x / 20e3) ** 8 * z / 1e4)  # which few columns resolve too
        for _ in range(5):
            model.step(6.0)
        results.append(gather(model.theta).reshape(nx, -1))
    np.testing.assert_allclose(results[0], results[1], rtol=0, atol=1e-11)
    np.testing.assert_allclose(results[0], results[0][::-1], rtol=0, atol=1e-11)


def test_side_walls_act_as_mirrors():
    """Half a bubble against a wall is half of the periodic run, up to the error of wall recovery."""
    whole, half = (
        bubble_model(40, 20),
        pr.CompressibleEuler(pr.slice_mesh(10e3, 10e3, 20, 20, walls=True), pr.Isentropic()),
    )
    half.perturb_theta(lambda x, z: 2 * np.cos(np.pi / 2 * np.minimum(np.hypot(x, z - 2e3) / 2e3, 1)) ** 2)
    for model in [whole, half] * 20:
        model.step(5.0)
    assert np.abs(gather(half.theta) - gather(whole.theta)[20 * 21 :]).max() < 0.01
    assert half.velocity.max()[1] == pytest.approx(whole.velocity.max()[1], rel=0.01)
    assert not gather(half.velocity)[: 21 * 20].reshape(21, 20)[[0, -1]].any()


def test_energy_is_the_sum_of_its_parts():
    model = pr.CompressibleEuler(pr.slice_mesh(1e3, 10e3, 6, 200), pr.Isentropic(300.0))
    at_rest = model.diagnostics()
    # In hydrostatic balance, the potential energy is ∫p dz less the lid's height times its pressure.
    top = 1 - 9.81 * 10e3 / 301350
    pressure_integral = 1e5 * 301350 / 9.81 * (1 - top**4.5) / 4.5
    assert at_rest["energy"] == pytest.approx(1e3 * (3.5 * pressure_integral - 10e3 * 1e5 * top**3.5), rel=1e-5)
    model.velocity.assign((10.0, 0.0))
    assert model.diagnostics()["energy"] - at_rest["energy"] == pytest.approx(50 * at_rest["mass"], rel=1e-9)


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["velocity", "rho", "theta"])
def test_a_value_that_is_not_finite_on_one_rank_stops_all(name):
    model = bubble_model()
    if WORLD.rank == WORLD.size - 1:
        model.state[name].owned[-3] = np.nan
    with pytest.raises(pr.RunError, match=f"^{name} is not finite$"):
        model.step(1.0)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("height", "background", "options", "message"),
    [
        (40e3, pr.Isentropic(), {}, "pressure reaches zero"),
        (1e3, lambda z: 15 - z / 10, {}, "kelvin"),
        (1e3, 300.0, {}, "background must give θ"),
        (1e3, pr.Isentropic(), {"outer": 0}, "outer must be"),
        (1e3, pr.Isentropic(), {"solver_rtol": 2}, "below 1"),
        (1e3, pr.Isentropic(), {"off_centring": 0.2}, "off_centring"),
    ],
)
def test_a_bad_model_is_refused(height, background, options, message):
    with pytest.raises(pr.InputError, match=message):
        pr.CompressibleEuler(pr.slice_mesh(1e3, height, 6, 8), background, **options)
