"""Warm rain: its rates, its fall, and the budget of a shower."""

import numpy as np
import pytest
from helpers import ALONE, WORLD, assert_same_run, datasets, gather
from hypothesis import given, strategies

import parrecov as pr

pytestmark = pytest.mark.mpi
EPSILON = 287 / 461


def column(background, nz=4, height=1e3, **options):
    rain = pr.WarmRain()
    return rain, pr.CompressibleEuler(pr.slice_mesh(1e3, height, 3, nz, **options), background, physics=[rain])


def in_the_middle(model, *names):
    return [float(model.variable(name).at(x=500, z=500)) for name in names]


@pytest.mark.parametrize(("cloud", "rain"), [(3e-3, 0), (5e-4, 2e-3), (2e-3, 4e-3), (5e-4, 0)])
def test_cloud_turns_to_rain_and_is_collected_at_kesslers_rates(cloud, rain):
    process, model = column(pr.Saturated())
    model.tracers["cloud"].assign(cloud)
    model.tracers["rain"].assign(rain)
    process.apply(model, 1e-3)
    rate = 1e-3 * max(cloud - 1e-3, 0) + 2.2 * cloud * rain**0.875
    np.testing.assert_allclose((cloud - gather(model.tracers["cloud"])) / 1e-3, rate, rtol=1e-4)


@pytest.mark.parametrize("rain", [1e-5, 5e-3])
def test_rain_evaporates_and_falls_at_its_rates_and_cools_the_air(rain):
    process, model = column(pr.WeismanKlemp(0.008), nz=100)
    model.tracers["rain"].assign(rain)
    names = "rho", "pressure", "temperature", "vapour"
    rho, pressure, temperature, vapour = in_the_middle(model, *names)
    process.apply(model, 1e-3)
    *_, cooled, moistened = in_the_middle(model, *names)
    partial = 610.9 * np.exp(17.27 * (temperature - 273.15) / (temperature - 35.86))
    saturated = EPSILON * partial / (pressure - partial)
    rate = (1.6 + 30.3922 * (rho * rain) ** 0.2046) * (1 - vapour / saturated) * (rho * rain) ** 0.525
    assert (moistened - vapour) / 1e-3 == pytest.approx(
        rate / (rho * (2.03e4 + 9.584e6 / (saturated * pressure))), rel=1e-5
    )
    release, capacity = 2.5e6 - 2301 * (temperature - 273.15) - 461 * temperature, 717.5 + 1424 * vapour + 4186 * rain
    assert temperature - cooled == pytest.approx((moistened - vapour) * release / capacity, rel=1e-3)
    rho = model.rho.max()
    speed = 14.34 * (rho * rain) ** 0.1346 * (1.15 / rho) ** 0.5
    assert process.fields["rainfall"].max() / 1e-3 == pytest.approx(rho * rain * speed, rel=1e-4)


def test_evaporation_stops_at_saturation():
    process, model = column(pr.WeismanKlemp(0.02), nz=20, height=2e3)
    model.tracers["rain"].assign(0.02)
    process.apply(model, 1e4)
    np.testing.assert_allclose(gather(model.variable("relative_humidity"))[5:15], 1, atol=1e-4)


def test_a_layer_of_rain_converges_as_it_falls():
    def fallen(nz):
        process, model = column(pr.Saturated(), nz, 4e3, levels=lambda z: z * (z + 8e3) / 12e3)
        model.tracers["cloud"].assign(0.0)
        model.tracers["rain"].assign(lambda x, z: 1e-3 * (1 + np.exp(-(((z - 2.5e3) / 600) ** 2))), at_nodes=True)
        for _ in range(nz):
            process.apply(model, 100 / nz)
        return model.tracers["rain"].at(x=500, z=np.linspace(0, 2.8e3, 29))

    *results, fine = map(fallen, (40, 80, 400))
    coarse, finer = (np.std(result - fine) / 1e-3 for result in results)
    assert coarse / finer > 3 and finer < 0.01


