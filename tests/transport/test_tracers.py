"""Tracers are conservative, consistent and bounded together, on every mesh; and second order."""

import numpy as np
import pytest
from helpers import (
    ALONE,
    MESHES,
    WORLD,
    assert_same_run,
    bubble_model,
    datasets,
    driver,
    gather,
    random_field,
    random_wind,
)
from hypothesis import given, strategies
from numpy import pi, sin

import parrecov as pr


def add_probes(carrier, step, spaces=("rho", "theta")):
    for space in spaces:
        carrier.add_tracer(f"step_{space}", step, space)
        carrier.add_tracer(f"line_{space}", lambda *position: 3 - 2 * step(*position), space)
        carrier.add_tracer(f"constant_{space}", 0.7, space)


def assert_invariants(carrier, dt, steps):
    """At every step. The masses are summed here, from the gathered fields."""
    density = getattr(carrier, "rho", None) or carrier.field
    start, before = carrier.diagnostics(), {name: gather(field) for name, field in carrier.tracers.items()}

    def masses():
        product = density.copy()
        for name, field in carrier.tracers.items():
            q = field.columns
            product.columns[:] = density.columns * (q if field.space.name == "rho" else (q[:, 1:] + q[:, :-1]) / 2)
            yield name, product.integral()

    initial = dict(masses())
    for _ in range(steps):
        carrier.step(dt)
        now = carrier.diagnostics()
        for name in carrier.tracers:
            assert (
                start[f"{name}_min"] - 1e-14 <= now[f"{name}_min"]
                and now[f"{name}_max"] <= start[f"{name}_max"] + 1e-14
            )
            assert now[f"{name}_min"] >= 0
    for name, mass in masses():
        assert mass == pytest.approx(initial[name], rel=1e-13) == now[f"{name}_mass"]
        if name.startswith("step"):
            step, line = gather(carrier.tracers[name]), gather(carrier.tracers[name.replace("step", "line")])
            assert np.abs(step - before[name]).max() > 0.02
            print(f"{name}: mass {mass / initial[name] - 1:.1e}, relation {np.abs(3 - 2 * step - line).max():.1e}")
            assert np.abs(3 - 2 * step - line).max() < 1e-11


def model_in(kind, n):
    """A bubble on n layers, with a wind if there is terrain."""
    terrain = (lambda x, y=0: 900 * sin(pi * x / 20e3) ** 8) if "terrain" in kind else None
    if "box" in kind:
        mesh = pr.box_mesh(20e3, 10e3, 10e3, n, n // 2, n // 2, walls="y", terrain=terrain)
    else:
        mesh = pr.slice_mesh(20e3, 10e3, 2 * n, n, terrain=terrain)
    model = pr.CompressibleEuler(mesh, pr.Isentropic())
    model.perturb_theta(
        lambda x, *rest: driver("bubble").warm_bubble(x - 10e3, rest[0] - 5e3 if rest[1:] else 0, rest[-1])
    )
    if terrain:
        model.velocity.assign([5.0] + [0] * mesh.dimension)
    add_probes(model, lambda x, *rest: 1.0 * (rest[-1] < 2.6e3) * (x < 11e3))
    return model


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["slice", "terrain box"])
def test_in_the_bubbles_flow(kind):
    assert_invariants(model_in(kind, 12), 10.0, 12)


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(("kind", "n", "dt"), [("slice", 100, 1), ("terrain", 50, 2), ("box", 40, 5)])
def test_in_the_bubbles_flow_for_1000_seconds(kind, n, dt):
    assert_invariants(model_in(kind, n), dt, 1000 // dt)


@pytest.mark.mpi
@pytest.mark.parametrize(("n", "steps"), [(6, 20), pytest.param(30, 600, marks=pytest.mark.slow)])
def test_in_the_divergent_flow_on_the_sphere(n, steps):
    case = driver("sphere_deformation")
    mesh = pr.sphere_mesh(case.RADIUS, n)
    air = pr.Transport(pr.Field(mesh, "rho", 1), pr.Wind(mesh, case.divergent_wind), form="conservative")
    add_probes(air, case.cylinders, ["rho"])
    assert_invariants(air, case.PERIOD / 20 / n, steps)
    assert n > 6 or air.field.max() > 1.2


ROUGH = {
    "slice": lambda comm: pr.slice_mesh(1.0, 1.0, 7, 9, walls=True, levels=np.sqrt, comm=comm),
    "box": lambda comm: pr.box_mesh(1.0, 1.0, 1.0, 6, 5, 1, comm=comm),
    "Gmsh": lambda comm: pr.gmsh_mesh(MESHES / "disc-4.1-binary.msh", 1.0, 3, comm=comm),
    "shell": lambda comm: pr.shell_mesh(1.0, 0.5, 4, 3, comm=comm),
}


def rough_air(kind, seed, comm, **options):
    mesh = ROUGH[kind](comm)
    wind = pr.Wind(mesh, rough_wind(mesh, seed))
    density = random_field(mesh, "rho", seed)
    density.data[:] = 2 + density.data / 2
    air = pr.Transport(density, wind, form="conservative", **options)
    add_probes(air, lambda *x: 1.0 * (sin(40 * x[0] + 30 * x[1] + 50 * x[-1] + seed) > 0))
    return air, 0.4 / wind.at(0)[1]


def rough_wind(mesh, seed):
    return (
        (lambda a, b, z: (sin(3 * a + seed), sin(2 * b), sin(2 * pi * z)))
        if mesh.on_sphere
        else random_wind(mesh, seed)
    )


@pytest.mark.parametrize("kind", ROUGH)
@given(seed=strategies.integers(0, 10**6), limiter=strategies.booleans())
def test_in_rough_and_divergent_winds(kind, seed, limiter):
    air, dt = rough_air(kind, seed, None, limiter=limiter, courant_limit=0.5)
    assert_invariants(air, dt, 2)


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ROUGH)
def test_tracers_are_bitwise_the_same_on_any_number_of_ranks(kind):
    results = []
    for comm in WORLD, ALONE:
        air, dt = rough_air(kind, 1, comm)
        for _ in range(3):
            air.step(dt)
        results.append(np.concatenate([gather(field) for field in air.tracers.values()]))
    assert (results[0] == results[1]).all()


