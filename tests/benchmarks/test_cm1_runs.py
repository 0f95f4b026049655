"""Timing CM1, with stand-ins that print the few lines that matter."""

from pathlib import Path

import cm1
import pytest
from bubbles import Bubble
from runs import BenchmarkError

BUBBLE = Bubble((8, 4), dx=100.0, dt=1.0, steps_in_turn=2)


def output(*, steps=4, constant="1.00000000E-30", w="0.25", ending="Program terminated normally"):
    timings = [f"timing for time step {step}: 9.9 s" for step in range(steps + 1)]
    return [f"smeps  = {constant}", "WMAX  : 0.0", *timings, f"WMAX  : {w} 1 1 1", ending]


def stand_in(folder, lines, code=0):
    path = folder / "cm1 stand-in"
    text = "\n".join(lines)
    path.write_text(f"#!/bin/sh\ngrep -q 'psolver = 3' namelist.input || exit 9\ncat <<END\n{text}\nEND\nexit {code}\n")
    path.chmod(0o755)
    return path


def test_the_start_the_warm_up_and_the_statistics_are_not_timed():
    seen = 0, 50, 60, 70, 71, 73, 90, 91, 92
    lines = [cm1.Line(*line) for line in zip(output(), seen, strict=True)]
    assert cm1.interpret(Path("cm1"), lines, BUBBLE).seconds_per_step == 1.5


@pytest.mark.parametrize(
    ("constant", "precision"), [("1.00000000E-30", "single"), ("9.9999999999999997E-061", "double")]
)
def test_the_precision_is_that_of_its_numbers(constant, precision, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    relative_path = Path(stand_in(tmp_path, output(constant=constant)).name)
    assert cm1.run(relative_path, BUBBLE, solver=3).precision == precision


@pytest.mark.parametrize(
    ("lines", "code", "message"),
    [
        (output(), 1, "ended with code 1"),
        (output(ending="It gave up."), 0, r"(?s)stopped early.*It gave up"),
        (output(steps=3), 0, "stopped early"),
        ([], 0, "stopped early"),
        *[(output(w=w), 0, "no rising bubble") for w in ("NaN", "*****", "0.0", "1e9")],
        (output(constant=""), 0, "precision"),
    ],
)
def test_a_failed_run_is_not_timed(lines, code, message, tmp_path):
    with pytest.raises(BenchmarkError, match=message):
        cm1.run(stand_in(tmp_path, lines, code), BUBBLE, solver=3)


def test_a_file_that_cannot_run_is_refused(tmp_path):
    path = tmp_path / "notes"
    path.write_text("not a program")
    for candidate in path, tmp_path, tmp_path / "absent":
        with pytest.raises(BenchmarkError, match="not an executable"):
            cm1.check(candidate)
    path.chmod(0o755)
    with pytest.raises(BenchmarkError, match="does not start"):
        cm1.run(path, BUBBLE, solver=3)
