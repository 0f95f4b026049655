"""Numbers as people have them: in single precision, out of netCDF files, in lists, or as integers."""

import re

import netCDF4
import numpy as np
import pytest
import xarray
from helpers import ALONE, bubble_model, gather
from hypothesis import given, settings, strategies
from numpy import cos, float32, pi, sin

import parrecov as pr
from parrecov.runtime.rounding import apart, in_one_spelling, unrounded

WRAPPERS = {
    "single": float32,
    "array": lambda value: np.array(value, "f4"),
    "masked": lambda value: np.ma.array(value, "f4", mask=False),
    "xarray": lambda value: xarray.DataArray(float32(value)),
}


def test_a_whole_case_may_come_from_a_file_in_single_precision(folder):
    """Its steps are 0.7 s, which single precision makes shorter, so that the last would be a sliver."""
    results = []
    for index, as_given in enumerate([WRAPPERS["masked"], WRAPPERS["xarray"], lambda value: value]):
        levels, terrain = [0, 400.1, 1000.3, 2000.7], [10.1, 30.3, 20.7, 0, 10.1]
        sizes = map(as_given, (4000.1, 2000.7, 4, 3))
        mesh = pr.slice_mesh(*sizes, levels=as_given(levels), terrain=as_given(terrain), comm=ALONE)
        options = {"viscosity": as_given(10.1), "outer": as_given(2), "solver_rtol": as_given(1e-4)}
        options["sponge"] = pr.Sponge(as_given(1e3), as_given(0.1))
        model = pr.CompressibleEuler(mesh, pr.Stratified(as_given(300.1), as_given(0.01)), **options)
        model.velocity.assign(as_given([10.1, 0]))
        model.perturb_theta(lambda x, z, as_given=as_given: as_given(sin(x)))
        model.add_diagnostic("one", lambda as_given=as_given: as_given(1.0))
        times = {"dt": as_given(0.7), "stop_time": as_given(2.1), "output_every": as_given(2.1)}
        summary = pr.Simulation(model, **times, output=folder / str(index), plot=False).run()
        assert (summary["steps"], summary["time"], summary["one"]) == (3, 2.1, 1)
        results.append(model.theta.preview(z=as_given(2000.7))[-1])
    np.testing.assert_allclose(results[:2], [results[2]] * 2, atol=1e-3, rtol=0)


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_limits_allow_for_rounding(wrap):
    assert pr.Saturated(wrap(320), wrap(0.1)).total_water == pytest.approx(0.1)
    mesh = pr.slice_mesh(0.1, 0.1, 3, 3, comm=ALONE)
    field = pr.Field(mesh, "rho", wrap(2))
    assert field.preview(x=wrap(0.1))[-1].size == 3
    suite = pr.TransportSuite()
    suite.add("q", pr.Transport(field, pr.Wind(mesh, wrap([0.01, 0])), courant_limit=wrap(0.5)), dt=wrap(0.1))
    suite.require_end(1000.0)
    suite.step(wrap(0.7))
    assert suite.transports["q"].time == 0.7
    parser = pr.CaseParser("", width=wrap(0.7), height=wrap(0.3), dx=0.1, dt=wrap(0.1), tmax=wrap(1), output_every=1)
    flags = parser.parse_args([])
    assert (flags.make_mesh().cell_count, flags.simulation["dt"]) == (21, 0.1)
    assert parser.parse_args(["--nx", "7.0", "--nz", "1e1"]).make_mesh().cell_count == 70


@given(seed=strategies.integers(0, 10**6), nz=strategies.integers(1, 300))
def test_levels_may_be_summed_in_single_precision(seed, nz):
    thickness = np.full(nz, np.random.default_rng(seed).uniform(10, 500))
    levels = np.cumsum(float32([0, *thickness]))
    assert pr.slice_mesh(1, thickness.sum(), 1, nz, levels=levels, comm=ALONE).bounds["z"] == (0, thickness.sum())
    with pytest.raises(pr.InputError, match="must run from 0 to"):
        pr.slice_mesh(1, 1.0001 * thickness.sum(), 1, nz, levels=levels, comm=ALONE)