@given(strategies.integers(0, 2**31), strategies.sampled_from([0.1, 30.0, 3000.0]))
def test_any_step_keeps_the_water_and_its_sign_over_terrain(seed, dt):
    terrain = {"terrain": lambda x: 0.4 * x, "walls": True, "levels": lambda z: z**2 / 1e3}
    process, model = column(pr.WeismanKlemp(), nz=12, **terrain)
    for index, name in enumerate(["cloud", "rain"]):
        model.tracers[name].assign(lambda *x, i=index: np.maximum(pr.Noise(seed + i, 0.01)(*x), 0), at_nodes=True)
    before = model.diagnostics()["water"]
    process.apply(model, dt)
    after = model.diagnostics()
    assert after["water"] + after["rain_fallen"] == pytest.approx(before, rel=1e-14)
    assert after["rain_fallen"] > 0 and min(after[f"{name}_min"] for name in ("vapour", "cloud", "rain")) >= 0


def test_rain_weighs_as_cloud_does():
    speeds = []
    for name in "cloud", "rain":
        _, model = column(pr.Saturated(), nz=8)
        model.tracers[name].values += 5e-4 * (model.theta.coordinates["x"] < 300)
        model.step(0.5)
        speeds.append(gather(model.velocity))
    np.testing.assert_allclose(*speeds, atol=1e-6 * np.abs(speeds[0]).max())
    assert model.variable("w").min() < -1e-4


def test_a_shower_over_a_hill_keeps_its_water_and_resumes_to_the_bit(folder):
    def run(path, stop_time, comm=WORLD):
        mesh = pr.slice_mesh(16e3, 8e3, 12, 10, terrain=lambda x: 400 * np.sin(np.pi * x / 16e3) ** 2, comm=comm)
        physics = [pr.Ground(0.1, 1e-4, 0.1), pr.Smagorinsky(), pr.WarmRain()]
        sponge = pr.Sponge(6e3, 0.01, relax=True, sides=2e3)
        model = pr.CompressibleEuler(mesh, pr.Saturated(), physics=physics, sponge=sponge)
        model.velocity.assign(lambda x, z: (5 + z / 1e3, 0))
        options = {"cfl": 0.7, "output_every": 100, "resume": True, "plot": stop_time == 100}
        simulation = pr.Simulation(model, dt=20, stop_time=stop_time, output=path, **options)
        simulation.add_stream("gauge", ["rainfall", "rain"], x=8e3, every=100)
        return simulation.run(), gather(model.variable("rainfall"))

    run(folder / "parts", 100)
    run(folder / "parts", 200)
    (result, rainfall), (_, alone) = run(folder / "whole", 200), run(folder / f"alone-{WORLD.rank}", 200, ALONE)
    assert_same_run(folder / "parts", folder / "whole")
    assert abs(result["water_drift"]) < 1e-14 and result["rain_fallen"] > 1e-3 * result["water"]
    np.testing.assert_allclose(rainfall, alone, rtol=1e-5)
    np.testing.assert_array_equal(datasets(max(folder.glob("whole/snapshots/*.nc")))["rainfall"], [rainfall])


def test_a_storm_over_terrain_is_drawn_and_another_run_starts_from_it(folder):
    def make(heating):
        mesh = pr.box_mesh(8e3, 8e3, 6e3, 4, 4, 6, terrain=lambda x, y: 300 + 200 * np.sin(np.pi * x / 8e3) ** 2)
        physics = [pr.Ground(lambda x: heating + 0 * x), pr.WarmRain()]
        return pr.CompressibleEuler(mesh, pr.Saturated(), physics=physics)

    first = pr.Simulation(make(0.1), dt=20, stop_time=60, output=folder / "first").run()
    with pytest.raises(pr.InputError, match=r"heat_flux\.formula differs"):
        pr.Simulation(make(0.2), dt=20, stop_time=80, output=folder / "first", resume=True).run()
    (model := make(0.1)).start_from(folder / "first")
    second = pr.Simulation(model, dt=20, stop_time=80, output=folder / "second", plot=False).run()
    assert second["rain_fallen"] > first["rain_fallen"] > 1e-4 * first["water"] and abs(second["water_drift"]) < 1e-14
    assert (folder / "first/final.png").exists()
