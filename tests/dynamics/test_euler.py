"""The Euler model against a dense version of the paper's pseudocode, and its invariants."""

import numpy as np
import pytest
from dense import DenseSlice
from helpers import ALONE, WORLD, bubble_model, gather, random_field, random_wind
from scipy.linalg import block_diag

import parrecov as pr
from parrecov.air.thermodynamics import find_exner
from parrecov.dynamics.momentum import PressureForce
from parrecov.spaces.faces import Scale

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
    pressure = np.empty_like(model.rho.columns)
    find_exner(model.rho.columns, model.theta.columns, pressure)
    model._equations._forces.add_forcing(
        None, PressureForce(model.theta.columns, pressure), 1.0, Scale.ones(model.mesh), force.owned
    )
    expected = DenseSlice(*SIZES, walls).forcing(gather(model.rho), gather(model.theta))
    np.testing.assert_allclose(gather(force), expected, atol=1e-9)
    assert np.abs(expected).max() > 100


class DenseStep:
    """The pseudocode of section 5, on states that are flat arrays: fluxes inside the walls, then ρ, then θ."""

    corrects = False

    def __init__(self, model, dt, alpha):
        self.dense = dense = DenseSlice(*SIZES)
        self.dt, self.alpha, inside = dt, alpha, dense.inside()
        self.whole = np.eye(len(inside))[:, inside]
        self.spaces = {s: dense.injection(s) for s in ("velocity", "rho", "theta")}
        self.spaces["velocity"] = velocities = self.spaces["velocity"] @ self.whole
        self.mass = velocities.T @ block_diag(dense.mass, dense.mass) @ velocities
        self.rho_rest, self.theta_rest = gather(model.rho_background), gather(model.theta_background)
        self.faces, self.cells = faces, cells = inside.sum(), len(self.rho_rest)
        self.w = self.whole[-len(self.theta_rest) :] / dense.dx

        rest = np.concatenate([self.rho_rest, self.theta_rest])
        self.linear = np.zeros((faces + len(rest),) * 2)
        self.linear[:faces, faces:] = self.forcing(rest[:, None] + 1e-30j * np.eye(len(rest))).imag / 1e-30
        self.linear[faces : faces + cells, :faces] = dense.continuity(self.rho_rest) @ self.whole
        lapse = np.gradient(self.theta_rest.reshape(dense.nx, -1), dense.dz, axis=1).ravel()
        self.linear[faces + cells :, :faces] = -lapse[:, None] * self.w

    def state(self, model):
        return np.concatenate([self.whole.T @ gather(model.velocity), gather(model.rho), gather(model.theta)])

    def split(self, state):
        return np.split(state, [self.faces, self.faces + self.cells])

    def forcing(self, scalars):
        weak = self.dense.forcing(scalars[: self.cells], scalars[self.cells :]).T
        return np.linalg.solve(self.mass, self.whole.T @ weak)

    def project(self, space, q):
        return self.dense.projection(self.spaces[space]) @ q

    def advect_velocity(self, velocity, wind, dt):
        return self.project("velocity", self.dense.scheme("velocity", self.whole @ wind, dt) @ self.whole @ velocity)

    def advect(self, start, forced_velocity, wind):
        scalars = (
            self.project(space, self.dense.scheme(space, self.whole @ wind, self.dt, space == "rho") @ values)
            for space, values in zip(["rho", "theta"], self.split(start)[1:], strict=True)
        )
        return self.advect_velocity(forced_velocity, wind, self.dt), *scalars

    def __call__(self, start, outer, inner):
        dt, alpha, faces, new = self.dt, self.alpha, self.faces, start.copy()
        forced_velocity = start[:faces] + (1 - alpha) * dt * self.forcing(start[faces:])
        predicted = None
        for count in range(outer):
            wind = alpha * new[:faces] + (1 - alpha) * start[:faces]
            if count == 1 and self.corrects:
                predicted += self.correction((start + new) / 2, wind - start[:faces])
            else:
                predicted = np.concatenate(self.advect(start, forced_velocity, wind))
            for iteration in range(inner):
                residual = predicted - new
                residual[:faces] += alpha * dt * self.forcing(new[faces:])
                residual[faces:] *= iteration == 0
                new += np.linalg.solve(np.eye(len(new)) - alpha * dt * self.linear, residual)
        return new


