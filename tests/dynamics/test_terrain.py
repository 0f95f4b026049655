"""Terrain and stretched layers: geometry, rest, mountain waves against linear theory, and the solver."""

import numpy as np
import pytest
from helpers import MESHES, datasets, driver, gather, run_driver
from numpy import exp, pi, sin

import parrecov as pr

C_P, R_D, G = 1004.5, 287.0, 9.81
SOUND = C_P / (C_P - R_D) * R_D  # its speed squared, over the temperature


def linear_waves(ground, width, z, wind, theta, frequency):
    """The steady linear w over the periodic `ground`, as (z, x), and the momentum flux in N/m.

    Each Fourier mode rises with m² = N²/U² - k² - 1/4H², and grows as 1/√ρ (Smith, 1979).
    """
    exner = 1 + G**2 * np.expm1(-(frequency**2) * z / G) / (C_P * theta * frequency**2)
    rho = 1e5 / R_D * exner**2.5 / (theta * exp(frequency**2 * z / G))
    k, modes, ground_rho = (
        2 * pi * np.fft.rfftfreq(len(ground), width / len(ground)),
        np.fft.rfft(ground),
        1e5 / R_D / theta,
    )
    scale_height = 1 / (frequency**2 / G + G / (SOUND * theta))
    m = np.sqrt(frequency**2 / wind**2 - k**2 - 1 / (2 * scale_height) ** 2 + 0j)
    w = np.fft.irfft(1j * k * wind * modes * exp(1j * np.outer(z, m))) * np.sqrt(ground_rho / rho)[:, None]
    return w, -2 * ground_rho * wind**2 * width * np.sum(k * m.real * np.abs(modes / len(ground)) ** 2)


def relative_error(values, exact):
    return np.linalg.norm(values - exact) / np.linalg.norm(exact)


HYDROSTATIC = {"a": 10e3, "wind": 20.0, "theta": 250.0, "frequency": G / np.sqrt(C_P * 250), "width": 480e3}
NON_HYDROSTATIC = {"a": 1e3, "wind": 10.0, "theta": 300.0, "frequency": 0.01, "width": 144e3}
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("case", "height", "nx", "nz", "dt", "steps", "options"),
    [
        (
            HYDROSTATIC | {"width": 120e3},
            20e3,
            48,
            64,
            40.0,
            450,
            {"sponge": pr.Sponge(8e3, 0.4), "off_centring": 0.55},
        ),
        pytest.param(HYDROSTATIC, 50e3, 240, 200, 20.0, 750, {"sponge": pr.Sponge(30e3, 0.015)}, marks=SLOW),
        pytest.param(NON_HYDROSTATIC, 35e3, 360, 140, 5.0, 1800, {"sponge": pr.Sponge(25e3, 0.03)}, marks=SLOW),
    ],
)
def test_waves_over_a_low_hill_follow_linear_theory(case, height, nx, nz, dt, steps, options):
    """The slow cases are those of Melvin et al. (2010), the first twice as wide: or the start's waves come round."""
    (a, wind, theta, frequency, width), top = case.values(), 6e3
    mesh = pr.slice_mesh(width, height, nx, nz, terrain=lambda x: 1 / (1 + ((x - width / 2) / a) ** 2))
    model = pr.CompressibleEuler(mesh, pr.Stratified(theta, frequency), **options)
    model.velocity.assign((wind, 0))
    for _ in range(steps):
        model.step(dt)
    x, _, w = model.evaluate(lambda w: w, "theta").preview()
    low, near = mesh.levels <= top, np.abs(x[:, 0] - width / 2) < 10 * a
    ground = 1 / (1 + ((x[:, 0] - width / 2) / a) ** 2)
    exact, exact_flux = linear_waves(ground, width, mesh.levels[low], wind, theta, frequency)
    heights, flux = model.evaluate(lambda rho, u, w: rho * (u - wind) * w).profile()
    ratios, error = width * flux[heights <= top] / exact_flux, relative_error(w[near][:, low], exact.T[near])
    print(f"error of w {error:.3f}; flux over theory's {ratios.min():.3f} to {ratios.max():.3f}")
    assert error < 0.1
    assert abs(ratios.mean() - 1) < 0.1
    assert width < 130e3 or np.abs(ratios - 1).max() < 0.1  # In the small domain, the start's waves soon come round.