def test_the_variables_of_a_netcdf_file_keep_their_masks(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("x", 3)
        heights, lid = file.createVariable("h", "i2", "x", fill_value=-9999), file.createVariable("top", "f4")
        with pytest.raises(pr.InputError, match=r"height must be a finite number .* not masked"):
            pr.slice_mesh(1, lid[...], 2, 2)
        heights[:], lid[...] = [0, 5, 9], 9
        assert list(pr.slice_mesh(1, lid, 2, 2, levels=heights, comm=ALONE).levels) == [0, 5, 9]
        heights[1] = np.ma.masked
        for given_as in heights, heights[:]:
            with pytest.raises(pr.InputError, match=r"x = 0\.5.*masked"):
                pr.slice_mesh(1, 20, 2, 2, walls=True, terrain=given_as, comm=ALONE)
            with pytest.raises(pr.InputError, match="level 1 is masked"):
                pr.slice_mesh(1, 9, 2, 2, levels=given_as, comm=ALONE)


@pytest.mark.parametrize("walls", [False, True])
def test_winds_in_single_precision_fit_walls_and_seams_but_faulty_ones_do_not(walls):
    mesh = pr.slice_mesh(3.3, 1.7, 100, 60, walls=walls, comm=ALONE)

    def psi(x, z):
        return sin(float32(4 * pi / 3.3 * x)) * sin(float32(3 * pi / 1.7 * z))

    def velocity(x, z):
        x, z = float32(4 * pi / 3.3 * x), float32(3 * pi / 1.7 * z)
        return -sin(x) * cos(z), cos(x) * sin(z)

    field = pr.Field(mesh, "rho", 1)
    pr.Transport(field, pr.Wind(mesh, stream_function=psi), form="conservative").step(1e-3)
    assert np.abs(gather(field) - 1).max() < 1e-5
    pr.Wind(mesh, velocity)
    with pytest.raises(pr.InputError, match=r"through|between the ends"):
        pr.Wind(mesh, stream_function=lambda x, z: psi(0.9999 * x, z))
    with pytest.raises(pr.InputError, match="through the floor or the lid"):
        pr.Wind(mesh, lambda x, z: velocity(x, 0.99999 * z))


@pytest.mark.parametrize("value", [2.5, True, "3", [3], np.ones(2), np.timedelta64(3, "m"), 3 + 0j, np.nan, 10**400])
def test_what_is_no_count_is_still_refused(value):
    with pytest.raises(pr.InputError, match="nx must be a whole number"):
        pr.slice_mesh(1, 1, value, 1)


@settings(max_examples=100)
@given(strategies.integers(1, 99_999), strategies.integers(0, 30), strategies.floats(1e-9, 1e9))
def test_only_the_rounding_of_single_precision_is_taken_out(whole, power, anything):
    for meant in whole / 1000, (whole % 50 + 1) / (power + 1), whole % 1000 / 2**power:
        assert unrounded(meant) == meant
        assert unrounded(float(float32(meant))) == pytest.approx(meant, rel=2e-7)
    assert [unrounded(float(float32(meant))) for meant in (0.1, 1 / 3, 5 / 6, 86400.1)] == [0.1, 1 / 3, 5 / 6, 86400.1]
    assert unrounded(anything) == pytest.approx(anything, rel=1e-7)
    first, second = apart(anything, np.nextafter(anything, 0))
    assert float(first) > float(second)


def test_no_message_shows_one_number_as_two(folder):
    mesh = pr.slice_mesh(1, 1, 4, 4, comm=ALONE)
    transport = pr.Transport(pr.Field(mesh, "rho"), pr.Wind(mesh, (1, 0)), courant_limit=0.5)
    for refused, pattern in [
        (lambda: pr.slice_mesh(1, 1e4, 1, 1, levels=[0, 10000.02]), r"to (\S+) m.* to (\S+) m"),
        (lambda: transport.step(0.125001), r"is (\S+) at.*up to (\S+)\. "),
        (lambda: pr.Saturated(450.0001), r"to (\S+), not (\S+)\. "),
        (lambda: pr.Saturated(320, 0.1000001), r"most (\S+), not (\S+)\. "),
        (lambda: transport.field.preview(x=1.000001), r"x=(\S+) .* to (\S+)\."),
    ]:
        with pytest.raises(pr.InputError) as error:
            refused()
        first, second = re.search(pattern, str(error.value)).groups()
        assert float(first) != float(second)

    def run(theta, end):
        model = bubble_model(4, 4, comm=ALONE, background=pr.Isentropic(theta))
        return pr.Simulation(model, dt=1, stop_time=end, output=folder, resume=True, plot=False).run()

    run(300, 1)
    assert run(300.0, 2)["steps"] == 2
    with pytest.raises(pr.InputError, match=r"t = 2 s, which is past --tmax 1\.9999999\."):
        run(300, 1.9999999)
    assert in_one_spelling(["A(a=np.float32(3.0), b=[1e-05, 2])"]) == in_one_spelling(["A(a=3, b=[0.00001, 2.0])"])
    assert in_one_spelling("A(a=3.1)") != in_one_spelling("A(a=3)")
