"""The Coriolis force on flat meshes, against exact solutions."""

import numpy as np
import pytest
from helpers import ALONE, MESHES, WORLD, assert_same_run, datasets, driver, gather, random_wind, run_driver
from hypothesis import given, strategies
from numpy import cos, pi, sin
from scipy.signal import find_peaks

import parrecov as pr
from parrecov.dynamics.coriolis import make_coriolis
from parrecov.dynamics.rotation import Rotation

F = 1e-4
FLAT = {
    "slice": lambda: pr.slice_mesh(4e6, 3e3, 4, 3),
    "box": lambda: pr.box_mesh(4e6, 4e6, 3e3, 4, 4, 3),
}


def wind_of(model):
    """u + iv in each cell."""
    return gather(model.variable("u")) + 1j * gather(model.variable("v"))


@pytest.mark.parametrize("kind", FLAT)
def test_an_inertial_oscillation_keeps_its_energy_and_its_period(kind):
    """A centred step turns the wind by 2 arctan(f Δt/2)."""
    model, dt = pr.CompressibleEuler(FLAT[kind](), pr.Stratified(300.0, 0.001), coriolis=F), 2 * pi / F / 10
    model.velocity.assign((10, 0, 0)[: model.mesh.dimension + 1])
    for _ in range(100):
        model.step(dt)
    assert abs(np.mean(np.abs(wind_of(model)) ** 2) / 100 - 1) < 1e-6
    assert np.abs(wind_of(model) - 10 * np.exp(-200j * np.arctan(F * dt / 2))).max() < 1e-4


@pytest.mark.mpi
@pytest.mark.parametrize("kind", FLAT)
def test_a_sheared_geostrophic_wind_stays_and_a_departure_circles_it(kind):
    model = pr.CompressibleEuler(FLAT[kind](), pr.Stratified(), coriolis=F, geostrophic_wind=lambda z: (z / 300, -4))
    geostrophic = wind_of(model)
    assert geostrophic[:3] == pytest.approx(np.array([5, 15, 25]) / 3 - 4j)
    model.step(1000.0)
    assert np.abs(wind_of(model) - geostrophic).max() < 1e-9
    model.velocity += pr.Field(model.mesh, "velocity", (1, 0, 0)[: model.mesh.dimension + 1])
    for _ in range(10):
        model.step(1000.0)
    assert np.abs(wind_of(model) - geostrophic - np.exp(-20j * np.arctan(0.05))).max() < 1e-6


@pytest.mark.mpi
@pytest.mark.parametrize("kind", FLAT)
def test_rotation_limits_the_step(kind):
    """In neutral air and a weak wind, nothing else does."""
    model = pr.CompressibleEuler(FLAT[kind](), pr.Isentropic(), coriolis=-F)
    model.velocity.assign((1, 0, 0)[: model.mesh.dimension + 1])
    assert model.longest_step(0.8) == pytest.approx(1 / F)
    model.step(10 / F)
    assert "fΔt is above 4" in model.warnings[0]
    assert np.abs(wind_of(model) - np.exp(6j * np.arctan(10 / 3 / 2))).max() < 1e-3


@pytest.mark.mpi
@given(strategies.integers(0, 2**31), strategies.sampled_from(["Gmsh", "hilly box", "sphere", "hilly shell"]))
def test_the_force_does_no_work(seed, kind):
    mesh = {
        "Gmsh": lambda: pr.gmsh_mesh(MESHES / "disc-4.1-text.msh", 1.0, 2),
        "hilly box": lambda: pr.box_mesh(1.0, 1.0, 1.0, 4, 3, 3, terrain=lambda x, y: 0.2 * sin(pi * x) ** 2),
        "sphere": lambda: pr.sphere_mesh(1.0, 3),
        "hilly shell": lambda: pr.shell_mesh(1.0, 1.0, 3, 3, terrain=lambda a, b: 0.1 * sin(b) ** 2),
    }[kind]()
    spin = ((0.3, -0.2, 1.0), 0.0) if mesh.on_sphere else (0.0, lambda x, y: 1 + y)
    wind = random_wind(mesh, seed)
    work = make_coriolis(mesh, Rotation(mesh, *spin, None)).at_end(wind, 1.0) * wind.owned
    assert abs(WORLD.allreduce(work.sum())) < 1e-13 * WORLD.allreduce(np.abs(work).sum())


def test_the_rotating_wave_has_the_extrema_of_the_linear_solution(folder):
    """Those of Skamarock and Klemp's Boussinesq solution: the balanced remnant, and the leading wave."""
    assert abs(run_driver("rotating_wave", folder)["mass_drift"]) < 1e-12
    found = datasets(max(folder.glob("snapshots/*.nc")))["theta_prime"][0, 5]
    exact = driver("rotating_wave").linear_solution(np.arange(0, 6e6, 2e3), 5e3, 60000)
    for values, share in (exact, 0.01), (found, 0.1):
        peaks = np.sort(values[find_peaks(values)[0]])
        assert [peaks[-1], values.min(), *peaks[-3:-1]] == pytest.approx(
            [3.13e-3, -2.39e-3, 1.61e-3, 1.61e-3], rel=share
        )
    assert (folder / "rotating_wave.png").exists()


