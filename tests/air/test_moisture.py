"""Moist thermodynamics against its definitions, the base state, and Bryan and Fritsch's benchmark."""

import numpy as np
import pytest
from helpers import ALONE, WORLD, assert_same_run, bubble_model, datasets, gather, run_driver
from hypothesis import given, strategies

import parrecov as pr
from parrecov.air import moist_air

R_D, R_V, C_VD, C_VV, C_PL = 287.0, 461.0, 717.5, 1424.0, 4186.0


def tetens(temperature):
    return 610.9 * np.exp(17.27 * (temperature - 273.15) / (temperature - 35.86))


def parcel(rho, temperature, vapour):
    """θ_vd and Π."""
    exner = (rho * (R_D + R_V * vapour) * temperature / 1e5) ** (2 / 7)
    return temperature / exner * (1 + vapour * R_V / R_D), exner


def temperature_of(rho, theta, vapour):
    return theta * (rho * R_D * theta / 1e5) ** 0.4 / (1 + vapour * R_V / R_D)


@given(strategies.integers(0, 10**6))
def test_condensation_keeps_water_and_energy_and_ends_in_equilibrium(seed):
    random = np.random.default_rng(seed)
    rho, temperature = random.uniform(0.3, 1.3, 200), random.uniform(220, 305, 200)
    vapour = tetens(temperature) / (rho * R_V * temperature) * random.uniform(0.9, 1.1, 200)
    cloud = random.choice([0, 1e-5, 1e-2], 200)

    def invariants():
        energy = (C_VD + C_VV * vapour + C_PL * cloud) * (temperature - 273.15) + (2.5e6 - R_V * 273.15) * vapour
        return vapour + cloud, 1e6 + energy

    before, (theta, exner) = invariants(), parcel(rho, temperature, vapour)
    theta, amount = moist_air.condensation(theta, exner, vapour, cloud, 0.0)
    vapour, cloud = vapour - amount, cloud + amount
    temperature = temperature_of(rho, theta, vapour)
    np.testing.assert_allclose(invariants(), before, rtol=1e-14)
    humidity = rho * vapour * R_V * temperature / tetens(temperature)
    assert cloud.min() == 0 and humidity.max() < 1 + 1e-7 and humidity[cloud > 0].min() > 1 - 1e-7


def test_a_parcel_that_expands_and_condenses_keeps_its_theta_e():
    theta, vapour, cloud = pr.Saturated(320.0, 0.02).air(np.zeros(1), np.ones(1))
    rho, steps = 1e5 / R_D / theta, 1000
    for _ in range(steps):
        rho = rho * np.exp(-0.7 / steps)
        theta *= np.exp(-0.7 / steps * moist_air.expansion_coefficient(vapour, cloud))
        theta, amount = moist_air.condensation(theta, (rho * R_D * theta / 1e5) ** 0.4, vapour, cloud, 0.0)
        vapour, cloud = vapour - amount, cloud + amount
    temperature, capacity = temperature_of(rho, theta, vapour), 1004.5 + C_PL * 0.02
    heat = (2.5e6 - (C_PL - 1885) * (temperature - 273.15)) * vapour / (capacity * temperature)
    # Tetens' formula fits the Clausius-Clapeyron relation only roughly. Without A, θ_e would be 5 K off.
    assert temperature * (rho * R_D * temperature / 1e5) ** (-R_D / capacity) * np.exp(heat) == pytest.approx(
        320, abs=0.1
    )
    assert vapour < 2e-3


@pytest.mark.parametrize(("nz", "dt", "steps"), [(25, 10.0, 30), pytest.param(100, 1.0, 1000, marks=pytest.mark.slow)])
def test_the_saturated_base_state_stays_at_rest(nz, dt, steps):
    model = pr.CompressibleEuler(pr.slice_mesh(1e3, 10e3, 10, nz), pr.Saturated())
    for _ in range(steps):
        model.step(dt)
    print(model.velocity.norm(np.inf))
    assert model.velocity.norm(np.inf) < 1e-9
    assert model.tracers["cloud"].min() > 0
    np.testing.assert_allclose(gather(model.tracers["vapour"]) + gather(model.tracers["cloud"]), 0.02, rtol=1e-13)


def test_the_saturated_base_state_stays_at_rest_over_terrain():
    mesh = pr.slice_mesh(12e3, 6e3, 12, 12, terrain=lambda x: 300 * np.sin(np.pi * x / 6e3))
    model = pr.CompressibleEuler(mesh, pr.Saturated())
    for _ in range(12):
        model.step(10.0)
    assert model.velocity.norm(np.inf) < 1e-10


def test_the_anticipated_heating_is_that_of_condensation_and_the_expansion_that_follows():
    """Condensing at fixed density raises the pressure, so start where that ends at the wanted one."""
    exner = np.array([1.0, 0.85, 0.7])
    theta, vapour, cloud = pr.Saturated().air(0 * exner, exner)
    vapour = 1.002 * vapour
    heating = moist_air.isobaric_heating(theta, exner, moist_air.pressure_of(exner), vapour, cloud, 0.0)
    expansion = 1 + heating / theta
    before = theta * expansion ** -moist_air.expansion_coefficient(vapour, cloud)
    after, _ = moist_air.condensation(before, exner * (before / (theta + heating)) ** 0.4, vapour, cloud, 0.0)
    np.testing.assert_allclose(after - before, heating, rtol=0.003)
    assert heating.min() > 1e-3


