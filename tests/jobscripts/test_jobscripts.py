"""jobscripts/: those for Slurm under a real one (`make test-slurm`), those for PBS with stand-ins for its commands."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers import BUBBLE, ROOT, assert_same_run, summary

from parrecov.runtime.startup import MPI

slow = pytest.mark.slow
FLAGS = ["--dx", "400", "--no-plot"]
# For an array: task N runs for 12 N seconds, and the first job of STOPPING_TASK stops after one step.
TASK_DRIVER = f"""
import os, pathlib, runpy, sys
task = os.environ.get("SLURM_ARRAY_TASK_ID") or os.environ["ARRAY_TASK"]
if task == os.environ["STOPPING_TASK"] and not pathlib.Path(sys.argv[2], "checkpoints").exists():
    sys.argv += ["--walltime", "0:01"]
sys.argv += ["--tmax", str(12 * int(task))]
runpy.run_path({str(BUBBLE)!r}, run_name="__main__")
""".lstrip()


@pytest.fixture
def settings(launch, tmp_path):
    """The scripts' settings, as environment variables."""
    output = tmp_path / "a & <é>"
    return {**os.environ, "ACTIVATE": f"{sys.prefix}/bin/activate", "DRIVER": str(BUBBLE), "OUTPUT": str(output)}


def call(command, folder, environment):
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=600, check=True
    ).stdout


def wait_until(condition, timeout=900):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def submit(script, folder, settings, *flags, options=("--time=1",)):
    """Run a job to its end, requeues included, and return its log, or those of its tasks."""
    job = call(["sbatch", "--parsable", *options, ROOT / "jobscripts" / script, *flags], folder, settings).strip()
    try:
        wait_until(lambda: not call(["squeue", "--noheader", "--job", job], folder, settings))
    finally:
        call(["scancel", "--quiet", job], folder, settings)
    return "".join(path.read_text() for path in sorted(folder.glob(f"slurm-{job}*.out")))


def with_stand_ins(settings, folder, limit="01:00:00", ranks=2):
    """The environment of a job under either scheduler. `qsub` runs the next job at once, with the variables of -v."""
    qsub = r"""
        [[ $* != *depend=*[[]* ]] || { echo "cannot have dependancy on subjob" >&2; exit 1; }
        [[ $* =~ -v\ ([A-Z_,]+) ]]
        passed=$(for name in ${BASH_REMATCH[1]//,/ }; do declare -p $name; done)
        unset ACTIVATE DRIVER OUTPUT FLAGS ARRAY_TASK PBS_ARRAY_INDEX
        eval "$passed"
        PBS_JOBID=8.server exec bash "${@: -1}"
    """
    commands = {"qstat": f"echo '    Resource_List.walltime = {limit}'", "qsub": qsub, "squeue": f"echo {limit}"}
    for name, text in commands.items():
        (folder / name).write_text(f"#!/bin/bash\n{text}\n")
        (folder / name).chmod(0o755)
    (folder / "nodes").write_text("localhost\n" * ranks)
    pbs = {"PBS_JOBID": "7.server", "PBS_O_WORKDIR": str(folder), "PBS_NODEFILE": str(folder / "nodes")}
    return settings | pbs | {"SLURM_NTASKS": str(ranks), "PATH": f"{folder}:{settings['PATH']}"}


def run_script(script, folder, settings):
    command = ["bash", ROOT / f"jobscripts/{script}.sh"]
    return subprocess.run(command, cwd=folder, env=settings, capture_output=True, text=True, timeout=600)


@slow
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


@slow
@pytest.mark.slurm
def test_slurm_run(settings, tmp_path):
    assert "finished at t = 1000 s" in submit("slurm_run.sh", tmp_path, settings, *FLAGS)
    assert summary(tmp_path / "a & <é>")["ranks"] == 2


@slow
@pytest.mark.slurm
def test_slurm_scaling(settings, tmp_path):
    submit("slurm_scaling.sh", tmp_path, settings, *FLAGS)
    assert [line[:7] for line in (tmp_path / "a & <é>/scaling.csv").read_text().splitlines()[1:]] == [
        "1,1250,",
        "2,1250,",
    ]


@slow
@pytest.mark.slurm
@pytest.mark.parametrize("has_output", [False, True])
def test_one_task_of_a_slurm_array_requeues_alone(settings, tmp_path, has_output):
    (tmp_path / "task.py").write_text(TASK_DRIVER)
    settings |= {"DRIVER": "task.py", "STOPPING_TASK": "2"}  # The last task has the number of the whole array.
    if not has_output:
        del settings["OUTPUT"]
    options = "--array=1-2", "--ntasks=1", "--time=10"
    submit("slurm_requeue.sh", tmp_path, settings, *FLAGS, options=options)
    first, second = (path.read_text() for path in sorted(tmp_path.glob("slurm-*_?.out")))
    assert first.count("finished at t = 12 s") == 1 and "resuming" not in first and "REQUEUE" not in first, first
    assert re.search("stopped by --walltime.*resuming from step 1.*finished at t = 24 s", second, re.DOTALL), second
    (output,) = tmp_path.glob("a & <é>" if has_output else "out/*")
    assert [summary(output / f"task-{task}")["time"] for task in (1, 2)] == [12, 24]


