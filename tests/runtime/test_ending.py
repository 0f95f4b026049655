"""However one rank ends, the job does not hang; and ranks that merely work on are left to it."""

import pytest

pytestmark = pytest.mark.slow
# The script of each test goes on from here. Ranks that wait for one that has ended are found after 1 s, not 20.
START = """
from sys import exit as early_exit
import os, signal, sys, time
import numpy as np
import parrecov as pr
from mpi4py import MPI
world, rank = MPI.COMM_WORLD, MPI.COMM_WORLD.rank
field = pr.Field(pr.slice_mesh(1, 1, 8, 4), "rho")
from parrecov.runtime import deadlock
deadlock._SILENCE = 1.0
"""
FOUND, FAILED = "has ended, and all ranks that have not are waiting", "rank 1 failed"


@pytest.mark.parametrize(
    ("failure", "code", "message"),
    [
        ("raise SystemExit", 1, FOUND),
        ("raise SystemExit(0)", 1, FOUND),
        ("raise SystemExit(3)", 1, FOUND),
        ("raise SystemExit('no luck')", 1, "no luck"),
        ("early_exit(3)", 1, FOUND),
        ("sys.exit()", 1, FOUND),
        ("sys.exit(3)", 3, FAILED),
        ("sys.exit(256)", 1, FAILED),
        ("quit(4)", 4, FAILED),
        ("quit()", 1, FOUND),
        ("MPI.Finalize()", 1, FOUND),
        ("os.kill(os.getpid(), signal.SIGINT); time.sleep(9)", 1, "KeyboardInterrupt"),
        ("sys.excepthook = lambda *_: print('my hook', flush=True); 1 / 0", 1, FAILED),
        ("sys.excepthook = lambda *_: early_exit(0); 1 / 0", 1, FAILED),
        ("sys.stdout.close(); sys.stderr.close(); 1 / 0", 1, ""),
    ],
)
def test_one_rank_that_leaves_ends_the_job(launch, failure, code, message):
    job = launch("-c", f"{START}if rank == 1:\n    {failure}\nfield.max()", ranks=2).wait(60)
    assert job.code == code and message in job.output, job.output


@pytest.mark.parametrize(
    "rest",
    [
        "if rank != 1: world.Barrier()",
        "if rank == 2: world.Barrier()",
        "if rank % 2: world.recv(source=0)",
        "if rank != 3: pr.box_mesh(1, 1, 1, 4, 4, 1)",
        "from parrecov.runtime.startup import PETSc\nif rank: PETSc.COMM_WORLD.barrier()",  # It holds Python's lock.
        "half = world.Split(rank // 2)\nif rank != 3: pr.Field(pr.slice_mesh(1, 1, 8, 4, comm=half), 'rho').max()",
        # The ranks end one after another, and rank 1 begins to wait before the last does.
        "time.sleep([6, 0, 3, 0][rank])\nif rank == 1: world.Barrier()",
    ],
)
def test_ranks_that_wait_for_one_that_has_ended_are_found(launch, rest):
    job = launch("-c", START + rest, ranks=4).wait(90)
    assert job.code == 1 and job.output.count(FOUND) == 1, job.output


@pytest.mark.parametrize(
    "rest",
    [
        "if rank == 0: time.sleep(8)",
        "if rank: raise SystemExit(0)\nwhile time.monotonic() < end: world.Iprobe()",
        # Long calls that hold Python's lock, with calls to MPI between them
        "import ctypes\nfor _ in range(4 * (rank == 0)): world.Iprobe(); world.Iprobe(); ctypes.PyDLL(None).sleep(2)",
        "pair = world.Split(rank // 2)\nwhile rank < 2 and pair.bcast(time.monotonic() < end): pair.Barrier()",
        "if rank == 2: time.sleep(8)\nworld.gather(rank)",  # Rank 1 ends, while rank 0 waits for rank 2.
        "try: sys.exit(2)\nexcept SystemExit: pass\nif rank == 0: time.sleep(8)",
        # Old releases of petsc4py cannot free a mesh once MPI has ended.
        "del field\nif rank == 0: time.sleep(8)\nMPI.Finalize()",
    ],
)
def test_ranks_may_work_on_long_after_others_have_ended(launch, rest):
    script = f"{START}end = time.monotonic() + 8\n{rest}\nif rank == 0: print('done')"
    output = launch("-c", script, ranks=3).succeed(90).output
    assert "done" in output and "error" not in output.lower(), output


@pytest.mark.parametrize(
    "script",
    [
        "import parrecov as pr\nfrom mpi4py import MPI\n1 / (MPI.COMM_WORLD.rank - 1)\npr.slice_mesh(1, 1, 4, 4)",
        "import sys, traceback\nsys.excepthook = lambda *error: (traceback.print_exception(*error), sys.exit(5))\n"
        f"{START}1 / (rank - 1)\nfield.max()",
    ],
    ids=["before parrecov is used", "with an earlier hook that exits"],
)
def test_an_exception_ends_the_job(launch, script):
    job = launch("-c", script, ranks=2).wait(60)
    assert job.code != 0 and "ZeroDivisionError" in job.output


def test_a_rank_that_leaves_pytest_ends_the_job(launch, tmp_path):
    (tmp_path / "test_mine.py").write_text(f"{START}def test_leaves():\n    if rank == 1: raise KeyboardInterrupt")
    job = launch("-m", "pytest", "--with-mpi", ranks=2).wait(60)
    assert job.code != 0 and "error: rank 1" in job.output


def test_an_exit_before_the_first_use_of_parrecov_ends_the_job(launch):
    script = "import sys, parrecov as pr\nfrom mpi4py import MPI\nif MPI.COMM_WORLD.rank: sys.exit(3)\npr.slice_mesh"
    assert launch("-c", script, ranks=2).wait(60).code == 3
