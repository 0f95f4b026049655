"""The standard cases, through their drivers, against reference values and exact solutions."""

import numpy as np
import pytest
from helpers import MESHES, datasets, run_driver

import parrecov as pr

SLOW = pytest.mark.slow


# The least θ′ and the front, from an independent implementation of the paper
@pytest.mark.parametrize(
    ("dx", "coldest", "front"),
    [pytest.param(200, -9.378, 15545, marks=SLOW), pytest.param(100, -9.647, 15441, marks=SLOW)],
)
def test_density_current(folder, dx, coldest, front):
    summary = run_driver("density_current", folder, "--dx", dx)
    assert summary["theta_prime_min"] == pytest.approx(coldest, abs=0.01)
    assert summary["front_position"] == pytest.approx(front, rel=1e-3)
    assert abs(summary["mass_drift"]) < 1e-12


@pytest.mark.slow
def test_gravity_wave(folder):
    """The reference is that same implementation."""
    summary = run_driver("gravity_wave", folder, "--paper-iteration")
    extrema = [summary[f"{name}_{end}"] for name in ("theta_prime", "w") for end in ("min", "max")]
    assert extrema == pytest.approx([-1.514e-3, 2.795e-3, -2.04e-3, 2.76e-3], rel=3e-3)


@pytest.mark.parametrize(("flags", "share"), [pytest.param([], 0.01, marks=SLOW), (["--cfl", 0.7], 0.05)], ids=str)
def test_gravity_wave_with_the_default_step(folder, flags, share):
    """Its w holds sound, whose phase depends on the step."""
    summary = run_driver("gravity_wave", folder, "--no-plot", *flags)
    assert [summary["theta_prime_min"], summary["theta_prime_max"]] == pytest.approx([-1.514e-3, 2.795e-3], rel=share)
    assert max(summary["w_max"], -summary["w_min"]) < 3e-3


@SLOW
def test_advection_over_terrain_converges(folder):
    coarse, fine = (run_driver("terrain_advection", folder / str(dx), "--dx", dx, "--no-plot") for dx in (500, 250))
    assert fine["l2"] < coarse["l2"] / 2**1.8 and fine["l2"] < 0.025
    assert abs(fine["mass_drift"]) < 1e-12


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("sphere_deformation", "--cells 6 --divergent --shape cylinders --scheme tracer"),
        ("hadley", "--cells 6"),
        ("density_current", "--dx 1600 --tmax 400"),
        ("terrain_advection", "--dx 5000 --space theta"),
        ("mountain_wave", "--dx 2500 --tmax 400"),
    ],
)
def test_a_small_run_keeps_its_mass_and_draws_its_picture(folder, name, flags):
    summary = run_driver(name, folder, *flags.split())
    assert abs(summary["mass_drift"]) < 1e-12
    assert (folder / f"{name}.png").stat().st_size > 10_000


@SLOW
@pytest.mark.parametrize(("name", "bound"), [("sphere_deformation", 0.21), ("hadley", 0.28)])
def test_errors_on_the_sphere_fall_to_those_in_the_docs(folder, name, bound):
    coarse, usual = run_driver(name, folder / "coarse", "--cells", 30), run_driver(name, folder / "usual")
    assert usual["l2"] < min(bound, 0.8 * coarse["l2"])


@pytest.mark.parametrize("name", ["bubble", "moist_bubble"])
def test_a_cylindrical_bubble_is_the_slice_and_a_spherical_one_is_not(folder, name):
    flags, thetas = ["--dx", 1250, "--tmax", 30, "--solver-rtol", 1e-12, "--no-plot"], []
    for more in [], ["--ny", 4, "--uniform-y"], ["--ny", 4]:
        run_driver(name, folder, *flags, *more, "--overwrite")
        thetas.append(datasets(max(folder.glob("snapshots/*.nc")))["theta"])
    assert np.abs(thetas[1] - thetas[0][:, :, None]).max() < 1e-10
    assert np.abs(thetas[2] - thetas[0][:, :, None]).max() > 0.1


@pytest.mark.parametrize("name", ["bubble", "moist_bubble"])
def test_a_bubble_takes_a_wind_but_not_between_walls(folder, name):
    flags = "--dx", 2500, "--ny", 3, "--tmax", 10, "--wind", -20, "--no-plot"
    assert run_driver(name, folder, *flags)["u_max"] == pytest.approx(-20, abs=0.1)
    with pytest.raises(pr.InputError, match="--wind needs a periodic mesh"):
        run_driver(name, folder, *flags, "--walls")


def test_a_mesh_too_small_for_contours_still_finishes(folder):
    assert run_driver("density_current", folder, "--nx", 1, "--nz", 1, "--tmax", 10)["status"] == "finished"


def test_the_bubble_takes_a_gmsh_mesh(folder):
    summary = run_driver("bubble", folder, "--mesh", MESHES / "disc-4.1-text.msh", "--nz", 5, "--tmax", 0.002)
    assert summary["cells"] == 5 * 51 and summary["w_max"] > 0 and abs(summary["mass_drift"]) < 1e-12


def test_a_coarse_squall_line_rains_and_keeps_its_water(folder):
    summary = run_driver("squall_line", folder, "--nx", 150, "--nz", 16, "--cfl", 1, "--tmax", 3600)
    assert summary["rain_fallen"] > 1e3 and abs(summary["water_drift"]) < 1e-13 and summary["rain_min"] >= 0
    assert (folder / "squall_line.png").exists() and (folder / "final.png").exists()


@SLOW
def test_the_supercell_beside_cm1(folder):
    """CM1's figures are 20 minutes, 38.6 m/s and 2.41e9 kg."""
    summary = run_driver("supercell", folder, "--cfl", 0.7)
    series = np.genfromtxt(folder / "timeseries.csv", delimiter=",", names=True)
    assert series["time"][series["w_max"] > 10][0] == pytest.approx(1200, abs=180)
    assert np.interp(np.arange(1800, 3601), series["time"], series["w_max"]).mean() == pytest.approx(38.6, rel=0.2)
    assert summary["rain_fallen"] == pytest.approx(2.41e9, rel=0.4) and abs(summary["water_drift"]) < 1e-12
    assert min(series[f"{name}_min"].min() for name in ("vapour", "cloud", "rain")) >= 0


@SLOW
def test_a_coarse_boundary_layer(folder):
    summary = run_driver("boundary_layer", folder, "--nx", 32, "--nz", 32, "--cfl", 1)
    assert summary["heat_gained_over_given"] == pytest.approx(1, abs=0.01)
    assert -0.3 < summary["least_heat_flux_ratio"] < -0.1 and 0.3 < summary["greatest_w_variance_ratio"] < 0.55