@pytest.mark.mpi
def test_a_slice_and_a_box_agree_restart_bitwise_and_do_not_depend_on_the_ranks(folder):
    def run(path, stop_time, comm=WORLD, box=False):
        mesh = pr.box_mesh(1e6, 2e5, 1e4, 16, 3, 5, comm=comm) if box else pr.slice_mesh(1e6, 1e4, 16, 5, comm=comm)
        model = pr.CompressibleEuler(mesh, pr.Stratified(), coriolis=F, geostrophic_wind=(10, 2), solver_rtol=1e-12)
        model.perturb_theta(lambda *x: sin(pi * x[-1] / 1e4) * cos(2 * pi * x[0] / 1e6))
        options = {"output_every": 2000, "resume": True, "plot": False}
        pr.Simulation(model, dt=500, stop_time=stop_time, output=folder / path, **options).run()
        return wind_of(model) - (10 + 2j)

    run("parts", 2000), run("parts", 4000)
    whole = run("whole", 4000)
    assert_same_run(folder / "parts", folder / "whole")
    assert np.abs(whole - run(f"alone-{WORLD.rank}", 4000, ALONE)).max() < 1e-8
    assert np.abs(whole.imag).max() > 0.1
    in_box = run("box", 4000, box=True)
    assert np.abs(np.unique(in_box.imag.round(6))[[0, -1]] - [whole.imag.min(), whole.imag.max()]).max() < 2e-3


@pytest.mark.mpi
def test_bad_rotations_are_refused():
    flat, shell = FLAT["slice"](), pr.shell_mesh(6e6, 1e4, 2, 2)
    for mesh, options, message in [
        (shell, {"rotation": np.inf}, "rotation must be a finite number"),
        (shell, {"rotation": (0, np.nan, 1e-4)}, "rotation must be a finite number"),
        (shell, {"rotation": "fast"}, "rotation must be a finite number"),
        (shell, {"coriolis": F}, "On the sphere, give rotation"),
        (flat, {"rotation": F}, "On a flat mesh, give coriolis"),
        (flat, {"coriolis": np.nan}, "coriolis must be a finite number"),
        (flat, {"coriolis": lambda x: np.nan * x}, "coriolis gave nan"),
        (flat, {"geostrophic_wind": (1, 0)}, "needs a Coriolis force"),
        (flat, {"coriolis": F, "geostrophic_wind": 10}, r"must be \(u, v\)"),
        (flat, {"coriolis": F, "geostrophic_wind": (np.ones(3), 0)}, r"must be \(u, v\)"),
        (pr.slice_mesh(1e6, 1e3, 4, 2, walls=True), {"coriolis": F, "geostrophic_wind": (1, 0)}, "through a side wall"),
    ]:
        with pytest.raises(pr.InputError, match=message):
            pr.CompressibleEuler(mesh, pr.Stratified(), **options)


@pytest.mark.mpi
def test_what_is_not_the_state_cannot_be_set():
    air, water = pr.CompressibleEuler(FLAT["box"](), pr.Stratified()), pr.ShallowWater(pr.sphere_mesh(1.0, 2), 1.0)
    for model, name in (air, "v"), (water, "v"), (water, "u"), (water, "surface_height"):
        with pytest.raises(pr.InputError, match="velocity"):
            setattr(model, name, pr.Field(model.mesh, "rho", 2.0))


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("walls", "f", "warns"),
    [
        (False, lambda x, y: F + 1e-11 * y, True),
        ("y", lambda x, y: F + 1e-11 * y, False),
        (False, lambda x, y: F * cos(pi * y / 2e6), False),
    ],
)
def test_a_jump_of_f_across_periodic_ends_is_warned_of(walls, f, warns, capfd):
    Rotation(pr.box_mesh(4e6, 4e6, 3e3, 4, 4, 1, walls=walls), 0.0, f, None)
    assert ("coriolis jumps by 4e-05/s" in "".join(capfd.readouterr())) == (warns and WORLD.rank == 0)


def test_the_wind_across_a_slice_has_vorticity():
    mesh = pr.slice_mesh(2e6, 3e3, 64, 3)
    air, water = (
        pr.CompressibleEuler(mesh, pr.Stratified(), coriolis=F),
        pr.ShallowWater(pr.slice_mesh(2e6, 1.0, 64, 1), 10.0, coriolis=F),
    )
    k = pi / 1e6
    air.v.assign(lambda x, z: sin(k * x) + z / 1e3)
    water.v.assign(lambda x, z: sin(k * x))
    for vorticity in air.variable("vorticity_z"), water.variable("vorticity"):
        assert vorticity.errors(pr.Field(vorticity.mesh, "rho", lambda x, z: k * cos(k * x)))["linf"] < 5e-3
    assert gather(air.variable("vorticity_x")) == pytest.approx(-1e-3)
