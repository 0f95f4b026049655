"""The Euler model on the sphere."""

import numpy as np
import pytest
from helpers import ALONE, ROOT, WORLD, assert_same_run, datasets, driver, gather, run_driver, summary
from numpy import cos, pi, sin

import parrecov as pr

SLOW = pytest.mark.slow
RADIUS = 6.37122e6


def mountain(longitude, latitude):
    """That of DCMIP 2012's test 2-0."""
    d = np.arccos(cos(latitude) * cos(longitude - 3 * pi / 2))
    return 1000 * (1 + cos(4 * d / 3)) * cos(16 * d) ** 2 * (d < 3 * pi / 4)


def lapsing(rate):
    """θ and the pressure, if the temperature falls from 300 K at that rate and gravity weakens with height."""

    def ratio(z):
        return 1 - rate * z / (1 + z / RADIUS) / 300

    return lambda z: 300 * ratio(z) ** (1 - 9.81 / 1004.5 / rate), lambda z: 1e5 * ratio(z) ** (9.81 / 287 / rate)


def wind_over_mountain(cells, nz, rate, days, ground=mountain):
    """The greatest wind, in air that should stay at rest over a background of 6.5 K/km."""
    model = pr.CompressibleEuler(pr.shell_mesh(RADIUS, 12e3, cells, nz, terrain=ground), lapsing(0.0065)[0])
    if rate != 0.0065:
        theta, pressure = lapsing(rate)
        model.theta.assign(lambda a, b, z: theta(z), at_nodes=True)
        model.balance(lambda a, b, z: pressure(z))
    for _ in range(round(days * cells)):
        model.step(86400 / cells)
    return np.hypot(gather(model.variable("u")), gather(model.variable("v"))).max()


def test_air_over_a_mountain_stays_at_rest_and_nearly_so_with_another_lapse_rate():
    def hill(longitude, latitude):
        return 2000 * np.exp(4 * (cos(latitude) * cos(longitude) - 1))

    assert wind_over_mountain(6, 8, 0.0065, 0.5, hill) < 1e-9
    coarse, fine = (wind_over_mountain(n, n, 0.004, 0.25, hill) for n in (8, 16))
    assert np.log2(coarse / fine) > 1.7 and fine < 0.003


@pytest.mark.mpi
def test_balancing_leaves_the_background_as_it_is(tmp_path):
    """Its surface pressure is not 1000 hPa on a mountain, nor at a sounding's station."""
    (upland := tmp_path / "sounding").write_text("900 300 5\n0 300 5 0 0\n12000 340 0 0 0\n")
    mesh = pr.shell_mesh(RADIUS, 10e3, 3, 4, terrain=lambda a, b: 1000 * sin(b) ** 2)
    for background in pr.Stratified(), pr.Sounding(upland):
        model = pr.CompressibleEuler(mesh, background)
        model.balance()
        np.testing.assert_allclose(gather(model.rho), gather(model.rho_background), rtol=1e-13)


def test_a_solid_rotation_is_the_same_flow_on_a_turning_planet_and_a_still_one():
    """Its balanced pressure is exact for isothermal air. The force of a deep atmosphere must then hold it."""
    radius, spin, temperature = 100e3, 8e-4, 250.0

    def pressure(longitude, latitude, z, turning):
        potential = 9.81 * z / (1 + z / radius) - (spin**2 - turning**2) * ((radius + z) * cos(latitude)) ** 2 / 2
        return 1e5 * np.exp(-potential / (287 * temperature))

    def error(n, turning):
        def theta(longitude, latitude, z):
            return temperature * (1e5 / pressure(longitude, latitude, z, turning)) ** (2 / 7)

        model = pr.CompressibleEuler(pr.shell_mesh(radius, 10e3, n, n), lambda z: theta(0, pi / 4, z), rotation=turning)
        model.velocity.assign(lambda a, b, z: ((spin - turning) * (radius + z) * cos(b), 0, 0), at_nodes=True)
        model.theta.assign(theta, at_nodes=True)
        model.balance(lambda a, b, z: pressure(a, b, z, turning))
        wind = model.velocity.copy()
        for _ in range(n):
            model.step(600 / n)
        return model.velocity.errors(wind)["l1"]  # At the cube's corners the error is of first order.

    for turning in 0.0, 6e-4:
        coarse, fine = error(6, turning), error(12, turning)
        assert np.log2(coarse / fine) > 1.7 and fine < 0.002


