"""Pictures of runs on the sphere."""

import numpy as np
import pytest
from helpers import WORLD
from hypothesis import example, given, strategies
from PIL import Image

import parrecov as pr
from parrecov.commands.command import _is_global, _plot
from parrecov.pictures import globe
from parrecov.pictures.panels import Panel, choose_panels, read_panel
from parrecov.pictures.plot import _colour_scale

pytestmark = pytest.mark.skipif(WORLD.size > 1, reason="pictures are the work of one process")


def pattern(longitude, latitude):
    """Its zonal mean is sin(latitude)."""
    return np.sin(latitude) + np.cos(latitude) * np.sin(longitude + 1)


def run(folder, mesh, **functions):
    suite, wind = pr.TransportSuite(snapshots=True), pr.Wind(mesh, stream_function=lambda a, b, z=0: 0 * a)
    for name, function in functions.items():
        suite.add(name, pr.Transport(pr.Field(mesh, "rho", function, at_nodes=True), wind))
    pr.Simulation(suite, dt=86400, stop_time=86400, output=folder, plot=False).run()
    return max(folder.glob("snapshots/*.nc"))


@pytest.mark.parametrize("most_cells", [10**4, 500])
def test_maps_and_zonal_means_cover_the_globe(folder, monkeypatch, most_cells):
    monkeypatch.setattr(globe, "_MOST_CELLS", most_cells)
    globe._grid_for.cache_clear()
    path = run(folder, pr.shell_mesh(6e6, 1e4, 12, 3), theta=lambda a, b, z: 300 + pattern(a, b) + z / 1e3)
    assert choose_panels(path, None) == [Panel("theta", 1500)] and choose_panels(path, 4e3) == [Panel("theta", 4e3)]
    # Linear interpolation errs by h²/4 times the curvature, which is √2 at most. Thinning keeps one cell in three.
    tolerance = (np.pi / 24) ** 2 / 4 * 2**0.5 * (1 if most_cells > 864 else 6)
    flat = read_panel(path, Panel("theta", 4e3)).section
    assert (flat.across.min(), flat.across.max(), flat.up.min(), flat.up.max()) == (0, 360, -90, 90)
    np.testing.assert_allclose(flat.values, 304 + pattern(*np.radians([flat.across, flat.up])), atol=tolerance, rtol=0)
    zonal = read_panel(path, Panel("theta")).section
    np.testing.assert_allclose(zonal.values, 300 + np.sin(np.radians(zonal.across)) + zonal.up, atol=tolerance, rtol=0)


@given(strategies.floats(-1e6, 1e6), strategies.sampled_from([0, 1e-14, 1e-9, 1e-6, 1e-2, 1, 50]))
@example(1e-16, 1)
@example(0.0, 0)
def test_every_value_has_a_colour_and_a_field_of_one_sign_has_many(least, share):
    greatest = least + share * abs(least)
    levels = _colour_scale("q", least, greatest)["levels"]
    assert levels[0] < least <= greatest < levels[-1] and (np.diff(levels) > 0).all()
    if least > 1e-100 and share > 1e-9:
        assert ((levels > least) & (levels < greatest)).sum() >= 10


@pytest.mark.slow
def test_the_command_draws_shallow_water(folder):
    model = pr.ShallowWater(pr.sphere_mesh(6e6, 6), lambda a, b: 5e3 + 50 * pattern(a, b), rotation=7e-5)
    pr.Simulation(model, dt=3600, stop_time=7200, output_every=3600, output=folder).run()
    assert _plot(folder, None) is None and _is_global(folder) and "needs a 3D run" in _plot(folder, 10.0)
    assert choose_panels(max(folder.glob("snapshots/*.nc")), None) == [Panel("surface_height"), Panel("vorticity")]
    with Image.open(folder / "plots/animation.gif") as animation, Image.open(folder / "final.png") as picture:
        assert animation.n_frames == 3
        pixels = np.asarray(picture.convert("RGB"))
    rows, columns, _ = pixels.shape
    first_map = pixels[
        round(0.1 * rows) + 1 : round(0.86 * rows), round(0.0475 * columns) + 1 : round(0.4125 * columns)
    ]
    assert (first_map.min(axis=2) < 250).all()  # Nothing is left white.


@pytest.mark.parametrize("greatest", [0.0, 1e-20])
def test_no_rain_has_the_scale_of_a_shower(greatest):
    assert list(_colour_scale("rainfall", 0.0, greatest)["levels"]) == list(
        _colour_scale("rainfall", 0.0, 1.0)["levels"]
    )