@pytest.mark.parametrize("short", [1e-4, 1e-14])
@pytest.mark.parametrize("before", [0, 10])
def test_a_very_short_step_does_not_spoil_the_next(short, before):
    results = []
    for steps in [10.0] * 12, [10.0] * before + [short] + [10.0] * (12 - before):
        model = bubble_model(24, 12, background=pr.Saturated())
        model.tracers["vapour"].data *= 1.001  # The first step, however short, condenses this.
        for dt in steps:
            model.step(dt)
        results.append(gather(model.velocity))
    np.testing.assert_allclose(*results, rtol=0, atol=2e-3 * np.abs(results[0]).max())


def test_with_no_water_the_moist_model_is_the_dry_one():
    dry, moist = (bubble_model(background=pr.Stratified(), moist=choice) for choice in (False, True))
    for model in [dry, moist] * 5:
        model.step(10.0)
    for name, field in dry.state.items():
        assert (gather(field) == gather(moist.state[name])).all()
    assert moist.diagnostics()["water"] == 0


@pytest.mark.mpi
def test_a_cloud_forms_with_its_water_kept_on_any_ranks():
    results = []
    for comm in WORLD, ALONE:
        mesh = pr.box_mesh(6e3, 4e3, 5e3, 6, 4, 8, comm=comm)
        model = pr.CompressibleEuler(mesh, pr.Saturated(320.0, 0.008), solver_rtol=1e-12)
        model.perturb_theta(lambda x, y, z: 3 * np.exp(-((x - 3e3) ** 2 + (y - 2e3) ** 2 + (z - 1e3) ** 2) / 2e6))
        start = model.diagnostics()
        for _ in range(10):
            model.step(15.0)
            now = model.diagnostics()
            assert now["cloud_min"] == 0 < now["vapour_min"]
        assert now["water"] == pytest.approx(start["water"], rel=1e-14)
        assert now["energy"] == pytest.approx(start["energy"], rel=2e-6)
        results.append(gather(model.tracers["cloud"]))
    np.testing.assert_allclose(*results, rtol=0, atol=1e-13)


@pytest.mark.mpi
def test_a_moist_run_restarts_bitwise(folder):
    flags = "--nx", 12, "--nz", 8, "--dt", 10, "--output-every", 10, "--no-plot"
    summary = run_driver("moist_bubble", folder / "whole", *flags, "--tmax", 30)
    run_driver("moist_bubble", folder / "parts", *flags, "--tmax", 10)
    run_driver("moist_bubble", folder / "parts", *flags, "--tmax", 30, "--resume")
    assert_same_run(folder / "parts", folder / "whole")
    assert abs(summary["water_drift"]) < 1e-14 and summary["theta_e_prime_max"] > 1 > summary["theta_e_prime_min"]


def top(data):
    """The greatest height of θe′ = 0.5 K."""
    warmest = data["theta_e_prime"][0].max(axis=1)
    k = np.flatnonzero(warmest >= 0.5)[-1]
    return np.interp(0.5, warmest[[k + 1, k]], data["z_face"][[k + 1, k]])


# The extrema of w and the top from Bryan's CM1 at 100 m, and how closely they must be met
CM1 = {500: ((-6.587, 12.219), 5287, 0.05, 100), 1000: ((-10.01, 15.92), 8453, 0.1, 200)}


def test_a_coarse_moist_bubble_has_cm1s_updraught(folder):
    """Its downdraught is in a thin shell, which needs the finer mesh."""
    summary = run_driver("moist_bubble", folder, "--dx", 250, "--dt", 10, "--tmax", 500)
    assert summary["w_max"] == pytest.approx(CM1[500][0][1], rel=0.05)
    assert top(datasets(max(folder.glob("snapshots/*.nc")))) == pytest.approx(CM1[500][1], abs=250)  # a cell


@pytest.mark.slow
def test_the_moist_bubble_rises_as_in_cm1(folder):
    summary = run_driver("moist_bubble", folder, "--output-every", 500)
    for path in sorted(folder.glob("snapshots/*.nc"))[1:]:
        data = datasets(path)
        extrema, height, share, distance = CM1[data["time"][0]]
        assert (data["w"].min(), data["w"].max()) == pytest.approx(extrema, rel=share)
        assert top(data) == pytest.approx(height, abs=distance)
    assert abs(summary["water_drift"]) < 1e-12 and min(summary["vapour_min"], summary["cloud_min"]) > 0


def test_negative_moisture_and_wrong_units_are_refused():
    model = bubble_model(moist=True)
    model.add_forcing("cloud", -1e-3)
    with pytest.raises(pr.RunError, match="vapour is negative"):
        model.step(1.0)
    model = bubble_model(moist=True)
    model.tracers["cloud"].assign(14)
    with pytest.raises(pr.InputError, match="not g/kg"):
        model.step(1.0)
    model.tracers["vapour"].assign(lambda x, z: 1e-3 * (x < 19e3) - 1e-9, at_nodes=True)
    for request, message in [
        (lambda: model.step(1.0), "initial vapour falls to -1e-09"),
        (lambda: pr.Saturated(total_water=20), "kg/kg"),
        (lambda: pr.Saturated(total_water=-0.01), "not negative"),
        (lambda: pr.Saturated(47), "kelvin"),
        (lambda: bubble_model(background=pr.Saturated(), moist=False), "Leave out moist=False"),
        (lambda: pr.CompressibleEuler(pr.slice_mesh(1e3, 60e3, 6, 30), pr.Saturated()), "pressure reaches zero"),
    ]:
        with pytest.raises(pr.InputError, match=message):
            request()