@SLOW
def test_the_steady_jets_converge(folder):
    flags = "--steady", "--tmax", "3d", "--no-plot"
    coarse, fine = (run_driver("baroclinic_wave", folder / str(n), *flags, "--cells", n) for n in (24, 48))
    assert np.log2(coarse["l2"] / fine["l2"]) > 1.7 and fine["l2"] < 1.2e-3


def test_a_moist_wave_keeps_its_mass_and_water_and_restarts_bitwise(folder):
    flags = "--moist", "--cells", 6, "--nz", 10, "--output-every", "12h"
    result = run_driver("baroclinic_wave", folder / "whole", *flags, "--tmax", "1d")
    run_driver("baroclinic_wave", folder / "parts", *flags, "--tmax", "12h", "--no-plot")
    run_driver("baroclinic_wave", folder / "parts", *flags, "--tmax", "1d", "--no-plot", "--resume")
    assert_same_run(folder / "parts", folder / "whole")
    assert max(abs(result["mass_drift"]), abs(result["water_drift"])) < 1e-14
    assert result["surface_pressure_min"] == pytest.approx(1e5, abs=300)
    assert (folder / "whole/final.png").exists()


@SLOW
def test_any_ranks_give_the_same_wave_in_as_many_iterations(launch, tmp_path):
    flags = "--moist", "--cells", 12, "--nz", 12, "--tmax", "12h", "--solver-rtol", 1e-10, "--no-plot"
    winds, iterations = [], []
    for ranks in 1, 2, 5, 6:
        launch(ROOT / "drivers/baroclinic_wave.py", *flags, "--output", ranks, ranks=ranks).succeed(1200)
        winds.append(datasets(max(tmp_path.glob(f"{ranks}/snapshots/*.nc")))["u"])
        iterations.append(summary(tmp_path / str(ranks))["iterations_per_step"])
    assert np.ptp(winds, axis=0).max() < 1e-7 and max(iterations) <= 1.2 * min(iterations)


@pytest.mark.mpi
def test_a_forced_planet_with_terrain_does_not_depend_on_the_ranks_and_starts_from_a_snapshot(folder):
    def make(comm, cells=4):
        mesh = pr.shell_mesh(RADIUS, 20e3, cells, 6, terrain=lambda a, b: 500 * cos(b) * cos(a), comm=comm)
        options = {"rotation": 7.3e-5, "physics": [pr.HeldSuarez()], "solver_rtol": 1e-12}
        return pr.CompressibleEuler(mesh, pr.Stratified(290.0, 0.014), **options)

    model, alone = make(WORLD), make(ALONE)
    pr.Simulation(model, dt=7200, stop_time=28800, output=folder, plot=False).run()
    for _ in range(4):
        alone.step(7200.0)
    wind = gather(model.variable("u"))
    assert np.abs(wind).max() > 0.1
    assert np.abs(wind - gather(alone.variable("u"))).max() < 1e-8
    (again := make(WORLD)).start_from(folder)
    np.testing.assert_array_equal(gather(again.theta), gather(model.theta))
    assert np.linalg.norm(gather(again.variable("u")) - wind) < 0.25 * np.linalg.norm(
        wind
    )  # A snapshot has only its cell means.
    (finer := make(WORLD, 8)).start_from(folder)
    assert finer.diagnostics()["u_max"] == pytest.approx(model.diagnostics()["u_max"], rel=0.2)
    pressures = [gather(each.variable("surface_pressure")).mean() for each in (finer, model)]
    assert pressures[0] == pytest.approx(pressures[1], abs=20)