def schaer_errors(snapshot):
    """Between 4 and 10 km: the largest w in waves shorter than 5 km, which cannot rise, and the error of w."""
    data = datasets(snapshot)
    aloft, x = (data["z_face"] >= 4e3) & (data["z_face"] <= 10e3), data["x"]
    exact, _ = linear_waves(250 * driver("mountain_wave").ridge(x), 100e3, data["z_face"][aloft], 10.0, 288.0, 0.01)
    w, near = data["w"][0, aloft], np.abs(x - 50e3) < 20e3
    short = np.fft.irfft(np.fft.rfft(w) * (np.arange(len(x) // 2 + 1) > 20))
    return np.abs(short).max(), relative_error(w[:, near], exact[:, near])


@pytest.mark.slow
def test_schaers_wave_has_no_spurious_pattern_aloft_at_any_step(folder):
    fluxes = []
    for flags in [], ["--cfl", 0.7], ["--cfl", 2]:
        fluxes.append(run_driver("mountain_wave", folder, "--overwrite", *flags)["momentum_flux"])
        ripples, error = schaer_errors(max(folder.glob("snapshots/*.nc")))
        assert ripples < 0.025  # half of a contour interval
        assert error < 0.25
    assert fluxes[1:] == pytest.approx([fluxes[0]] * 2, rel=0.1)


def inversion(z):
    return np.interp(z, [0, 800, 1100, 12e3], [290, 290, 296, 335])


def hill(x, y=4e3):
    return 300 * exp(-((x - 10e3) ** 2 + (y - 4e3) ** 2) / 3e3**2)


HILLS = {
    "slice": lambda: pr.slice_mesh(20e3, 8e3, 20, 20, terrain=hill, levels=lambda z: z * (0.5 + z / 16e3)),
    "box": lambda: pr.box_mesh(20e3, 8e3, 4e3, 10, 6, 12, terrain=hill, walls="x"),
    "Gmsh": lambda: pr.gmsh_mesh(MESHES / "disc-4.1-text.msh", 1.0, 6, terrain=lambda x, y: 0.3 * sin(5 * x) * y),
}


@pytest.mark.parametrize("options", [{}, {"paper_iteration": True}, {"moist": True, "diffusivity": 1e-4}], ids=str)
@pytest.mark.parametrize("kind", ["slice", pytest.param("box", marks=pytest.mark.mpi), "Gmsh"])
def test_the_background_stays_at_rest_over_any_terrain(kind, options):
    mesh = HILLS[kind]()
    model = pr.CompressibleEuler(mesh, lambda z: inversion(z * 4e3 / mesh.levels[-1]), **options)
    for _ in range(5):
        model.step(30.0)
    assert model.velocity.norm(np.inf) < 1e-12


def test_a_faint_disturbance_of_an_inversion_over_a_hill_does_not_grow():
    """If θ̄ were transported along the layers, it would grow a hundredfold every two hours."""
    model, speeds = pr.CompressibleEuler(pr.slice_mesh(20e3, 4e3, 40, 20, terrain=hill), inversion), []
    model.perturb_theta(lambda x, z: 1e-6 * sin(x * x + z * z) * (z > 900))
    for _ in range(700):
        model.step(18.0)
        speeds.append(model.velocity.norm())
    assert max(speeds[-100:]) < 1.5 * max(speeds[:100])


def wind_of_a_departure(n):
    """The root mean square, when air at rest under a smooth inversion departs from another background."""
    mesh = pr.slice_mesh(20e3, 4e3, n, n // 2, terrain=hill)
    model = pr.CompressibleEuler(mesh, pr.Stratified(290.0))
    at_rest = pr.CompressibleEuler(mesh, lambda z: 293 + 3 * np.tanh((z - 950) / 300) + 3e-3 * z)
    model.rho.data[:], model.theta.data[:] = at_rest.rho.data, at_rest.theta.data
    for _ in range(40):
        model.step(15.0)
    return model.velocity.norm() / np.sqrt(20e3 * 4e3)


def test_spurious_winds_of_a_departure_from_the_background_fall_with_refinement():
    coarse, fine = wind_of_a_departure(40), wind_of_a_departure(80)
    print(coarse, fine)
    assert fine < coarse / 2**1.8 and fine < 0.01


@pytest.mark.parametrize("warmth", [0.5, 2])
def test_thin_cells_need_at_most_twice_the_iterations(warmth):
    iterations = []
    for aspect in 1, 100:
        mesh = pr.slice_mesh(4e3, 4e3 / aspect, 40, 40)
        model = pr.CompressibleEuler(mesh, pr.Stratified())
        model.perturb_theta(lambda x, z, s=aspect: warmth * exp(-((x - 2e3) ** 2 + (s * z - 1.5e3) ** 2) / 600**2))
        iterations.append(sum(model.step(1.0) or model.diagnostics()["solver_iterations"] for _ in range(20)))
    assert iterations[1] <= 2 * iterations[0]


@pytest.mark.mpi
def test_volumes_are_exact():
    heights = np.random.default_rng(0).uniform(0, 0.5, (4, 5))
    box = pr.box_mesh(2.0, 3.0, 1.0, 5, 4, 3, terrain=heights, levels=[0, 0.1, 0.3, 1])
    assert pr.Field(box, "theta", 1).integral() == pytest.approx(6 * (1 - heights.mean()), rel=1e-14)
    surface = pr.Field(pr.sphere_mesh(1.0, 3), "rho", 1).integral()
    assert pr.Field(pr.shell_mesh(1.0, 2.0, 3, 4), "rho", 1).integral() == pytest.approx(surface * 26 / 3, rel=1e-14)


@pytest.mark.mpi
def test_a_uniform_wind_has_no_divergence_over_terrain():
    from parrecov.spaces.local import refresh
    from parrecov.spaces.slopes import find_fluxes

    mesh = pr.gmsh_mesh(
        MESHES / "disc-4.1-text.msh", 1.0, 4, terrain=lambda x, y: 0.3 * sin(5 * x) * y, levels=np.square
    )
    velocity = pr.Field(mesh, "velocity", (2.0, -1.0, 0.5), at_nodes=True)
    np.testing.assert_allclose([velocity.min(), velocity.max()], [[2, -1, 0.5]] * 2, rtol=1e-13)
    refresh(velocity)
    find_fluxes(velocity, fluxes := velocity.copy())
    (sides, levels), tables = fluxes.faces, mesh.connectivity
    outflow = (tables.outward[..., None] * sides[tables.facets]).sum(axis=1) + np.diff(levels)
    assert np.abs(outflow[: mesh.columns]).max() < 1e-15


@pytest.mark.mpi
def test_terrain_from_an_array_is_that_from_its_function():
    def ground(x, y):
        return 0.2 * sin(2 * pi * x) + 0.1 * y

    heights = ground(*np.meshgrid(np.linspace(0, 1, 6), np.linspace(0, 2, 4)))
    meshes = [
        pr.box_mesh(1.0, 2.0, 1.0, 5, 3, 2, walls="y", terrain=t) for t in (ground, heights, heights[:, :-1].tolist())
    ]
    first, *others = (gather(pr.Field(mesh, "theta", lambda x, y, z: z)) for mesh in meshes)
    np.testing.assert_allclose(others, [first] * 2, atol=1e-14)


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terrain": lambda x: np.where(x > 0.8, np.nan, 0)}, "terrain gave nan at x = 0.83"),
        ({"terrain": [0, 0, 0, np.inf, 0, 0]}, "terrain gave inf"),
        ({"terrain": np.ma.masked_equal([0.0, 0, 0, -9, 0, 0], -9)}, "terrain gave nan"),
        ({"terrain": lambda x: np.ma.masked_greater(x, 0.5)}, "terrain gave nan"),
        ({"terrain": [0, 0, 0, 0, 1, 0]}, "reaches the lid: it is 1 m high at x = 0.66"),
        ({"terrain": np.zeros(4)}, r"shape \(4,\).*shape \(7,\)"),
        ({"terrain": "hill.txt"}, "No such file"),
        ({"terrain": {"height": 3}}, "function or an array"),
        ({"terrain": lambda x, z: x}, r"arguments \(x\)"),
        ({"terrain": lambda x: x / 2}, "between periodic ends"),
        ({"levels": [0, 0.6, 0.6, 1]}, "do not rise: level 1 is at 0.6"),
        ({"levels": [0, np.nan, 0.6, 1]}, "level 1 is masked or not finite"),
        ({"levels": lambda z: 1 - z}, "do not rise"),
        ({"levels": [0, 1]}, "Give nz . 1 = 4"),
        ({"levels": [0, 1, 2, 3]}, "must run from 0 to 1"),
    ],
)
def test_bad_terrain_and_levels_are_refused(options, message):
    with pytest.raises(pr.InputError, match=message):
        pr.slice_mesh(1.0, 1.0, 6, 3, **options)


@pytest.mark.mpi
def test_a_wind_into_the_ground_is_refused():
    with pytest.raises(pr.InputError, match="through the floor"):
        pr.Wind(pr.slice_mesh(1.0, 1.0, 16, 3, terrain=lambda x: 0.001 * sin(2 * pi * x)), (1, 0))
