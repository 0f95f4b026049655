"""Viscosity, diffusion, the sponge, and what users add to a model."""

import csv

import numpy as np
import pytest
from helpers import MESHES, bubble_model, datasets, gather, summary
from numpy import cos, exp, pi, sin

import parrecov as pr
from parrecov.physics.scalar_mixing import scalar_mixing
from parrecov.physics.stress import stress


def eddies(x, y, z):
    """A mode of the Laplacian between free-slip walls, with both divergence and vorticity."""
    (sx, sy, sz), (cx, cy, cz) = sin(pi * np.array([x, y, z])), cos(pi * np.array([x, y, z]))
    return sx * cy * cz, -2 * cx * sy * cz, cx * cy * sz / 2


@pytest.mark.parametrize(("kind", "slopes", "bound"), [("box", [1.8, 1.8], 2e-3), ("Gmsh", [1.5, 0.5], 3e-3)])
def test_a_mode_decays_at_its_exact_rate(kind, slopes, bound):
    """It loses 14%. On irregular cells the velocity's error is mostly that of its space, which falls slowly."""
    errors, amount = [], 0.005
    for n in 20, 40:
        vertical = {"nz": n // 4, "levels": lambda z: z * (2 + z) / 3}
        if kind == "box":
            mesh = pr.box_mesh(1.0, 1.0, 1.0, n // 2, n // 4, walls=True, **vertical)
        else:
            mesh = pr.gmsh_mesh(MESHES / f"square-{n}.msh", 1.0, **vertical)
        theta = pr.Field(mesh, "theta", lambda x, y, z: cos(pi * x) * cos(pi * y) * cos(pi * z))
        velocity, ones = pr.Field(mesh, "velocity", eddies), np.ones((len(mesh.cells), mesh.layers))
        exact = [field.copy() for field in (theta, velocity)]
        for field in exact:
            field.data *= exp(-3 * pi**2 * amount)
        for _ in range(n**2 // 50):
            scalar_mixing(mesh, "theta").step([theta], ones, ones, amount / (n**2 // 50))
            stress(mesh).step(velocity, ones, ones, amount / (n**2 // 50), s=0)
        errors.append([theta.errors(exact[0])["l2"], velocity.errors(exact[1])["l2"]])
    assert (np.log2(np.divide(*errors)) > slopes).all()
    assert max(errors[1]) < bound


def test_diffusion_is_stable_at_any_step_and_leaves_the_background_at_rest():
    model = pr.CompressibleEuler(pr.slice_mesh(4e3, 1e3, 8, 20), pr.Stratified(), viscosity=1e4, diffusivity=1e4)
    model.step(5.0)
    assert model.velocity.norm(np.inf) < 1e-11
    model.perturb_theta(lambda x, z: 1.0 * (np.abs(z - 500) < 1))
    heat = model.theta.integral()
    model.step(5.0)
    backward_euler = 50 / (2 * (1e4 * 5) ** 0.5)  # the peak of an implicit step from a sheet of 50 K m
    assert model.diagnostics()["theta_prime_max"] == pytest.approx(backward_euler, rel=0.03)
    assert model.theta.integral() == pytest.approx(heat, rel=1e-6)
    with pytest.raises(pr.InputError, match="explicit steps"):
        model.step(1e4)


def test_a_sponge_damps_w_implicitly():
    """In a tall and narrow overturning cell, w has nearly all the inertia."""
    speeds, dt = [], 2.0
    for sponge in None, pr.Sponge(0.0, 2.0):
        model = pr.CompressibleEuler(pr.slice_mesh(80.0, 4e3, 8, 40), pr.Isentropic(), sponge=sponge, off_centring=1.0)
        model.velocity.assign(lambda x, z: (0, 1e-3 * sin(2 * pi * x / 80) * sin(pi * z / 4e3)))
        model.step(dt)
        speeds.append(model.evaluate(lambda w: w, "theta").preview(z=2e3)[1].max())
    assert speeds[1] / speeds[0] == pytest.approx(1 / (1 + dt * 2.0 / 2), rel=0.01)


@pytest.mark.mpi
def test_forcings_follow_position_time_and_state():
    model = pr.CompressibleEuler(pr.box_mesh(3e3, 3e3, 1e3, 3, 3, 2), pr.Isentropic())
    model.velocity.assign((10, 0, 0))
    model.add_forcing("velocity", lambda u, v, f=1e-3: (f * v, -f * u, 0))
    model.add_forcing("theta", lambda t: 1e-6 * t)
    for _ in range(20):
        model.step(5.0)
    np.testing.assert_allclose(model.velocity.max()[:2], [10 * cos(0.1), -10 * sin(0.1)], rtol=1e-3)
    assert model.theta.max() == pytest.approx(300.005, abs=1e-9)


def test_a_users_diagnostics_reach_the_files(folder):
    model = bubble_model()
    model.add_diagnostic("heat", lambda: model.evaluate(lambda rho, theta_prime: rho * theta_prime).integral())
    model.add_diagnostic("lift", lambda: model.evaluate(lambda z, w: z * w, "theta"))
    result = pr.Simulation(model, dt=5, stop_time=10, output=folder, plot=False).run()
    rows = list(csv.DictReader((folder / "timeseries.csv").read_text().splitlines()))
    theta_prime = gather(model.theta).reshape(16, 9) - 300
    expected = 1250**2 * np.sum(gather(model.rho) * (theta_prime[:, 1:] + theta_prime[:, :-1]).ravel() / 2)
    assert result["heat"] == float(rows[-1]["heat"]) == pytest.approx(expected)
    data = datasets(max(folder.glob("snapshots/*.nc")))
    np.testing.assert_allclose(data["lift"], data["z_face"][:, None] * data["w"], atol=1e-12)


@pytest.mark.mpi(min_size=2)
def test_a_diagnostic_must_be_the_same_on_all_ranks():
    model = bubble_model()
    with pytest.raises(pr.InputError, match="differs between ranks"):
        model.add_diagnostic("rank", lambda: model.comm.rank)


def test_another_forcing_is_another_run_and_a_summary_stays_json(folder):
    def run(rate, **options):
        model = bubble_model()
        model.add_forcing("theta", lambda z: rate * z)
        model.add_diagnostic("undefined", lambda: np.nan)
        pr.Simulation(model, dt=1, stop_time=1, output=folder, plot=False, **options).run()

    run(1e-6)
    assert summary(folder)["undefined"] is None
    with pytest.raises(pr.InputError, match=r"theta\.forcing_0 differs"):
        run(2e-6, resume=True)


@pytest.mark.mpi
def test_bad_additions_are_refused():
    model = bubble_model()
    for request, message in [
        (lambda: model.add_forcing("heat", 1.0), "forced field must be one of"),
        (lambda: model.add_forcing("theta", lambda height: 0), "argument 'height'.* x, z, t, u, w"),
        (lambda: model.add_forcing("velocity", lambda z: z), "2 components"),
        (
            lambda: model.add_forcing("rho", lambda x: np.where(x > 19e3, np.nan, 0)),
            "forcing of rho at t = 0 s gave nan",
        ),
        (lambda: model.add_diagnostic("mass", lambda: 1), "existing variable"),
        (lambda: model.add_diagnostic("a,b", lambda: 1), "cannot be a name"),
        (lambda: model.add_diagnostic("top", model.velocity.max), "one number"),
        (lambda: model.add_diagnostic("top", 3), "function of no arguments"),
        (lambda: setattr(model, "theta", 300.0), "in place"),
        (lambda: bubble_model(viscosity=-1), "viscosity must be"),
        (lambda: bubble_model(sponge=pr.Sponge(10e3, 1)), "Begin it lower"),
        (lambda: pr.Sponge(1e3, np.nan), "rate must be"),
    ]:
        with pytest.raises(pr.InputError, match=message):
            request()
