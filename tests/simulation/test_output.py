"""What a run writes, and how it treats its folder."""

import csv
import json
from fractions import Fraction
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import xarray
from helpers import ALONE, WORLD, bubble_model, datasets, gather, random_field, summary
from hypothesis import given, strategies

import parrecov as pr
from parrecov.files.folder import RunFolder
from parrecov.files.snapshots import snapshot_name, write_netcdf
from parrecov.models.selection import Selection
from parrecov.runtime.errors import on_first_rank
from parrecov.simulation.clock import Clock


def run(folder, model=None, **options):
    options = {"dt": 5.0, "stop_time": 10.0, "plot": False, "case": "test"} | options
    return pr.Simulation(model or bubble_model(), output=folder, **options).run()


@pytest.mark.parametrize("walls", [False, pytest.param(True, marks=pytest.mark.mpi)])
def test_snapshots_index_series_and_summary(folder, walls):
    model = bubble_model(13, 7, walls=walls)
    result = run(folder, model, stop_time=27.0, output_every=10.0, case="<a & é>")
    with xarray.open_mfdataset(sorted(folder.glob("snapshots/*.nc")), decode_times=False, engine="h5netcdf") as data:
        assert list(data.time) == [0, 10, 20, 27]
        assert (data.title, data.format_version) == ("<a & é>", 1)
        dimensions = {"rho": ("z", "x"), "theta": ("z_face", "x"), "u": ("z", "x_face"), "w": ("z_face", "x")}
        assert {name: data[name].dims[1:] for name in dimensions} == dimensions
        np.testing.assert_allclose(data.x_face, np.arange(13 + walls) * 20e3 / 13)
        last = data.isel(time=-1).load()
    assert (last.rho.values.T.ravel() == gather(model.rho)).all()
    assert (last.theta.values.T.ravel() == gather(model.theta)).all()
    fluxes = np.concatenate([last.u.values.T.ravel() * 10e3 / 7, last.w.values.T.ravel() * 20e3 / 13])
    np.testing.assert_allclose(fluxes, gather(model.velocity), rtol=1e-13)

    index = ElementTree.parse(folder / "snapshots.xdmf")
    assert [float(time.get("Value")) for time in index.iter("Time")] == [0, 10, 20, 27]
    for item in index.iterfind(".//DataItem[@Format='HDF']"):
        name, variable = item.text.split(":")
        with h5py.File(folder / name, locking=False) as file:
            assert file[variable].shape == tuple(map(int, item.get("Dimensions").split()))

    rows = list(csv.DictReader((folder / "timeseries.csv").read_text().splitlines()))
    assert [float(row["time"]) for row in rows] == [0, 5, 10, 15, 20, 25, 27]
    assert summary(folder) == json.loads(json.dumps(result))
    assert [result[key] for key in ("status", "time", "steps", "ranks", "cells")] == ["finished", 27, 6, WORLD.size, 91]
    assert result["w_max"] == float(rows[-1]["w_max"]) == pytest.approx(float(last.w.max()))
    assert result["theta_prime_min"] == pytest.approx(float(last.theta.min()) - 300)
    assert not list(folder.rglob("*.part"))


@pytest.mark.mpi
def test_a_snapshot_is_the_same_on_any_number_of_ranks(folder):
    contents = []
    for comm, name in (WORLD, "all"), (ALONE, f"alone-{WORLD.rank}"):
        mesh, target = (
            pr.slice_mesh(1.0, 1.0, 11, 4, comm=comm),
            RunFolder(comm, folder / name, "", overwrite=False, resume=False),
        )
        fields = {name: random_field(mesh, name, 0).copy for name in ("rho", "velocity")}
        write_netcdf(target, snapshot_name(1), Selection(fields, fields).snapshot(2.0), "double", 1, {"case": ""})
        target.close()
        contents.append(datasets(target.path / snapshot_name(1)))
    np.testing.assert_equal(*contents)


def test_overwrite_is_needed_and_removes_only_our_files(folder):
    run(folder, stop_time=15.0, output_every=5.0)
    with pytest.raises(pr.InputError, match=r"already holds a run.*--overwrite"):
        run(folder)
    mine = ["notes.txt", "snapshots/mine.nc", "checkpoints/mine.h5", "final.png"]
    on_first_rank(WORLD, lambda: [(folder / name).write_text("mine") for name in mine])
    with pytest.raises(pr.InputError, match="dt must be"):
        run(folder, dt=0.0, overwrite=True)
    assert summary(folder)["time"] == 15
    run(folder, overwrite=True)
    assert [(folder / name).read_text() for name in mine] == ["mine"] * 4
    assert sorted(path.stem[-2:] for path in folder.glob("*/step_*")) == ["00", "02", "02"]


