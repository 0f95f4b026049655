"""Whole jobs, started as a user would: exit codes, messages, signals and kills."""

import os
import random
import re
import signal
import time

import pytest
from helpers import BUBBLE, assert_same_run, datasets, summary

SMALL = BUBBLE, "--nx", 16, "--nz", 8, "--no-plot", "--output", "run"


def wait_until(condition, job, timeout=100):
    deadline = time.monotonic() + timeout
    while not condition():
        assert job.process.poll() is None, job.wait().output
        assert time.monotonic() < deadline
        time.sleep(0.0005)


def is_alive(process):
    try:
        with open(f"/proc/{process}/stat") as stream:  # noqa: PTH123
            return stream.read().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def test_petsc_options_reach_the_solver_and_a_log_gets_plain_lines(launch):
    flags = "--tmax", 25, "--dt", 10, "-si_ksp_view", "-si_ksp_type", "gcr", "-si_ksp_converged_reason"
    output = launch(*SMALL, *flags, ranks=2).succeed().output
    assert "type: gcr" in output and "FieldSplit with Schur preconditioner" in output
    assert output.count("the last step is 5 s") == output.count("100%") == 1
    assert "\x1b" not in output and "[#" not in output


@pytest.mark.parametrize(
    ("flags", "ranks", "code", "message"),
    [
        (["--dt", "0"], 3, 2, "--dt: must be a finite number above zero"),
        (["-si_ksp_veiw"], 2, 2, "no solver reads the PETSc option -si_ksp_veiw"),
        (["-si_ksp_type", "nonesuch"], 0, 2, "nonesuch"),
        (["-si_ksp_max_it", "1", "-si_pc_type", "none"], 2, 1, r"step 1, .*DIVERGED_(MAX_IT|ITS).*Courant number"),
    ],
)
def test_a_failure_is_one_message(launch, flags, ranks, code, message):
    job = launch(*SMALL, *flags, ranks=ranks).wait()
    assert job.code == code
    assert len(re.findall(f"^error: .*{message}", job.output, re.MULTILINE)) == job.output.count("error: ") == 1
    assert "Traceback" not in job.output


def test_a_full_disk_is_one_message_and_a_clean_exit(launch):
    script = f"""
import resource, runpy, parrecov
parrecov.Field  # MPI has large files of its own.
resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))
runpy.run_path({str(BUBBLE)!r}, run_name="__main__")
"""
    job = launch("-c", script, *SMALL[1:]).wait()
    assert job.code == 1 and job.output.count("error: ") == 1 and "Free some space" in job.output


def test_the_launcher_of_another_mpi_is_refused(launch):
    job = launch(*SMALL, PMI_SIZE="4", PMI_RANK="0").wait()
    assert job.code == 2 and "launcher started 4 ranks, but each runs alone" in job.output


def test_a_failure_on_one_rank_ends_the_job(launch):
    script = """
import parrecov as pr
field = pr.Field(pr.slice_mesh(1, 1, 4, 4), "rho")
if field.mesh.comm.rank == 1:
    raise KeyError('lost')
field.max()
"""
    job = launch("-c", script, ranks=3).wait(60)
    assert job.code != 0 and "rank 1 failed" in job.output
    assert job.output.count("KeyError: 'lost'") == 1


@pytest.mark.slow
def test_a_users_test_that_fails_on_one_rank_fails_the_run(launch, tmp_path):
    (tmp_path / "test_mine.py").write_text("""
import pytest
from mpi4py import MPI
def test_ends(): assert MPI.COMM_WORLD.rank != 2
@pytest.mark.skipif(MPI.COMM_WORLD.rank > 0, reason="work for one")
def test_alone(): pass
def test_passes(): MPI.COMM_WORLD.Barrier()
def test_leaves_the_others_waiting():
    assert MPI.COMM_WORLD.rank != 1
    MPI.COMM_WORLD.Barrier()
""")
    job = launch("-m", "pytest", "--with-mpi", "-v", "--color=no", ranks=3).wait(60)
    assert job.code != 0
    assert re.search(r"test_ends FAILED.*test_passes PASSED.*waiting on rank 1", job.output, re.DOTALL)


