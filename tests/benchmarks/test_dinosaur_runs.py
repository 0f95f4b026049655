"""The baroclinic wave beside dinosaur, with stand-ins for both models."""

import json
import os

import against_dinosaur
import pytest
from runs import BenchmarkError

pytestmark = pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")


@pytest.fixture
def stand_ins(tmp_path, monkeypatch):
    def make(our_pressure, its_pressure):
        figures = {"cpu_per_day": 40, "least_pressures": [1e5, its_pressure], "versions": {"dinosaur": 1, "jax": 2}}
        python = tmp_path / "python"
        python.write_text(f"#!/bin/sh\necho a warning\necho '{json.dumps(figures)}'\n")
        python.chmod(0o755)
        monkeypatch.setattr(against_dinosaur, "PYTHON", python)
        monkeypatch.setattr(  # It takes 7 s to start, and 10 s for a day.
            against_dinosaur, "run_parrecov", lambda s: {"cpu": 7 + s / 8640, "surface_pressure_min": our_pressure}
        )

    return make


def test_the_start_is_left_out_of_a_day(stand_ins):
    stand_ins(950e2, 940e2)
    rows = [" ".join(line.split()) for line in against_dinosaur.table(against_dinosaur.measure())]
    assert "CPU time for a day 10.0 s 40.0 s 0.25" in rows
    assert "least surface pressure at the end 950.0 hPa 940.0 hPa" in rows


@pytest.mark.parametrize(("ours", "its", "name"), [(999e2, 940e2, "parrecov"), (950e2, float("nan"), "dinosaur")])
def test_a_run_with_no_wave_is_not_timed(ours, its, name, stand_ins):
    stand_ins(ours, its)
    with pytest.raises(BenchmarkError, match=f"{name} made no baroclinic wave"):
        against_dinosaur.measure()
