"""What the benchmarks share: the drivers, as modules and as jobs."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
DRIVERS = ROOT / "drivers"
ENVIRONMENT = dict(os.environ)  # which lacks what MPI adds to this process as it starts
# A child's peak memory starts from its parent's, so a small process stands between.
_WATCHER = """
import resource, subprocess, sys, time
began = time.time()
code = subprocess.call(sys.argv[1:])
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print("\\n", began, time.time() - began, usage.ru_utime + usage.ru_stime, 1024 * usage.ru_maxrss)
sys.exit(code != 0)
"""


class BenchmarkError(Exception):
    """Something cannot be measured, and the message says why."""


def driver(name: str) -> Any:
    """The module drivers/NAME.py."""
    specification: Any = importlib.util.spec_from_file_location(name, DRIVERS / f"{name}.py")
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def python_command(*arguments: Any, ranks: int = 0) -> list[str]:
    """`python ARGUMENTS`, under mpiexec if `ranks` is given."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    return [*launcher, sys.executable, *map(str, arguments)]


def launch(*arguments: Any, ranks: int = 0, **environment: str) -> dict[str, Any]:
    """Run `python ARGUMENTS`. Returns its `printed` text, `wall` and `cpu` time, peak `bytes`, and when it `began`."""
    command = python_command(*arguments, ranks=ranks)
    job = subprocess.run(
        [sys.executable, "-S", "-c", _WATCHER, *command],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
        env=ENVIRONMENT | environment,
    )
    if job.returncode:
        raise BenchmarkError(f"{' '.join(command)} failed.")
    printed, _, figures = job.stdout.rstrip().rpartition("\n")
    began, wall, cpu, peak = map(float, figures.split())
    return {"began": began, "wall": wall, "cpu": cpu, "bytes": peak, "printed": printed}


def run_driver(name: str, flags: str, inspect: Callable[[Path], dict[str, Any]] | None = None) -> dict[str, Any]:
    """The summary of a run as a user starts it, with what `launch` gives and what `inspect` finds in its folder."""
    with tempfile.TemporaryDirectory() as folder:
        job = launch(DRIVERS / f"{name}.py", *flags.split(), "--output", folder)
        summary = json.loads(Path(folder, "summary.json").read_text())
        found = inspect(Path(folder)) if inspect else {}
    return summary | job | found