@pytest.mark.mpi
def test_held_and_suarezs_rates():
    mesh = pr.shell_mesh(RADIUS, 20e3, 3, 40)
    model = pr.CompressibleEuler(mesh, pr.Stratified(290.0, 0.014), physics=[forcing := pr.HeldSuarez()])
    model.velocity.assign(lambda a, b, z: (cos(b), 0, 0))
    theta, u = model.theta.values.copy(), model.variable("u").values
    forcing.apply(model, 1.0)
    in_layers = model.variable("pressure").values / 1e5
    friction = np.maximum(in_layers - 0.7, 0) / 0.3
    np.testing.assert_allclose(86400 * (u - model.variable("u").values), friction * u, atol=1e-3)
    sigma, latitude = np.sqrt(in_layers[:, 1:] * in_layers[:, :-1]), model.theta.coordinates["latitude"][:, 1:-1]
    rate = 1 / 40 + (1 / 4 - 1 / 40) * np.maximum(sigma - 0.7, 0) / 0.3 * cos(latitude) ** 4
    target = np.maximum(
        200 * sigma ** (-2 / 7), 315 - 60 * sin(latitude) ** 2 - 10 * np.log(sigma) * cos(latitude) ** 2
    )
    found = 86400 * (model.theta.values - theta)[:, 1:-1]
    np.testing.assert_allclose(found, rate * (target - theta[:, 1:-1]), atol=5e-3)


@pytest.mark.parametrize(
    ("name", "flags"), [("held_suarez", "--nz 8 --tmax 2d"), ("galewsky", "--tmax 6h --viscosity 1e5")]
)
def test_a_small_global_run_keeps_its_mass(folder, name, flags):
    assert abs(run_driver(name, folder, "--cells", 6, "--no-plot", *flags.split())["mass_drift"]) < 1e-14


@pytest.mark.mpi
def test_bad_planets_are_refused_and_a_failure_names_its_place(tmp_path):
    (windy := tmp_path / "sounding").write_text("1000 300 0\n0 300 0 5 0\n12000 340 0 5 0\n")
    mesh = pr.shell_mesh(RADIUS, 10e3, 3, 4)
    for request, message in [
        (lambda: pr.CompressibleEuler(pr.shell_mesh(RADIUS, 40e3, 2, 8), pr.Isentropic()), "pressure .*zero"),
        (lambda: pr.CompressibleEuler(mesh, pr.Sounding(windy)), "wind cannot blow"),
        (lambda: pr.CompressibleEuler(pr.sphere_mesh(RADIUS, 2), pr.Isentropic()), "needs layers"),
        (lambda: pr.CompressibleEuler(mesh, pr.Isentropic(), paper_iteration=True), "paper's iteration"),
        (lambda: pr.CompressibleEuler(mesh, pr.Isentropic()).balance(1e3), "reaches zero below the lid"),
        (lambda: pr.CompressibleEuler(mesh, pr.Isentropic()).balance(pressure=1e5), "must fall"),
        (lambda: pr.CompressibleEuler(mesh, pr.Saturated(), physics=[pr.HeldSuarez()]), "for dry air"),
    ]:
        with pytest.raises(pr.InputError, match=message):
            request()
    model = pr.CompressibleEuler(mesh, pr.Stratified())
    place = model.rho.coordinates
    model.rho.values[(np.hypot(place["longitude"], place["latitude"]) < 0.1) & (place["z"] == 3750)] = np.nan
    with pytest.raises(pr.RunError, match=r"rho is not finite, at longitude -?0\.0°, latitude -?0\.0°, z = 3750 m"):
        model.step(100.0)


@pytest.mark.mpi
def test_a_failure_within_a_step_names_its_place_and_not_the_jets():
    model = driver("baroclinic_wave").make_model(6, 8)
    model.add_forcing("theta", lambda longitude, latitude: -0.03 * np.exp(-9 * (longitude - 1) ** 2 - 9 * latitude**2))
    model.step(3600.0)
    with pytest.raises(pr.RunError, match=r"rho is not positive, at longitude [56]\d\.\d°, latitude -?\d\.\d°"):
        model.step(3600.0)