@pytest.mark.slow
def test_sigusr1_to_the_launcher_stops_the_run(launch, tmp_path):
    job = launch(*SMALL, "--tmax", 1e6, "--dt", 0.1, ranks=2)
    wait_until((tmp_path / "run/snapshots.xdmf").exists, job)
    job.process.send_signal(signal.SIGUSR1)
    assert job.wait().code == 75
    assert summary(tmp_path / "run")["status"] == "stopped"


@pytest.mark.parametrize("kills", [1, pytest.param(50, marks=pytest.mark.slow)])
def test_killed_jobs_resume_to_the_same_bits(launch, tmp_path, kills):
    folder, chance = tmp_path / "a & <é>", random.Random(kills)
    flags = [
        BUBBLE,
        "--dx",
        500,
        "--dt",
        0.1,
        "--output-every",
        0.2,
        "--checkpoint-every",
        0.3,
        "--no-plot",
        "--resume",
    ]
    during_writes = 0
    for kill in range(kills):
        stale = {*folder.rglob("*.part")}
        job, begun = launch(*flags, "--tmax", 1e3, "--output", folder, ranks=2), time.time()
        wait_until(
            lambda t=begun: (folder / "summary.json").exists() and (folder / "summary.json").stat().st_mtime > t, job
        )
        ranks = job.ranks()
        time.sleep(chance.uniform(0, 0.15))
        if part := ["checkpoints/*.part", "snapshots/*.part", None][kill % 3]:
            wait_until(lambda part=part: any(folder.glob(part)), job)
        job.kill(chance.choice([[job.process.pid, *ranks], ranks[:1], ranks[1:], [job.process.pid]]))
        assert job.wait(10).code != 0
        deadline = time.monotonic() + 10
        while any(map(is_alive, ranks)):
            assert time.monotonic() < deadline
            time.sleep(0.01)
        assert "damaged" not in job.output
        during_writes += bool({*folder.rglob("*.part")} - stale)
        assert summary(folder)["status"] in ("running", "stopped", "failed")
        assert all(datasets(path) for path in folder.glob("*/step_*"))
    print(f"{during_writes} of {kills} kills left a half-written file")
    tmax = len((folder / "timeseries.csv").read_text().splitlines()) // 10 + 2
    for output in folder, tmp_path / "unbroken":
        launch(*flags, "--tmax", tmax, "--output", output, ranks=2).succeed(600)
    assert_same_run(folder, tmp_path / "unbroken")
    assert not list(folder.rglob("*.part"))


@pytest.mark.slow
def test_the_command_runs_draws_and_compares(launch, tmp_path):
    launch("-m", "parrecov", "bubble", *SMALL[1:], "--tmax", 20, "--output-every", 10).succeed()
    assert summary(tmp_path / "run")["case"] == "bubble"
    launch("-m", "parrecov", "plot", "run").succeed()
    assert sorted(os.listdir(tmp_path / "run/plots")) == ["animation.gif", "latest.png", "timeseries.png"]  # noqa: PTH208
    assert re.search(
        r"^1,128,[\d.e-]+,1.00,1$", launch("-m", "parrecov", "scaling", "run").succeed().output, re.MULTILINE
    )
    for arguments, message in [(["plot", "."], "holds no snapshots"), (["buble"], "is no command")]:
        job = launch("-m", "parrecov", *arguments).wait()
        assert job.code == 2 and message in job.output


@pytest.mark.slow
def test_the_doctor_names_a_broken_library_and_its_fix(launch, tmp_path):
    (tmp_path / "petsc4py.py").write_text("raise ImportError('libpetsc.so is missing')")
    job = launch("-m", "parrecov", "doctor").wait()
    assert job.code == 1
    assert re.search(r"FAULT +petsc4py +ImportError: libpetsc.so is missing\n +fix +Load", job.output)
    assert re.search(r"ok +h5py .*(serial|parallel) HDF5", job.output)
