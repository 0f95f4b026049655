"""File systems as clusters have them: with no locks, full, or refusing to be read."""

import ctypes
import errno
import os
import re
import shutil
import struct
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import ALONE, WORLD, assert_same_run, bubble_model, datasets, gather_rows, summary
from hypothesis import given, strategies

import parrecov as pr
from parrecov.files import stripes
from parrecov.files.folder import RunFolder
from parrecov.files.hdf5 import write_file
from parrecov.runtime.errors import on_first_rank
from parrecov.spaces.layout import Distributed

RUN = """
import sys, parrecov as pr
field, suite = pr.Field(pr.slice_mesh(1.0, 1.0, 12, 5), "rho", lambda x, z: x * z), pr.TransportSuite(snapshots=True)
suite.add("q", pr.Transport(field, pr.Wind(field.mesh, (0.1, 0))))
for stop_time in sys.argv[2:]:
    options = dict(dt=0.1, output_every=0.2, checkpoint_every=0.2, resume=True, plot=False)
    field.assign(lambda x, z: x * z)
    pr.Simulation(suite, stop_time=float(stop_time), output=sys.argv[1], **options).run()
"""


def run(folder, stop_time):
    options = {"dt": 0.1, "checkpoint_every": 0.1, "resume": True, "plot": False, "case": "test"}
    return pr.Simulation(bubble_model(), stop_time=stop_time, output=folder, **options).run()


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def without_locks(tmp_path):
    """The environment of a job in which the folder `disk` has neither locks nor fallocate."""
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    source, library = Path(__file__).with_name("cluster_disk.c"), tmp_path / "cluster_disk.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-w", "-o", library, source, "-ldl"], check=True, timeout=60)
    (tmp_path / "disk").mkdir()
    # Some sites set the last one, and HDF5 then locks files whatever it is told.
    return {"LD_PRELOAD": str(library), "DISK": str((tmp_path / "disk").resolve()), "HDF5_USE_FILE_LOCKING": "TRUE"}


def test_with_locks_refused_a_job_writes_and_resumes(launch, tmp_path, without_locks):
    output = launch("-c", RUN, "disk/run", 0.2, 0.4, ranks=2, **without_locks).succeed().output
    assert "resuming from step 2" in output and "touches the whole file" not in output
    assert re.findall("warning: (.*?)\\.", output) == ["'disk/run' is on a file system without locks"] * 2
    assert (tmp_path / "disk/run/snapshots.xdmf").read_text().count("<Time ") == 3


@pytest.mark.slow
def test_with_locks_refused_kernels_are_cached_and_results_are_the_same_and_drawn(launch, tmp_path, without_locks):
    # The lock with which ranks take turns to compile is refused too. MPI's own temporary files stay where they are.
    script = "import tempfile; tempfile.tempdir = 'disk'" + RUN
    environment = without_locks | {"NUMBA_CACHE_DIR": str(tmp_path / "disk/cache")}
    launch("-c", script, "disk/run", 0.2, ranks=2, **environment).succeed(600)
    output = launch("-c", script, "disk/run", 0.4, ranks=2, NUMBA_DEBUG_CACHE="1", **environment).succeed().output
    assert "data loaded from" in output and "data saved to" not in output
    launch("-c", RUN, "plain", 0.2, 0.4, ranks=2).succeed()
    assert_same_run(tmp_path / "disk/run", tmp_path / "plain")
    launch("-m", "parrecov", "plot", "disk/run", **environment).succeed()
    assert (tmp_path / "disk/run/plots/animation.gif").exists()


def names_made_in(folders, action):
    """All that `action` makes in those folders, even for a moment. Linux's inotify reports them."""
    libc, on_creation = ctypes.CDLL(None), 0x100
    with os.fdopen(libc.inotify_init1(os.O_NONBLOCK), "rb") as stream:
        for folder in folders:
            folder.mkdir(parents=True, exist_ok=True)
            assert libc.inotify_add_watch(stream.fileno(), bytes(folder), on_creation) > 0
        action()
        events, names = stream.read(), set()
    while events:
        *_, length = struct.unpack_from("iIII", events)
        names.add(events[16 : 16 + length].rstrip(b"\0").decode())
        events = events[16 + length :]
    return names


def test_a_job_makes_no_files_but_drafts_of_its_own(launch, tmp_path):
    folders = [tmp_path / "run/snapshots", tmp_path / "run/checkpoints"]
    names = names_made_in(folders, lambda: launch("-c", RUN, "run", 0.2, ranks=2).succeed())
    assert names == {".step_000000000.nc.part", ".step_000000002.nc.part", ".step_000000002.h5.part"}


