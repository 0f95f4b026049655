"""The Euler step in a wind, and at long steps: its stability, its limits, and what it says beyond them."""

import numpy as np
import pytest
from helpers import ALONE, MESHES, WORLD, assert_same_run, bubble_model, datasets, driver, gather
from hypothesis import given, strategies

import parrecov as pr

SLOW = pytest.mark.slow
stable_range = driver("stable_range", "benchmarks")


def run(model, folder, **options):
    return pr.Simulation(model, output=folder, plot=False, overwrite="resume" not in options, **options).run()


@pytest.mark.parametrize(
    ("flow", "courant", "dt"),
    [
        ("20 m/s", 0.72, 36),
        ("20 m/s", 0.6, 1000),
        ("3 m/s", 2, 100),
        ("80 m/s", 4, 50),
        ("an inversion", 1.49, 400),
        ("neutral air", 2, 100),
        ("twice", 0.6, 450),
        ("a shear", 0.74, 30),
        ("a diffusivity", 0.7, 350),
        ("a diffusivity", 3.8, 190),
    ],
)
def test_no_wave_grows_in_a_steady_wind_with_a_centred_step(flow, courant, dt):
    (make,) = (make for name, make in stable_range.FLOWS.items() if name.startswith(flow))
    model = make(courant, dt)
    assert stable_range.growth(model, dt) < 0
    assert not model.warnings


def test_the_papers_iteration_lets_waves_grow_and_says_so(capsys):
    assert stable_range.growth(stable_range.steady_flow(0.4, 20, paper_iteration=True), 20) > 0.05
    assert capsys.readouterr().out.count("Leave out --paper-iteration") == 1


def faint_wave(kind, folder, scale=1, **options):
    """Skamarock and Klemp's wave of 0.01 K, in a wind of 20 m/s, on cells that are `scale` km wide."""
    width, background, stretched = scale * 60e3, pr.Stratified(300.0, 0.01), lambda z: z * (0.2 + z / 12.5e3)
    if kind == "moist":
        rows = (f"{z} {background(z)} {10 * np.exp(-z / 2000)} 0 0" for z in range(0, 10001, 250))
        (folder / "sounding").write_text("\n".join(["1000 300 10", *rows]))
        background = pr.Sounding(folder / "sounding")
    if kind == "box":
        mesh, wind = pr.box_mesh(width, width / 6, 10e3, 60, 10, 10), (20 / 2**0.5, 20 / 2**0.5, 0)
    else:
        mesh, wind = pr.slice_mesh(width, 10e3, 60, 20, levels=stretched if kind == "stretched" else None), (20, 0)
    model = pr.CompressibleEuler(mesh, background, **options)
    model.velocity.assign(wind)

    def wave(x, *y_and_z):
        across = 0.95 + 0.05 * np.cos(12 * np.pi * y_and_z[0] / width) if kind == "box" else 1
        return 0.01 * np.sin(np.pi * y_and_z[-1] / 10e3) / (1 + ((x / scale - 30e3) / 5e3) ** 2) * across

    model.perturb_theta(wave)
    return model


def speeds(model, dt, steps):
    """The largest |w| after each step."""
    measures = (model.step(dt) or model.diagnostics() for _ in range(steps))
    return np.array([max(measured["w_max"], -measured["w_min"]) for measured in measures])


@pytest.mark.parametrize("kind", ["slice", "stretched", "moist", "box"])
@pytest.mark.parametrize(
    ("dt", "hours"), [(36, 2), (100, 2), *(pytest.param(dt, 6, marks=SLOW) for dt in (10, 20, 36, 100))]
)
def test_a_faint_wave_stays_faint_in_a_wind(tmp_path, kind, dt, hours):
    """In linear Boussinesq theory |w| is mostly near 0.005 m/s. It has peaks of up to 0.0111 as the waves meet."""
    model, steps_in_hour = faint_wave(kind, tmp_path), 3600 // dt
    w = speeds(model, dt, hours * steps_in_hour)
    on_the_hour = w[steps_in_hour - 1 :: steps_in_hour]
    print(f"|w| is at most {w.max():.4f}, on the hour {on_the_hour.max():.4f}, and in the median {np.median(w):.4f}")
    assert on_the_hour.max() < 0.01
    assert w.max() < 1.2 * 0.0111  # In thinner air aloft, w is larger.
    assert not model.warnings


@pytest.mark.parametrize("dt", [3000, 7500])
@pytest.mark.parametrize("steps", [100, pytest.param(450, marks=SLOW)])
def test_a_wave_does_not_grow_on_cells_of_100_km(dt, steps):
    w = speeds(faint_wave("slice", None, 100, off_centring=0.55), dt, steps)
    assert w[-30:].max() < w[:30].max()


