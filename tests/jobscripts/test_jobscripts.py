"""jobscripts/: those for Slurm under a real one (`make test-slurm`), those for PBS with stand-ins for its commands."""

import os
import subprocess
import sys
import time

import pytest
from helpers import BUBBLE, ROOT, assert_same_run, summary

pytestmark = pytest.mark.slow
FLAGS = ["--dx", "400", "--no-plot"]


@pytest.fixture
def settings(launch, tmp_path):
    """The scripts' settings, as environment variables."""
    output = tmp_path / "a & <é>"
    return {**os.environ, "ACTIVATE": f"{sys.prefix}/bin/activate", "DRIVER": str(BUBBLE), "OUTPUT": str(output)}


def call(command, folder, environment):
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600, check=True
    ).stdout


def submit(script, folder, settings, *flags):
    """Run a job to its end, requeues included, and return its log."""
    job = call(["sbatch", "--parsable", "--time=1", ROOT / "jobscripts" / script, *flags], folder, settings).strip()
    deadline = time.monotonic() + 900
    while call(["squeue", "--noheader", "--job", job], folder, settings):
        assert time.monotonic() < deadline
        time.sleep(1)
    return (folder / f"slurm-{job}.out").read_text()


@pytest.mark.slurm
def test_slurm_requeues_until_the_bubble_is_done(launch, settings, tmp_path):
    # On any machine, the run must outlast the minute that is Slurm's shortest limit.
    launch(BUBBLE, "--dt", 0.1, "--tmax", 30, "--no-plot", "--output", "probe", ranks=2).succeed(300)
    flags = ["--dt", f"{min(1000 * summary(tmp_path / 'probe')['seconds_per_step'] / 90, 1):.2g}"]
    log = submit("slurm_requeue.sh", tmp_path, settings, *flags, "--checkpoint-every", "100")
    print(log)
    assert "stopped by --walltime" in log and "resuming from step" in log and "TIME LIMIT" not in log
    assert summary(tmp_path / "a & <é>")["status"] == "finished"
    launch(BUBBLE, *flags, "--output", "unbroken", ranks=2).succeed(600)
    assert_same_run(tmp_path / "a & <é>", tmp_path / "unbroken")


@pytest.mark.slurm
def test_slurm_run(settings, tmp_path):
    assert "finished at t = 1000 s" in submit("slurm_run.sh", tmp_path, settings, *FLAGS)
    assert summary(tmp_path / "a & <é>")["ranks"] == 2


@pytest.mark.slurm
def test_slurm_scaling(settings, tmp_path):
    submit("slurm_scaling.sh", tmp_path, settings, *FLAGS)
    assert [line[:7] for line in (tmp_path / "a & <é>/scaling.csv").read_text().splitlines()[1:]] == [
        "1,1250,",
        "2,1250,",
    ]


@pytest.mark.parametrize(
    ("script", "limit", "result"),
    [
        ("run", "01:00:00", "summary.json"),
        ("requeue", "00:00:01", "summary.json"),
        ("scaling", "", "ranks-2/summary.json"),
    ],
)
def test_pbs(settings, tmp_path, script, limit, result):
    commands = {"qstat": f"echo '    Resource_List.walltime = {limit}'", "qsub": 'exec bash "${@: -1}"'}
    for name, text in commands.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "nodes").write_text("localhost\nlocalhost\n")
    pbs = {"PBS_JOBID": "7.server", "PBS_O_WORKDIR": str(tmp_path), "PBS_NODEFILE": str(tmp_path / "nodes")}
    settings |= pbs | {"PATH": f"{tmp_path}:{settings['PATH']}", "FLAGS": " ".join([*FLAGS, "--tmax", "12"])}
    job = subprocess.run(
        ["bash", ROOT / f"jobscripts/pbs_{script}.sh"], env=settings, capture_output=True, text=True, timeout=600
    )
    assert job.returncode == (75 if script == "requeue" else 0), job.stderr
    assert job.stdout.count("stopped by --walltime") == (2 if script == "requeue" else 0)
    finished = summary((tmp_path / "a & <é>" / result).parent)
    assert (finished["status"], finished["time"], finished["ranks"]) == ("finished", 12, 2)