class DenseStableStep(DenseStep):
    """With the transport of "The step in a wind" in docs/method.md. NΔt is below 0.5 or above 1."""

    subcycles = 1

    def correction(self, middle, change):
        """For NΔt below 0.5."""
        dense, (velocity, rho, theta) = self.dense, self.split(middle)
        rate = dense.rate(self.whole @ change, False, centred=True)
        rest = np.diff(self.theta_rest.reshape(dense.nx, -1)) / dense.dz
        tendency = -(self.spaces["rho"] @ rest.ravel()) * (self.spaces["theta"] @ self.w @ change)
        rates = [
            self.project("velocity", block_diag(rate, rate) @ dense.lift("velocity", True) @ self.whole @ velocity),
            dense.continuity(rho) @ self.whole @ change,
            self.project("theta", rate @ dense.lift("theta", True) @ (theta - self.theta_rest) + tendency),
        ]
        return self.dt * np.concatenate(rates)

    def advect(self, start, forced_velocity, wind):
        dense, (velocity, rho, theta), lead = self.dense, self.split(start), (1 - self.alpha) * self.dt
        rest, now = (np.diff(q.reshape(dense.nx, -1)) / dense.dz for q in (self.theta_rest, theta))
        at_ends = np.clip(2 * now, 0, rest) * (0.02 * self.dt > 1)
        on_levels = np.pad(at_ends, [(0, 0), (1, 1)], mode="edge")
        lifting = -(on_levels[:, 1:] + on_levels[:, :-1]).reshape(-1, 1) / 2 * self.w
        tendency = -(self.spaces["rho"] @ (rest - at_ends).ravel()) * (self.spaces["theta"] @ self.w @ wind)
        of_rest, of_one = (dense.continuity(q) @ self.whole for q in (self.rho_rest, np.ones(self.cells)))
        advective, conservative = (dense.rate(self.whole @ wind, form) for form in (False, True))
        dt = self.dt / self.subcycles

        def change(space, values, last_rate, source):
            q = dense.lift(space, True) @ values
            halfway = q + dt / 2 * (advective @ (q + dt / 3 * (advective @ q + source)) + source)
            return dt * self.project(space, last_rate @ halfway + source)

        carried_rho = (rho - self.rho_rest) * (1 + lead * of_one @ velocity) + lead * of_rest @ velocity
        carried_theta = theta - self.theta_rest + lead * lifting @ velocity
        rho, theta = rho + self.dt * of_rest @ wind, theta + self.dt * lifting @ wind
        for _ in range(self.subcycles):
            forced_velocity = self.advect_velocity(forced_velocity, wind, dt)
            in_rho, in_theta = (
                change("rho", carried_rho, conservative, 0),
                change("theta", carried_theta, advective, tendency),
            )
            rho, carried_rho = rho + in_rho, carried_rho * (1 - dt * of_one @ wind) + in_rho
            theta, carried_theta = theta + in_theta, carried_theta + in_theta
        return forced_velocity, rho, theta


def assert_same_step(model, dense_step, outer, inner):
    start = dense_step.state(model)
    expected = dense_step(start, outer, inner)
    model.step(dense_step.dt)
    for result, new, old in zip(*map(dense_step.split, (dense_step.state(model), expected, start)), strict=True):
        np.testing.assert_allclose(result, new, rtol=0, atol=1e-9 * np.abs(new - old).max())


@pytest.mark.parametrize(("outer", "inner", "alpha"), [pytest.param(2, 2, 0.5, marks=pytest.mark.mpi), (3, 1, 0.6)])
def test_the_papers_iteration_is_its_pseudocode(outer, inner, alpha):
    model = disturbed_model(outer=outer, inner=inner, off_centring=alpha, paper_iteration=True)
    assert_same_step(model, DenseStep(model, 8.0, alpha), outer, inner)


@pytest.mark.parametrize(
    ("dt", "alpha", "subcycles", "outer"),
    [(8.0, 0.5, 1, 3), *(pytest.param(*case, marks=pytest.mark.mpi) for case in [(8.0, 0.6, 1, 2), (55.0, 0.6, 3, 2)])],
)
def test_the_default_step_is_as_the_docs_describe_it(dt, alpha, subcycles, outer):
    model = disturbed_model(off_centring=alpha, outer=outer)
    model.velocity.data *= 0.3
    model.velocity.faces.sides[:] += 30 * 700  # m/s, times the height of a side
    dense_step = DenseStableStep(model, dt, alpha)
    dense_step.subcycles, dense_step.corrects = subcycles, subcycles < 3  # Beyond a Courant number of 1.5, it does not.
    assert_same_step(model, dense_step, outer, 2)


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
    with pytest.raises(pr.RunError, match=f"^{name} is not finite, at x = [0-9]+ m, z = [0-9]+ m$"):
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
        (1e3, pr.Isentropic(), {"paper_iteration": "yes"}, "paper_iteration must be"),
    ],
)
def test_a_bad_model_is_refused(height, background, options, message):
    with pytest.raises(pr.InputError, match=message):
        pr.CompressibleEuler(pr.slice_mesh(1e3, height, 6, 8), background, **options)
