"""Which parts the flags of `make bench` select."""

import os
import sys

import against_dinosaur
import commits
import pytest
from all import PARTS, read_flags
from runs import BenchmarkError


@pytest.fixture(autouse=True)
def no_checkout(monkeypatch):
    monkeypatch.setattr(commits, "is_checkout", lambda _: False)


@pytest.fixture(autouse=True)
def no_dinosaur(monkeypatch, tmp_path):
    monkeypatch.setattr(against_dinosaur, "PYTHON", tmp_path / "python")


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})


def test_by_default_parts_that_lack_their_rival_are_left_out(capsys):
    assert set(PARTS) - set(read_flags([]).only) == {"commit", "cm1", "supercell", "dinosaur"}
    notes = capsys.readouterr().out
    assert "git checkout" in notes
    assert "'dinosaur' is left out" in notes
    assert {"cm1", "supercell"} <= set(read_flags(["--cm1", sys.executable]).only)
    assert read_flags(["--only", "supercell", "--cm1", sys.executable]).only == ["supercell"]


@pytest.mark.parametrize("flags", ["--against HEAD", "--only commit", "--only dinosaur"])
def test_a_comparison_that_was_asked_for_is_not_left_out(flags):
    with pytest.raises(BenchmarkError, match=r"git checkout|not installed"):
        read_flags(flags.split())


@pytest.mark.parametrize(
    "flags", ["--only cm1", "--only supercell", "--only start --cm1 x", "--only start --against HEAD", "--rounds 0"]
)
def test_flags_that_would_measure_nothing_are_refused(flags):
    with pytest.raises(SystemExit):
        read_flags(flags.split())