@slow
@pytest.mark.slurm
@pytest.mark.parametrize("script", ["run", "requeue"])
def test_slurms_signal_to_the_script_gives_a_checkpoint(settings, tmp_path, script):
    # Slurm looks every 30 s, and signals up to 30 s early: so from 30 s after the start, and long before --walltime.
    options = "--time=5", "--signal=B:USR1@235"
    flags = *FLAGS, "--dt", "0.1", "--tmax", "1e6", "--checkpoint-every", "1e6", "--output-every", "1e5"
    log = submit(f"slurm_{script}.sh", tmp_path, settings | {"MOST_JOBS": "1"}, *flags, options=options)
    assert "stopped by SIGUSR1" in log, log
    assert summary(tmp_path / "a & <é>")["status"] == "stopped" and any(tmp_path.glob("a*/checkpoints/step_*.h5"))


@pytest.mark.skipif(MPI.get_vendor()[0] != "Open MPI", reason="only Open MPI binds ranks unasked")
@pytest.mark.parametrize(
    "script",
    [
        "slurm_run",
        *(pytest.param(name, marks=slow) for name in ("slurm_requeue", "slurm_scaling")),
        *(pytest.param(name, marks=slow) for name in ("pbs_run", "pbs_requeue", "pbs_scaling")),
    ],
)
def test_the_scripts_bind_their_ranks(settings, tmp_path, script):
    topology = "/sys/devices/system/cpu/cpu{}/topology/thread_siblings"
    if len({Path(topology.format(thread)).read_text() for thread in os.sched_getaffinity(0)}) < 2:
        pytest.skip("needs two cores")
    old_setting = "export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe"  # as in release 0.1
    (tmp_path / "activate").write_text(f". '{settings['ACTIVATE']}'\n{old_setting}\n")
    (tmp_path / "cores.py").write_text("import os; os.write(1, f'cores {os.sched_getaffinity(0)}\\n'.encode())")
    settings = with_stand_ins(settings, tmp_path) | {"ACTIVATE": str(tmp_path / "activate"), "DRIVER": "cores.py"}
    job = run_script(script, tmp_path, settings)
    first, second = ({*cores.split(", ")} for cores in re.findall("cores {(.*)}", job.stdout)[-2:])
    assert first.isdisjoint(second)


@slow
def test_one_task_of_a_pbs_array_goes_on_in_its_own_folder(settings, tmp_path):
    (tmp_path / "task.py").write_text(TASK_DRIVER)
    settings = with_stand_ins(settings, tmp_path, ranks=1)
    settings |= {"DRIVER": "task.py", "STOPPING_TASK": "2", "FLAGS": " ".join(FLAGS)}
    for task, code in (1, 0), (2, 75):
        array = {"PBS_JOBID": f"7[{task}].server", "PBS_ARRAY_INDEX": str(task)}
        job = run_script("pbs_requeue", tmp_path, settings | array)
        assert job.returncode == code, job.stderr
        assert summary(tmp_path / f"a & <é>/task-{task}")["time"] == 12 * task


@slow
@pytest.mark.parametrize(("driver", "next_jobs"), [("waits", 1), ("fails", 0)])
def test_a_signal_during_the_start_does_not_end_a_chain_of_jobs(settings, tmp_path, driver, next_jobs):
    handler = {"waits": "signal.SIG_DFL", "fails": "lambda *_: os._exit(1)"}[driver]
    (tmp_path / "slow.py").write_text(
        f"import os, signal, time; signal.signal(signal.SIGUSR1, {handler}); open('begun', 'w'); time.sleep(100)"
    )
    settings = with_stand_ins(settings, tmp_path, ranks=1) | {"DRIVER": "slow.py"}
    (tmp_path / "qsub").write_text("#!/bin/sh\necho next job")
    command = ["bash", ROOT / "jobscripts/pbs_requeue.sh"]
    with subprocess.Popen(command, env=settings, stdout=subprocess.PIPE, text=True) as job:
        wait_until((tmp_path / "begun").exists, 100)
        job.send_signal(signal.SIGUSR1)
        assert job.communicate(timeout=60)[0].count("next job") == next_jobs
    assert job.returncode == (75 if next_jobs else 1)


@slow
@pytest.mark.parametrize(
    ("script", "limit", "result"),
    [
        ("run", "01:00:00", "summary.json"),
        ("requeue", "00:00:01", "summary.json"),
        ("scaling", "", "ranks-2/summary.json"),
    ],
)
def test_pbs(settings, tmp_path, script, limit, result):
    settings = with_stand_ins(settings, tmp_path, limit) | {"FLAGS": " ".join([*FLAGS, "--tmax", "12"])}
    job = run_script(f"pbs_{script}", tmp_path, settings)
    assert job.returncode == (75 if script == "requeue" else 0), job.stderr
    assert job.stdout.count("stopped by --walltime") == (2 if script == "requeue" else 0)
    finished = summary((tmp_path / "a & <é>" / result).parent)
    assert (finished["status"], finished["time"], finished["ranks"]) == ("finished", 12, 2)


@pytest.mark.parametrize("script", ["slurm_run.sh", "slurm_requeue.sh"])
def test_a_signal_before_the_launch_is_not_lost(tmp_path, script):
    (tmp_path / "activate").write_text("squeue() { echo 10:00; }; scontrol() { echo $1; }; kill -USR1 $$")
    settings = {"ACTIVATE": "./activate", "LAUNCHER": "echo launched", "SLURM_JOB_ID": "1", "SLURM_NTASKS": "1"}
    command = ["bash", ROOT / "jobscripts" / script]
    job = subprocess.run(command, cwd=tmp_path, env=os.environ | settings, capture_output=True, text=True, timeout=20)
    assert (job.returncode, job.stdout) == (75, "requeue\n" if "requeue" in script else "")
