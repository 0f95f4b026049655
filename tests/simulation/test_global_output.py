"""Streams on grids of latitude and longitude, on pressure levels and as zonal means; and what global runs print."""

import re

import numpy as np
import pytest
import xarray
from helpers import ALONE, WORLD, bubble_model, stream
from hypothesis import given, strategies

import parrecov as pr
from parrecov.simulation.levels import _bracket, _interpolated

HEIGHT, SCALE = 12e3, 8e3  # m


class Prescribed(pr.TransportSuite):
    """A model whose variables are exact functions of the time and the position, by name with their spaces."""

    def __init__(self, mesh, **functions):
        super().__init__()
        self._mesh, self._functions, self._state = mesh, functions, {"q": pr.Field(mesh, "rho")}

    comm = property(lambda self: self._mesh.comm)
    state = property(lambda self: self._state)
    courant = 0.0

    def _field(self, space, function):
        return pr.Field(self._mesh, space, lambda *position: function(self.time, *position), at_nodes=True)

    @property
    def variables(self):
        return {name: lambda given=given: self._field(*given) for name, given in self._functions.items()}


def smooth(longitude, latitude):
    """Its zonal mean is sin(latitude) + cos²(latitude)/2."""
    x, y = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude)
    return np.sin(latitude) + x * x + y * np.sin(latitude)


def over_the_poles(longitude, latitude):
    """A rigid rotation about a tilted axis. Its zonal means are cos(latitude) and 0."""
    return np.cos(latitude) + np.sin(latitude) * np.cos(longitude), -np.sin(longitude)


def ground_pressure(t, longitude, latitude):
    return 1e5 * np.exp(0.05 * np.cos(latitude) * np.cos(longitude - t))


def atmosphere(n, nz=4, comm=None):
    """A wave of pressure moves east at 1 rad/s. `age` is linear in log p, so only the grid makes errors."""

    def pressure(t, a, b, z):
        return ground_pressure(t, a, b) * np.exp(-z / SCALE)

    return Prescribed(
        pr.shell_mesh(6e6, HEIGHT, n, nz, comm=comm),
        pressure=("rho", pressure),
        age=("theta", lambda t, a, b, z: t + np.log(pressure(t, a, b, z) / 1e5)),
        pattern=("rho", lambda t, a, b, z: smooth(a, b) * z / HEIGHT),
        low=("ground", lambda t, a, b, z: smooth(a, b)),
        velocity=("velocity", lambda t, a, b, z: (*over_the_poles(a, b), 0 * z)),
    )


def run(model, folder, streams, **options):
    options = {"dt": 1, "stop_time": 1, "output": folder, "plot": False, "case": "test"} | options
    return pr.Simulation(model, streams=streams, **options).run()


def test_grids_and_zonal_means_are_of_second_order_up_to_the_poles(folder):
    errors = []
    for n in 7, 14:  # With an odd n, a pole is a cell's centre.
        names = ["pattern", "low", "u", "v"]
        streams = {
            "map": {"variables": names, "grid": 4, "z": [6e3]},
            "zonal": {"variables": names, "average": "zonal"},
            "isobars": {"variables": ["height", "u"], "grid": 10, "pressure": [5e4, 7e4]},
        }
        run(model := atmosphere(n), folder / str(n), streams)
        grid, zonal, isobars = (stream(folder / str(n), name).isel(time=0) for name in streams)
        a, b = np.radians(grid.longitude), np.radians(grid.latitude)
        u, v = over_the_poles(a, b)
        differences = [grid.pattern - smooth(a, b) / 2, grid.low - smooth(a, b), grid.u - u, grid.v - v]
        b = np.radians(zonal.latitude)
        differences += [zonal.pattern - (np.sin(b) + np.cos(b) ** 2 / 2) * zonal.z / HEIGHT, zonal.u - np.cos(b)]
        a, b = np.radians(isobars.longitude), np.radians(isobars.latitude)
        differences += [isobars.height - SCALE * np.log(ground_pressure(0, a, b) / isobars.pressure)]
        differences += [isobars.u - over_the_poles(a, b)[0]]
        a, b = np.meshgrid(np.arange(6.0), np.pi / 2 * np.array([-1, 0.9, 0.95, 0.99, 1]))
        differences += [model.variables["velocity"]().at(longitude=a, latitude=b, z=1e3)[:2] - over_the_poles(a, b)]
        errors.append([np.abs(np.asarray(each)).max() for each in differences])
    assert (np.log2(np.divide(*errors)) > 1.7).all(), errors
    assert np.abs(zonal.v).max() < 1e-3
    assert (grid.u.dims, grid.low.dims) == (("z", "latitude", "longitude"), ("latitude", "longitude"))
    assert (grid.u.standard_name, zonal.v.standard_name) == ("eastward_wind", "northward_wind")
    assert (zonal.u.cell_methods, zonal.sizes["latitude"]) == ("longitude: mean", 28)
    assert (list(isobars.pressure), isobars.pressure.units, isobars.pressure.positive) == ([7e4, 5e4], "Pa", "down")


