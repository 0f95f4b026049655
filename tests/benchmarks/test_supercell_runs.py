"""The supercell beside CM1, with stand-ins for both models."""

import json
import os

import cores
import h5py
import numpy as np
import pictures
import pytest
import storms
import supercell
from runs import BenchmarkError

from parrecov.pictures.plot import new_figure
from parrecov.version import SNAPSHOTS

SERIES = {0: "0.00000", 1000: "4.00000", 1800: "20.0000", 1900: "40.0000", 3600: "40.0000"}
PLANE = np.zeros((84, 84), np.float32)
PLANE[10, 20] = 1


def stand_in(folder, series=SERIES, ending="Program terminated normally", files="*.dat"):
    """Its w is 1 m/s more on each face than on the one below, and 2 cm of rain have fallen, all in one column."""
    np.multiply.outer(np.arange(41, dtype=np.float32), PLANE).tofile(folder / "cm1out_000002_w.dat")
    np.stack([2 * PLANE, 7 * PLANE]).tofile(folder / "cm1out_000002_s.dat")
    lines = ["smeps = 1.00000000E-30"]
    for step, (time, w) in enumerate(series.items()):
        lines += [f"  WMAX  : {w} 1 1 1  WMIN  : -1.0 1 1 1", f"  {step}  {time:.6f} sec "]
    text = "\n".join([*lines, ending])
    path = folder / "cm1"
    note = f"grep Cpus_allowed_list /proc/self/status > '{folder}/cores'"
    path.write_text(f"#!/bin/sh\n{note}\ncp '{folder}'/{files} .\ncat <<END\n{text}\nEND\n")
    path.chmod(0o755)
    return path


def our_storm(duration):
    """It takes 3 s to start, and a second for each minute."""
    seconds = 3 + duration / 60
    return storms.Storm(2 * seconds, seconds, np.array([0, duration]), np.array([0, 8]), 4e7, -30 * PLANE, PLANE)


def test_cm1s_figures_follow_from_what_it_prints_and_writes(tmp_path):
    storm, precision = storms.run_cm1(stand_in(tmp_path), 3600)
    assert precision == "single"
    assert supercell.onset(storm) == pytest.approx(1300)
    assert supercell.mature_w(storm) == pytest.approx((100 * 30 + 1700 * 40) / 1800, rel=1e-3)
    assert storm.rain_fallen == pytest.approx(0.02 * 1000 * 1000**2)
    assert np.array_equal(storm.w, 10 * PLANE)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"ending": "It gave up."}, "stopped early"),
        ({"series": {0: "0.0", 3500: "30.0"}}, "stopped early"),
        ({"series": {}}, "stopped early"),
        *[({"series": SERIES | {1900: w}}, "no storm") for w in ("NaN", "*****", "1e9")],
        ({"files": "*w.dat"}, "last fields"),
    ],
)
def test_a_failed_storm_is_not_timed(fault, message, tmp_path):
    with pytest.raises(BenchmarkError, match=message):
        storms.run_cm1(stand_in(tmp_path, **fault), 3600)


def test_our_maps_are_those_of_the_last_snapshot_on_cm1s_mesh(tmp_path, monkeypatch):
    (tmp_path / "timeseries.csv").write_text("step,time,w_min,w_max\n0,0,0,0\n1,3600,-5,30\n")
    for number, time in enumerate([0, 3600]):
        path = tmp_path / SNAPSHOTS.replace("[0-9]", str(number))
        path.parent.mkdir(exist_ok=True)
        with h5py.File(path, "w") as file:
            file.update(time=[time], w=[np.multiply.outer(number * np.arange(41), PLANE)], rainfall=[number * PLANE])
    found = storms.read_output(tmp_path)
    assert np.array_equal([found["times"], found["greatest_w"]], [[0, 3600], [0, 30]])
    assert np.array_equal([found["w"], found["rainfall"]], [10 * PLANE, PLANE])
    monkeypatch.setattr(storms, "LAYERS", 20)
    with pytest.raises(BenchmarkError, match="84 × 84 × 20 cells"):
        storms.read_output(tmp_path)


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_each_has_its_own_core_and_the_start_is_shown_apart(tmp_path, monkeypatch):
    allowed, our_cores = os.sched_getaffinity(0), []

    def run_parrecov(duration):
        our_cores.append(os.sched_getaffinity(0))
        return our_storm(duration)

    monkeypatch.setattr(storms, "run_parrecov", run_parrecov)
    results = json.loads(json.dumps(supercell.measure([stand_in(tmp_path)])))
    assert our_cores[-1] == {min(allowed)}
    assert (tmp_path / "cores").read_text().split()[-1] == str(max(allowed))
    assert os.sched_getaffinity(0) == allowed
    assert results[0]["parrecov"]["rest"] == {"cpu": 59, "wall": 118}
    rows = [" ".join(line.split()) for line in supercell.table(results)]
    assert "w first passes 10 m/s never 21.7 min" in rows
    assert "fallen rain 4.00e+07 kg 2.00e+07 kg 2.00" in rows

    figure = new_figure()
    pictures.supercell(figure, results)
    scales = [image.get_clim() for axes in figure.axes for image in axes.images]
    assert scales == [(-30, 30), (-30, 30), (0, 20), (0, 20)]


def test_one_core_is_refused(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3})
    with pytest.raises(BenchmarkError, match="two cores"):
        cores.two_cores()
