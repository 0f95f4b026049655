"""The shallow-water model, against exact solutions."""

import numpy as np
import pytest
from helpers import ALONE, MESHES, WORLD, assert_same_run, driver, gather, run_driver
from numpy import cos, pi, sin

import parrecov as pr


@pytest.mark.parametrize(("cells", "bound"), [(6, 2e-3), pytest.param(24, 3e-4, marks=pytest.mark.slow)])
def test_a_steady_flow_over_the_cubes_corners_converges(folder, cells, bound):
    """Williamson's second case."""
    flags = 2, "--tilt", pi / 4, "--no-plot"
    coarse, fine = (run_driver("williamson", folder / str(n), *flags, "--cells", n) for n in (cells, 2 * cells))
    assert np.log2(coarse["l2"] / fine["l2"]) > 1.8 and fine["l2"] < bound
    assert abs(fine["mass_drift"]) < 1e-12


@pytest.mark.parametrize("kind", ["slice", "box"])
def test_an_inertia_gravity_wave_converges(kind):
    """Of small height, in a wind; the force on that wind is held by a steady slope that the model does not carry."""
    f, depth, g, length, wind = 1e-4, 100.0, 10.0, 2e6, 5.0
    k = 2 * pi / length
    frequency = np.sqrt(f**2 + g * depth * k**2)

    def error(n):
        mesh = (
            pr.slice_mesh(length, 1.0, n, 1) if kind == "slice" else pr.box_mesh(length, 3 * length / n, 7.0, n, 3, 1)
        )
        model = pr.ShallowWater(
            mesh,
            lambda *x: depth + 1e-4 * cos(k * x[0]),
            gravity=g,
            coriolis=f,
            geostrophic_wind=(wind, 0),
            solver_rtol=1e-8,
        )
        for _ in range(n):
            model.step(4e4 / n)
        share = (f**2 + (frequency**2 - f**2) * cos(frequency * 4e4)) / frequency**2
        exact = pr.Field(mesh, "rho", lambda *x: depth + 1e-4 * share * cos(k * (x[0] - wind * 4e4)))
        return np.abs(gather(model.depth - exact)).max() / 1e-4

    coarse, fine = error(16), error(32)
    assert np.log2(coarse / fine) > 1.8 and fine < 0.02


@pytest.mark.mpi
@pytest.mark.parametrize("kind", ["sphere", "Gmsh"])
def test_a_lake_over_rough_ground_stays_at_rest(kind):
    mesh = pr.sphere_mesh(1.0, 4) if kind == "sphere" else pr.gmsh_mesh(MESHES / "disc-4.1-text.msh", 1.0, 1)
    model = pr.ShallowWater(mesh, 2.0, ground=pr.Noise(3))
    for _ in range(3):
        model.step(0.05)
    assert np.abs(gather(model.velocity)).max() < 1e-13


@pytest.mark.mpi
def test_flow_over_a_mountain_keeps_its_tracers_restarts_bitwise_and_does_not_depend_on_the_ranks(folder):
    def run(path, days, comm=WORLD):
        mesh, ground = pr.sphere_mesh(6.4e6, 6, comm=comm), driver("williamson").mountain
        model = pr.ShallowWater(
            mesh, lambda a, b: 6e3 - 970 * sin(b) ** 2, ground=ground, rotation=7.3e-5, solver_rtol=1e-12
        )
        model.velocity.assign(lambda a, b: (20 * cos(b), 0))
        model.add_tracer("dye", lambda a, b: 1.0 * (a > 0))
        options = {"output_every": 43200, "resume": True, "plot": False}
        return model, pr.Simulation(model, dt=7200, stop_time=days * 86400, output=folder / path, **options).run()

    run("parts", 0.5), run("parts", 1)
    (model, result), (alone, _) = run("whole", 1), run(f"alone-{WORLD.rank}", 1, ALONE)
    assert_same_run(folder / "parts", folder / "whole")
    assert np.abs(gather(model.depth) - gather(alone.depth)).max() < 1e-7
    assert (
        max(abs(result["mass_drift"]), abs(result["dye_mass_drift"]), -result["dye_min"], result["dye_max"] - 1) < 1e-13
    )
    assert {"surface_height", "u", "v", "vorticity"} <= set(model.to_xarray())


@pytest.mark.mpi
def test_bad_shallow_water_is_refused_and_a_failure_names_its_place():
    sphere = pr.sphere_mesh(6.4e6, 4)
    for mesh, options, message in [
        (pr.shell_mesh(6.4e6, 1e3, 2, 1), {}, "one layer"),
        (pr.slice_mesh(1.0, 1.0, 4, 1, terrain=lambda x: 0.1 + 0 * x), {}, "terrain as ground="),
        (
            sphere,
            {"ground": lambda a, b: 2 * sin(b)},
            "depth is not positive, at longitude .*°, latitude .*no dry land",
        ),
        (sphere, {"gravity": 0}, "gravity must be"),
    ]:
        with pytest.raises(pr.InputError, match=message):
            pr.ShallowWater(mesh, 1.0, **options)


@pytest.mark.mpi
def test_a_failed_step_leaves_the_last_courant_number_for_the_message():
    model = pr.ShallowWater(pr.slice_mesh(1e3, 1.0, 50, 1, walls=True), lambda x, z: np.where(x < 500, 10, 0.01))
    with pytest.raises(pr.RunError, match="depth is not positive, at x = 5"):
        for _ in range(30):
            model.step(1.0)
    assert model.courant > 0.1


@pytest.mark.mpi
@pytest.mark.parametrize(("behind_the_dam", "is_bore"), [(10.0, True), (2.1, False)])
def test_a_bore_gets_a_warning_and_a_ripple_over_a_ledge_none(behind_the_dam, is_bore):
    mesh = pr.slice_mesh(1e3, 1.0, 20, 1, walls=True)
    model = pr.ShallowWater(
        mesh, lambda x, z: np.where(x < 500, behind_the_dam, 2), ground=lambda x, z: 1.0 * (x > 900)
    )
    for _ in range(5):
        model.step(1.0)
    assert any("a bore moves at the wrong speed" in text for text in model.warnings) == is_bore