MEANS = {
    name: {"variables": ["age", "u", "low"], "pressure": [1.1e5, 1e5, 5e4, 2e4], **options}
    for name, options in {
        "each": {},
        "mean": {"every": 4, "average": "time"},
        "grid": {"every": 4, "average": "time", "grid": 30},
        "zonal": {"every": 4, "average": ["time", "zonal"]},
        "profile": {"every": 4, "average": ["time", "horizontal"]},
        "mast": {"longitude": 0.1, "latitude": 0.1},
    }.items()
}


@pytest.mark.mpi
def test_means_on_pressure_levels_are_those_of_the_air_at_each_step(folder):
    run(atmosphere(3), folder, MEANS, stop_time=4)
    each, mean, grid, zonal, profile, mast = (stream(folder, name) for name in MEANS)
    a, b = np.radians(each.longitude), np.radians(each.latitude)
    ground = ground_pressure(each.time, a, b)
    in_air = (each.pressure <= ground * (1 + 1e-9)) & (each.pressure >= ground * np.exp(-HEIGHT / SCALE))
    exact = (each.time + np.log(each.pressure / 1e5)).where(in_air)
    np.testing.assert_allclose(each.age, exact.transpose(*each.age.dims), atol=1e-12)
    assert 0.3 < in_air.sel(pressure=1e5).mean() < 0.7 and not in_air.sel(pressure=[1.1e5, 2e4]).any()

    trapezoids = xarray.DataArray([0.5, 1, 1, 1, 0.5], dims="time")
    for name in "age", "u":
        np.testing.assert_allclose(mean[name][0], each[name].weighted(trapezoids).mean("time"), atol=1e-12)
    assert zonal.age.cell_methods == "longitude: mean time: mean"
    for data in grid, zonal, profile:
        np.testing.assert_allclose(data.age.sel(pressure=5e4), 2 + np.log(0.5), atol=1e-12)
        assert data.age.sel(pressure=[1.1e5, 2e4]).isnull().all()
    # At any time, half of the globe has air at 1000 hPa. So all times count alike.
    assert abs(profile.age.sel(pressure=1e5) - 2) < 0.1 and abs(zonal.age.sel(pressure=1e5) - 2).max() < 0.4
    np.testing.assert_allclose(mast.age.sel(pressure=5e4)[:, 0], mast.time + np.log(0.5), atol=1e-12)


@pytest.mark.mpi
def test_global_streams_resume_with_no_gap_and_are_the_same_on_any_ranks(folder):
    streams = {name: MEANS[name] | {"variables": ["age", "low"]} for name in ("mean", "grid", "zonal")}
    whole = folder / f"whole-{WORLD.rank}"
    run(atmosphere(2, comm=ALONE), whole, streams, stop_time=5)
    for stop_time in 3, 5:
        run(atmosphere(2), folder / "parts", streams, stop_time=stop_time, resume=True)
    for name in streams:
        compare = xarray.testing.assert_allclose if name == "zonal" else xarray.testing.assert_identical
        compare(stream(folder / "parts", name), stream(whole, name), **{"rtol": 1e-13} if name == "zonal" else {})
        assert list(stream(whole, name).time) == [4, 5]
    with pytest.raises(pr.InputError, match=r"streams\.grid\.grid is 45"):
        run(atmosphere(2), folder / "parts", {"grid": streams["grid"] | {"grid": 45}}, stop_time=6, resume=True)