@pytest.mark.mpi
def test_stripes_of_any_length_make_the_same_file_and_each_has_one_writer(folder, monkeypatch):
    mesh = pr.box_mesh(1.0, 1.0, 1.0, 5, 4, 1)
    target, own_stripes = RunFolder(WORLD, folder, "", overwrite=False, resume=False), stripes._own_stripes

    @given(strategies.integers(1, 700), strategies.integers(1, 4), strategies.integers(1, 3))
    def check(length, outer, inner):
        touched = set()

        def noted(comm, share):
            for first, values in own_stripes(comm, share):
                touched.update({values.itemsize * word // (8 * length) for word in (first, first + len(values) - 1)})
                yield first, values

        monkeypatch.setattr(stripes, "_STRIPE", 8 * length)
        monkeypatch.setattr(stripes, "_own_stripes", noted)
        rng = np.random.default_rng(WORLD.rank)
        reals = rng.normal(size=(len(mesh.cells), outer, inner)).astype(np.float32 if length % 2 else float)
        whole = rng.integers(2**62, size=(len(mesh.facets), 2))
        arrays = {
            "reals": Distributed(mesh.cells, reals, (outer, mesh.cells.total, inner), points_last=True),
            "whole": Distributed(mesh.facets, whole, (mesh.facets.total, 2)),
        }
        write_file(target, "file.h5", arrays, lambda file: None)
        expected = gather_rows(mesh, mesh.cells, reals).swapaxes(0, 1), gather_rows(mesh, mesh.facets, whole)
        found = on_first_rank(WORLD, lambda: datasets(folder / "file.h5"))
        np.testing.assert_equal((found["reals"], found["whole"]), expected)
        assert WORLD.allreduce(len(touched)) == len(set().union(*WORLD.allgather(touched)))

    check()
    target.close()


@pytest.mark.mpi
@pytest.mark.parametrize("when", ["writing", "flushing"])
def test_a_disk_that_is_full_for_one_rank_fails_on_all_and_loses_nothing(folder, monkeypatch, when):
    def open_full(path, mode="r", *arguments, plain=Path.open, **options):
        is_full = mode == "r+b" and path.name.endswith(".h5.part")
        return plain(Path("/dev/full"), mode, buffering=0) if is_full else plain(path, mode, *arguments, **options)

    def flush_full(descriptor, plain=os.fsync):
        if Path(f"/proc/self/fd/{descriptor}").readlink().name.endswith(".h5.part"):
            raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
        plain(descriptor)

    run(folder, 0.2)
    before = contents(folder / "checkpoints")
    with monkeypatch.context() as patch, pytest.raises(pr.RunError, match=r"003\.h5': .*\. Free some space"):
        patch.setattr(stripes, "_STRIPE", 16)
        if WORLD.rank == WORLD.size - 1:
            patch.setattr(*((Path, "open", open_full) if when == "writing" else (os, "fsync", flush_full)))
        run(folder, 0.4)
    WORLD.Barrier()
    assert summary(folder)["status"] == "failed"
    assert contents(folder / "checkpoints") == before
    WORLD.Barrier()
    assert run(folder, 0.4)["steps"] == 4


@pytest.mark.mpi
def test_a_checkpoint_that_cannot_be_read_is_not_called_damaged_nor_passed_over(folder, monkeypatch):
    def of_system(number):
        return OSError(number, os.strerror(number))

    def failing(plain, error, applies):
        def call(subject, *arguments, **options):
            if applies(subject):
                raise error
            return plain(subject, *arguments, **options)

        return call

    def is_newest(path):
        return path.name == "step_000000002.h5"

    run(folder, 0.2)
    before = contents(folder)
    for owner, name, applies, error, words, rank in [
        (Path, "open", is_newest, of_system(errno.EACCES), "Permission denied", 0),
        (Path, "open", is_newest, of_system(errno.ESTALE), "Stale file handle", WORLD.size - 1),
        (Path, "iterdir", lambda path: path.name == "checkpoints", of_system(errno.EACCES), "Permission denied", 0),
        (h5py.Dataset, "__getitem__", lambda dataset: True, MemoryError(), "out of memory", WORLD.size - 1),
        (h5py.File, "__init__", lambda file: True, ValueError("HDF5 is too old for that."), "too old for that", 0),
    ]:
        with monkeypatch.context() as patch, pytest.raises(pr.InputError, match=f"cannot read .*{words}") as refusal:
            if WORLD.rank == rank:
                patch.setattr(owner, name, failing(getattr(owner, name), error, applies))
            run(folder, 0.4)
        assert not re.search("damaged|overwrite", str(refusal.value).replace(str(folder), ""))
    assert contents(folder) == before


def test_a_checkpoint_packed_with_a_filter_that_hdf5_lacks_is_not_called_damaged(folder):
    def repack():
        with h5py.File(folder / "checkpoints/step_000000001.h5", "r+") as file:
            shape, attributes = file["rho"].shape, dict(file["rho"].attrs)
            del file["rho"]
            packed = file.create_dataset("rho", shape, float, chunks=shape, compression=300, allow_unknown_filter=True)
            packed.id.write_direct_chunk((0, 0), b"packed")
            packed.attrs.update(attributes)

    run(folder, 0.1)
    on_first_rank(WORLD, repack)
    with pytest.raises(pr.InputError, match="may well be sound"):
        run(folder, 0.2)


def test_an_hdf5_that_cannot_be_told_not_to_lock_resumes_and_draws(folder, monkeypatch):
    def old_file(file, *arguments, plain=h5py.File.__init__, **options):
        if "locking" in options:
            raise ValueError("HDF5 version >= 1.12.1 or 1.10.x >= 1.10.7 required for file locking options.")
        plain(file, *arguments, **options)

    monkeypatch.setattr(h5py.File, "__init__", old_file)
    for stop_time in 0.1, 0.2:
        simulation = pr.Simulation(
            bubble_model(comm=ALONE), dt=0.1, stop_time=stop_time, output=folder, resume=True, plot=False
        )
        simulation.run(lambda report: report.section("w", 0.1))
    assert (folder / "snapshots.xdmf").read_text().count("<Time ") == 3