@pytest.mark.parametrize("options", [{}, {"overwrite": True}, pytest.param({"resume": True}, marks=pytest.mark.mpi)])
@pytest.mark.parametrize("name", ["summary.json", "manifest.txt"])
def test_a_users_file_of_our_name_is_never_replaced(folder, name, options):
    on_first_rank(WORLD, lambda: (folder.mkdir(), (folder / name).write_text("mine")))
    with pytest.raises(pr.InputError, match="parrecov did not write it"):
        run(folder, **options)
    WORLD.Barrier()  # Rank 0 tidies up after the others have their error.
    assert {path.name: path.read_text() for path in folder.iterdir()} == {name: "mine"}


def test_without_a_name_each_run_takes_a_new_folder_and_resume_the_last(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    names = [run(None, resume=resume)["output"] for resume in (True, False, False, True)]
    assert names == ["out/test", "out/test-2", "out/test-3", "out/test-3"]


@pytest.mark.mpi
def test_a_folder_that_cannot_be_made_is_refused(folder):
    on_first_rank(WORLD, folder.touch)
    for path in folder, folder / "below":
        with pytest.raises(pr.InputError, match="cannot write to the folder"):
            run(path)


@pytest.mark.mpi
def test_two_jobs_cannot_share_a_folder(folder, monkeypatch):
    monkeypatch.setattr("parrecov.files.folder._LOCK_WAIT", 0)
    with pr.Report(folder), pytest.raises(pr.InputError, match="another job is writing"):
        run(folder, overwrite=True)
    assert run(folder, overwrite=True)["status"] == "finished"


@pytest.mark.mpi
def test_a_run_that_blows_up_names_the_step_the_field_and_the_courant_number(folder):
    model = bubble_model()
    model.add_forcing("theta", lambda t: -10.0 * (t > 120))
    with pytest.raises(pr.RunError, match=r"step \d+, .*(rho|theta|velocity) is not .* Courant number was \d"):
        run(folder, model, dt=50.0, stop_time=1e4, checkpoint_every=50.0)
    WORLD.Barrier()
    assert summary(folder)["status"] == "failed"
    assert len((folder / "timeseries.csv").read_text().splitlines()) == summary(folder)["steps"] + 2


def test_a_summary_takes_any_entry_of_a_users(folder):
    entries = {"p_min": 1.0, "v_min": np.zeros(2), "v_max": np.ones(2), "where": folder}
    simulation = pr.Simulation(bubble_model(), dt=1, stop_time=1, output=folder, plot=False)
    simulation.run(lambda report: report.summary.update(entries))
    assert [summary(folder)[key] for key in entries] == [1, [0, 0], [1, 1], str(folder)]


@given(strategies.sampled_from([0.1, 0.3, 1 / 3, 1e-4, np.pi / 7]), strategies.integers(1, 300))
def test_whole_steps_end_exactly_on_time(dt, steps):
    clock, marks = Clock(dt, dt * steps), 0
    while clock.steps_left:
        assert clock.next_dt == dt
        clock.advance()
        marks += clock.passed(3 * dt)
    assert (clock.step, float(clock.time), marks) == (steps, dt * steps, steps // 3)


@given(strategies.integers(3, 49), strategies.integers(1, 20), strategies.sampled_from([0, 1e-15, -1e-15, 1e-7, -1e-7]))
def test_times_that_nearly_meet_make_no_sliver_of_a_step(count, end, error):
    """The multiples of 200/count nearly meet the end, and the time from which a longer run then resumes."""
    interval, start = 200 / count * (1 + error), Fraction(0)
    for stop_time in 200.0 * end, 200.0 * (end + 1):
        clock = Clock(5.0, stop_time)
        clock.restart(int(start), start)
        while clock.steps_left:
            clock.choose_step(5.0, [interval] if interval else [])
            assert clock.next_dt > 2
            clock.advance()
        start = clock.time


def test_a_run_that_resumes_within_rounding_of_its_end_takes_no_step():
    for time in np.nextafter(200, [0, 300]):
        clock = Clock(5.0, 200.0)
        clock.restart(40, Fraction(time))
        assert (clock.steps_left, clock.time) == (0, 200)


def test_model_time_does_not_drift():
    clock = Clock(0.1, 1e6)
    for _ in range(3000):
        clock.advance()
    assert clock.time == Fraction(300)
