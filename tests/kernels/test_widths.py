"""One job, and one cache of kernels, across processors with lanes of different widths."""

from pathlib import Path

import numpy as np
import pytest
from helpers import assert_same_run, datasets

from parrecov.kernels.cache import _FilesByKey

SCRIPT = Path(__file__).with_name("mixed_widths.py")


@pytest.mark.slow
@pytest.mark.parametrize(
    "cases",
    [
        ["transport slice", "transport thin"],
        ["transport box", "transport sphere"],
        ["dry single", "dry double", "moist single", "moist double"],
        ["box single", "box double"],
    ],
    ids=lambda cases: cases[0],
)
def test_ranks_of_different_widths_give_the_bits_of_equal_ones(launch, tmp_path, cases):
    """All of the jobs share one cache, in which neither width may find the other's code."""
    for widths in "48", "44", "84":
        job = launch(SCRIPT, widths, widths, *cases, ranks=2, PETSC_OPTIONS="-si_modes_ksp_converged_reason")
        assert ("si_modes_ solve converged" in job.succeed(1500).output) == ("box single" in cases)  # multigrid
    for case in cases:
        for widths in "48", "84":
            folders = tmp_path / widths / case, tmp_path / "44" / case
            if case.startswith("transport"):  # These write no snapshots.
                np.testing.assert_equal(*(datasets(max(folder.glob("checkpoints/*.h5"))) for folder in folders))
            else:
                assert_same_run(*folders)


def test_writers_with_no_lock_never_swap_their_kernels(tmp_path, monkeypatch):
    """The second saves its kernel after the first has chosen a file's name, and before it has written either file."""
    first, second = (_FilesByKey(str(tmp_path), "kernel", source_stamp=0) for _ in range(2))
    index = type(first._index("single"))
    save_index = index._save_index

    def interrupted(self, names):
        if "single" in names:
            second.save("double", "for double")
        save_index(self, names)

    monkeypatch.setattr(index, "_save_index", interrupted)
    first.save("single", "for single")
    assert (second.load("single"), first.load("double")) == ("for single", "for double")
    monkeypatch.setattr("parrecov.kernels.cache.WIDTH", 2)
    assert first.load("single") is None


def test_a_damaged_cache_is_written_anew(tmp_path):
    files = _FilesByKey(str(tmp_path), "kernel", source_stamp=0)
    files.save("key", "old")
    for path in tmp_path.iterdir():
        path.write_bytes(np.random.default_rng(0).bytes(50))
    files.save("key", "new")
    assert files.load("key") == "new"