def test_a_step_that_would_empty_a_cell_is_taken_in_parts():
    mesh = pr.slice_mesh(20.0, 2.0, 20, 2)
    air = pr.Transport(pr.Field(mesh, "rho", 1), pr.Wind(mesh, (1, 0)), form="conservative", courant_limit=np.inf)
    add_probes(air, lambda x, z: 1.0 * (x < 5))
    assert_invariants(air, 1.7, 2)


@pytest.mark.parametrize("n", [32, pytest.param(100, marks=pytest.mark.slow)])
def test_second_order_in_the_rotation_test(n):
    case, errors = driver("convergence"), []
    for size in n, 2 * n:
        wind, profile = case.set_up("rotation", size, 0.0)
        air = pr.Transport(pr.Field(wind.mesh, "rho", 1), wind, form="conservative")
        tracers = [air.add_tracer(f"q_{space}", profile, space) for space in ("rho", "theta")]
        start = [field.copy() for field in tracers]
        for _ in range(10 * size):
            air.step(0.1 / size)
        errors.append([(field - first).norm() for field, first in zip(tracers, start, strict=True)])
    assert (np.log2(np.divide(*errors)) > 1.8).all()
    assert max(errors[1]) < 4.6 / n**2


def test_tracers_are_in_output_and_checkpoints_and_change_nothing_else(folder):
    def run(name, stop_time, tracers=True, **options):
        model = bubble_model()
        for space in ["rho", "theta"] * tracers:
            model.add_tracer(f"dye_{space}", lambda x, z: z < 2e3, space)
        options |= {"dt": 10, "output_every": 10, "plot": False}
        return pr.Simulation(model, stop_time=stop_time, output=folder / name, **options).run()

    summary = run("whole", 20)
    run("parts", 10), run("parts", 20, resume=True), run("none", 20, tracers=False)
    assert_same_run(folder / "parts", folder / "whole")
    with_dye, without = (datasets(max(folder.glob(f"{name}/snapshots/*.nc"))) for name in ("whole", "none"))
    assert with_dye["dye_theta"].shape == with_dye["theta"].shape and (with_dye["theta"] == without["theta"]).all()
    assert abs(summary["dye_rho_mass_drift"]) < 1e-14 and summary["dye_rho_max"] == 1
    with pytest.raises(pr.InputError, match="tracers is absent now"):
        run("parts", 30, tracers=False, resume=True)


def test_bad_tracers_are_refused():
    model = bubble_model()
    model.add_tracer("dye", 1)
    for name in "rho", "theta_prime", "velocity", "w", "x", "time", "dye", "dye_min", "mass", "cloud":
        with pytest.raises(pr.InputError, match="existing variable"):
            model.add_tracer(name, 0)
    wind, suite = pr.Wind(model.mesh, (1, 0)), pr.TransportSuite()
    air = pr.Transport(model.rho, wind, form="conservative")
    air.add_tracer("air", 1)
    for request, message in [
        (lambda: model.add_tracer("a/b", 0), "cannot be a name"),
        (lambda: model.add_tracer("q", 0, "dg1"), "space must be one of"),
        (lambda: model.add_tracer("q", np.nan), "gave nan"),
        (lambda: pr.Transport(model.rho, wind).add_tracer("q", 0), "needs a density"),
        (lambda: pr.Transport(pr.Field(model.mesh, "rho"), wind, form="conservative").add_tracer("q", 0), "positive"),
        (lambda: suite.add("air", air), "existing variable"),
    ]:
        with pytest.raises(pr.InputError, match=message):
            request()