def top(model, name):
    """The greatest height at which that variable is 0.5 K."""
    _, z, warmth = model.variable(name).preview()
    k = np.flatnonzero(warmth.max(axis=0) >= 0.5)[-1]
    return np.interp(0.5, warmth.max(axis=0)[[k + 1, k]], z[0, [k + 1, k]])


@pytest.mark.parametrize(("background", "name"), [(pr.Isentropic(), "theta_prime"), (pr.Saturated(), "theta_e_prime")])
@pytest.mark.parametrize("stop_time", [300, pytest.param(1000, marks=SLOW)])
def test_a_bubble_rises_in_a_wind_as_in_calm_air(folder, background, name, stop_time):
    results = []
    for wind, cfl in (0, 0.7), (20, 0.7), (20, 2):
        model = bubble_model(100, 50, background=background)
        model.velocity.assign((wind, 0))
        summary = run(model, folder, dt=20, cfl=cfl, stop_time=stop_time)
        results.append((top(model, name), summary["w_max"], summary[f"{name}_min"]))
    (calm_top, calm_w, _), *windy = results
    for height, w, undershoot in windy:
        assert height == pytest.approx(calm_top, abs=200)
        assert w == pytest.approx(calm_w, rel=0.1)
        assert undershoot > -0.2  # a tenth of the bubble's warmth; the calm run reaches -0.17


@pytest.mark.parametrize("hours", [4, pytest.param(48, marks=SLOW)])
def test_a_sheared_flow_over_a_ridge_makes_no_noise(folder, hours):
    """The ridge is low: in a periodic domain, a high one's drag would stop the wind aloft, and its waves break."""
    mesh = pr.slice_mesh(60e3, 20e3, 60, 25, terrain=lambda x: 100 * np.exp(-(((x - 30e3) / 6e3) ** 2)))
    model = pr.CompressibleEuler(mesh, pr.Stratified(), sponge=pr.Sponge(13e3, 0.05), off_centring=0.5)
    model.velocity.assign(lambda x, z: (10 + 1e-3 * z, 0))
    run(model, folder, dt=200, cfl=0.7, stop_time=3600 * hours, output_every=900 * hours)
    ws = [datasets(path)["w"] for path in sorted(folder.glob("snapshots/*.nc"))[1:]]
    noise = [np.abs(np.fft.irfft(np.fft.rfft(w) * (np.arange(31) >= 15))).max() for w in ws]  # 2 to 4 cells long
    assert noise[-1] < 2 * noise[0] and noise[-1] < 1e-3 * np.abs(ws[-1]).max()


@pytest.mark.parametrize(("rtol", "rounding"), [(1e-5, 1e-10), (1e-4, 30 * 2.0**-23)], ids=["double", "single"])
def test_air_of_one_theta_keeps_it_whatever_the_background(rtol, rounding):
    """θ departs from the background by up to 30 K, and that is what transport rounds."""
    mesh = pr.slice_mesh(12e3, 6e3, 24, 12)
    model = pr.CompressibleEuler(mesh, stable_range.inversion, solver_rtol=rtol)
    neutral = pr.CompressibleEuler(mesh, pr.Isentropic())
    model.rho.data[:], model.theta.data[:] = neutral.rho.data, neutral.theta.data
    model.velocity.assign(lambda x, z: (10 + np.sin(x / 12e3 * 2 * np.pi) * np.cos(z / 6e3 * np.pi), 0))
    for dt in [5.0, 60.0] * 5:
        model.step(dt)
    assert model.velocity.max()[1] > 0.1
    assert (model.theta - neutral.theta).norm(np.inf) < rounding


def gusty_air(seed, comm=None, **options):
    """Moist air in a wind over a hill, with thin layers and a warm bubble somewhere."""
    random = np.random.default_rng(seed)
    wind, height, centre = random.uniform(-25, 25), random.uniform(0, 200), random.uniform(3e3, 5e3, 2)
    ground = {
        "terrain": lambda x, y: height * np.sin(np.pi * x / 8e3) ** 2,
        "levels": lambda z: z * (0.3 + z / 5e3 * 0.7),
    }
    mesh = pr.box_mesh(8e3, 8e3, 5e3, 8, 6, 8, walls="y", comm=comm, **ground)
    model = pr.CompressibleEuler(mesh, pr.Saturated(320.0, 0.008), **options)
    model.velocity.assign((wind, 0, 0))
    model.perturb_theta(
        lambda x, y, z: 3 * np.exp(-((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - 1e3) ** 2) / 2e6)
    )
    return model