@pytest.mark.slow
def test_pressure_levels_over_a_hill_are_of_second_order(folder):
    """In isentropic air, the temperature is θ (p/p0)^(R/cp), and falls by g/cp."""
    errors = []
    for nz in 8, 16:
        mesh = pr.slice_mesh(2e4, 1e4, 4, nz, terrain=lambda x: 1500 * np.sin(np.pi * x / 2e4) ** 2)
        streams = {"p": {"variables": ["temperature", "height", "pressure"], "pressure": np.linspace(4e4, 9e4, 30)}}
        run(pr.CompressibleEuler(mesh, pr.Isentropic()), folder / str(nz), streams)
        data = stream(folder / str(nz), "p").isel(time=0)
        temperature = 300 * (data.pressure / 1e5) ** (2 / 7)
        height = (300 - temperature) * 1004.5 / 9.81
        assert (data.height.isnull() == (height < data.terrain)).where(abs(height - data.terrain) > 20).all()
        assert data.height.isnull().any()
        errors.append([abs(data.temperature - temperature).max(), abs(data.height - height).max()])
    assert (np.log2(np.divide(*errors)) > 1.7).all(), errors


@given(strategies.integers(0, 99), strategies.integers(2, 9))
def test_interpolation_in_a_column_agrees_with_numpys(seed, count):
    random = np.random.default_rng(seed)
    nodes, values = -np.cumsum(random.uniform(0.1, 1, (3, count)), axis=1), random.normal(size=(3, count))
    targets = np.concatenate([random.uniform(nodes.min(), 0, 20), nodes[0]])
    for row, column, found in zip(nodes, values, _interpolated(values, _bracket(nodes, targets)), strict=True):
        expected = np.interp(-targets, -row, column, np.nan, np.nan)
        np.testing.assert_allclose(found[np.isfinite(expected)], expected[np.isfinite(expected)], atol=1e-13)


def test_bad_global_streams_are_refused_by_name(folder):
    shell, flat = atmosphere(2), bubble_model(8, 4)
    surface = Prescribed(pr.sphere_mesh(1.0, 2), q=("rho", lambda t, a, b: a))
    for model, options, message in [
        (shell, {"grid": 7}, "divides 180"),
        (shell, {"grid": 180}, "divides 180"),
        (shell, {"grid": 0}, "grid must be"),
        (shell, {"grid": [1, 2]}, "grid must be"),
        (shell, {"grid": 1e-5}, "grid=1e-05 needs about"),
        (shell, {"grid": 5, "latitude": 0.1}, "leave out latitude"),
        (shell, {"grid": 5, "z": 2e4}, "from 0 to 12000"),
        (shell, {"grid": 5, "average": "horizontal"}, "leave out grid"),
        (shell, {"average": ["zonal", "horizontal"]}, "leave out the zonal mean"),
        (shell, {"pressure": [850, 500]}, "850 Pa is outside the air.* in Pa"),
        (shell, {"pressure": [5e4, np.nan]}, "finite numbers above zero"),
        (shell, {"pressure": []}, "one or more"),
        (shell, {"pressure": "low"}, "pressure must be"),
        (shell, {"pressure": 5e4, "z": 100}, "leave out z or pressure"),
        (shell, {"pressure": 5e4, "variables": "pressure"}, "is the coordinate"),
        (surface, {"pressure": 5e4}, "need the model's variable 'pressure'"),
        (surface, {"grid": 5, "z": 0}, "'z' is no coordinate"),
        (flat, {"grid": 5}, "grid needs a sphere"),
        (flat, {"average": "zonal"}, "zonal mean needs a sphere"),
    ]:
        with pytest.raises(pr.InputError, match=message):
            run(model, folder, {"a": options})
    assert not folder.exists()


def test_flags_give_grids_and_pressure_levels():
    words = "--stream a grid=2.5 pressure=85000,5e4 average=time,zonal every=10d"
    flags = pr.Parser("").parse_args(words.split())
    expected = {"grid": 2.5, "pressure": [85e3, 5e4], "average": ["time", "zonal"], "every": 864e3}
    assert flags.simulation["streams"] == {"a": expected}


def test_only_runs_on_a_sphere_count_in_days(folder, capsys):
    result = run(Prescribed(pr.sphere_mesh(1.0, 2)), folder / "sphere", {}, dt=43200, stop_time=3 * 86400)
    text = WORLD.bcast(capsys.readouterr().out)
    assert "to day 3\n" in text and "finished at day 3," in text and re.search(r"day 1\.5 .* years/day", text)
    assert f"{result['simulated_years_per_day']:.4g} simulated years per day" in text
    assert 0 < result["simulated_years_per_day"] < 43200 / 365 / result["seconds_per_step"]
    result = run(Prescribed(pr.slice_mesh(1.0, 1.0, 4, 1)), folder / "slice", {}, dt=43200, stop_time=86400)
    text = WORLD.bcast(capsys.readouterr().out).replace(str(folder), "")
    assert "day" not in text and "finished at t = 86400 s" in text and "simulated_years_per_day" not in result