@given(strategies.integers(0, 10**6), strategies.floats(20, 400))
def test_mass_water_and_a_constant_are_kept_at_any_step(seed, dt):
    model = gusty_air(seed, solver_rtol=0.01)
    constants = [model.add_tracer(f"one_in_{space}", 1.0, space) for space in ("rho", "theta")]
    smoke = model.add_tracer("smoke", lambda x, y, z: z < 1e3)
    start = model.diagnostics()
    for _ in range(2):
        model.step(dt)
    end = model.diagnostics()
    assert model.time == 2 * dt
    for name in "mass", "water", "smoke_mass":
        assert end[name] == pytest.approx(start[name], rel=1e-14)
    assert all(field.min() == field.max() == 1 for field in constants) and 0 <= smoke.min() < smoke.max() <= 1


@pytest.mark.mpi
def test_ranks_agree_on_subcycled_and_split_steps():
    results = []
    for comm in WORLD, ALONE:
        model = gusty_air(4, comm, solver_rtol=1e-12)
        for dt in 35.0, 250.0:
            model.step(dt)
        results.append(gather(model.theta))
        assert model.courant > 0.75 and len(model.warnings) == 1
    np.testing.assert_allclose(*results, rtol=0, atol=1e-9)


def test_a_thin_layer_shortens_the_substeps_and_not_the_step():
    models = [bubble_model(20, 200) for _ in range(2)]
    for model, dt in zip(models, [5, 25], strict=True):
        for _ in range(250 // dt):
            model.step(dt)
    assert models[1].courant > 2 and not models[1].warnings
    np.testing.assert_allclose(*(gather(model.theta) for model in models), rtol=0, atol=0.02)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("wind", "background", "reason"),
    [
        (0, pr.Stratified(300.0, 0.003), "changes too much"),
        (40, pr.Isentropic(), "above 4"),
        (5, pr.Saturated(), "in cloud"),
    ],
)
def test_a_step_outside_the_range_is_taken_in_parts_and_the_run_says_so(folder, capfd, wind, background, reason):
    models = [bubble_model(48, 16, background=background) for _ in range(2)]
    for model, dt in zip(models, [10, 600], strict=True):
        model.velocity.assign((wind, 0))
        summary = run(model, folder, dt=dt, stop_time=600)
    assert not models[0].warnings
    (warning,) = summary["warnings"]
    assert reason in warning and "--dt below" in warning
    assert WORLD.rank or capfd.readouterr().out.count(warning) == 2  # when it happens, and at the end
    assert models[1].velocity.max()[1] == pytest.approx(models[0].velocity.max()[1], rel=0.15)


@pytest.mark.mpi
@pytest.mark.parametrize(("water", "wind", "warns"), [(0.02, 20, True), (0.02, 5, False), (1e-5, 20, False)])
def test_a_long_run_of_neutral_cloud_in_a_wind_is_warned_of_noise(water, wind, warns):
    model = pr.CompressibleEuler(pr.slice_mesh(8e3, 4e3, 8, 4), pr.Saturated(320.0, water))
    model.velocity.assign((wind, 0))
    for _ in range(120):
        assert not model.warnings
        model.step(30.0)
    assert ["neutral cloud" in text for text in model.warnings] == ([True] if warns else [])


def test_a_very_long_step_needs_off_centring():
    centred, off_centred = (
        stable_range.departing_flow(0.1, 3000, pr.Stratified(300.0, 0.02), off_centring=alpha) for alpha in (0.5, 0.52)
    )
    assert stable_range.growth(off_centred, 3000) < 0 and not off_centred.warnings
    centred.step(3000)
    assert "needs --off-centring 0.52" in centred.warnings[0]


@pytest.mark.mpi
def test_a_flow_that_needs_too_many_parts_ends_the_run():
    model = bubble_model()
    model.velocity.assign((1e7, 0))
    with pytest.raises(pr.RunError, match="the flow needs steps of"):
        model.step(10.0)


@pytest.mark.mpi
def test_cfl_sees_a_flow_that_is_about_to_start_and_restarts_bitwise(folder):
    def follow(name, stop_time):
        return run(
            bubble_model(24, 12), folder / name, dt=1e4, cfl=1.2, stop_time=stop_time, output_every=400, resume=True
        )

    summary = follow("whole", 800)
    assert 1 < summary["largest_courant"] < 1.1 * 1.2 and "warnings" not in summary
    follow("parts", 400)
    follow("parts", 800)
    assert_same_run(folder / "parts", folder / "whole")
    with pytest.raises(pr.InputError, match=r"--cfl is 4\.5"):
        run(bubble_model(), folder / "more", dt=10, cfl=4.5, stop_time=10)


def heated_spot(x, z):
    return 0.01 * np.exp(-((x - 10e3) ** 2 + (z - 2e3) ** 2) / 2e6)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "tendency"), [("theta", heated_spot), ("velocity", lambda x, z: (0, 10 * heated_spot(x, z)))]
)
def test_cfl_sees_a_flow_that_a_forcing_starts(folder, name, tendency):
    speeds = []
    for steps in {"dt": 10}, {"dt": 600, "cfl": 0.7}:
        model = bubble_model(32, 16)
        model.add_forcing(name, tendency)
        dye = model.add_tracer("dye", 0.0)
        model.add_forcing("dye", 1.0)
        speeds.append(run(model, folder, stop_time=600, **steps)["w_max"])
        assert dye.min() == pytest.approx(600, rel=1e-12)  # A step that is taken again counts once.
    assert speeds[1] == pytest.approx(speeds[0], rel=0.1)


def test_one_outer_iteration_sees_a_flow_that_starts_within_the_step():
    model = bubble_model(outer=1)
    model.step(1000.0)
    assert model.warnings and model.courant > 0.1


def test_unstable_air_limits_the_step():
    speeds = []
    for dt in 20, 600:
        model = pr.CompressibleEuler(pr.slice_mesh(30e3, 10e3, 30, 10), lambda z: 300 - 1e-3 * z)
        model.perturb_theta(lambda x, z: 1e-6 * np.sin(np.pi * z / 10e3) * np.cos(np.pi * x / 5e3))
        for _ in range(1200 // dt):
            model.step(dt)
        speeds.append(model.velocity.max()[1])
    assert "unstable" in model.warnings[0]
    assert speeds[1] == pytest.approx(speeds[0], rel=0.15)


def test_a_resumed_run_keeps_its_warnings(folder):
    first = run(bubble_model(), folder, dt=1000, stop_time=1000, resume=True)
    assert run(bubble_model(), folder, dt=1, stop_time=1001, resume=True)["warnings"] == first["warnings"]


def test_cfl_resolves_gravity_waves_in_calm_air(folder):
    models = [bubble_model(background=pr.Stratified(300.0, 0.01)) for _ in range(2)]
    run(models[0], folder, dt=10, stop_time=600)
    assert run(models[1], folder, dt=1e4, cfl=0.7, stop_time=600)["steps"] in (6, 7)  # NΔt = 1
    short, long = (gather(model.theta - model.theta_background) for model in models)
    assert np.linalg.norm(long - short) < 0.3 * np.linalg.norm(short)


WALLED = {
    "slice": lambda: pr.slice_mesh(1.0, 1.0, 6, 4, walls=True),
    "hilly box": lambda: pr.box_mesh(1.0, 1.0, 1.0, 6, 4, 4, walls=True, terrain=lambda x, y: 0.1 * x),
    "Gmsh": lambda: pr.gmsh_mesh(MESHES / "disc-4.1-text.msh", 1.0, 4, terrain=lambda x, y: 0.1 * x),
}


@pytest.mark.parametrize("kind", ["slice", pytest.param("hilly box", marks=pytest.mark.mpi), "Gmsh"])
def test_nothing_flows_through_walls_in_the_state_or_the_files(folder, kind):
    model = pr.CompressibleEuler(WALLED[kind](), pr.Isentropic(), viscosity=0.1)
    push = [1.0] * (model.mesh.dimension + 1)
    model.velocity.assign(push, at_nodes=True)
    pr.Wind(model.mesh, model.velocity)  # which refuses flow through a wall
    model.add_forcing("velocity", [100.0] * len(push))
    run(model, folder, dt=0.001, stop_time=0.002)
    pr.Wind(model.mesh, model.velocity)
    for path in folder.glob("snapshots/*.nc"):
        u, w = (datasets(path)[name][0] for name in "uw")
        assert np.abs(w[1:-1]).max() > 0.01 and not w[-1].any()
        if kind != "Gmsh":  # whose u is a cell mean
            assert not u[..., [0, -1]].any()
            slope = 0.1 if "hilly" in kind else 0
            np.testing.assert_allclose(w[0], slope * (u[0, ..., 1:] + u[0, ..., :-1]) / 2, rtol=1e-4, atol=1e-13)
