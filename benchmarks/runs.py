"""What the benchmarks share: the drivers, as modules and as jobs, and the bubble as a model."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import parrecov as pr

DRIVERS = Path(__file__).resolve().parents[1] / "drivers"
ENVIRONMENT = dict(os.environ)  # which lacks what MPI adds to this process as it starts
STEP_TIMERS = "transport", "forcing", "solve", "halos", "tracers", "condensation", "rest of step"
# A child's peak memory starts from its parent's, so a small process stands between.
_WATCHER = """
import resource, subprocess, sys, time
began = time.time()
code = subprocess.call(sys.argv[1:])
print("\\n", began, time.time() - began, 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code != 0)
"""


def driver(name: str) -> Any:
    """The module drivers/NAME.py."""
    specification: Any = importlib.util.spec_from_file_location(name, DRIVERS / f"{name}.py")
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def launch(*arguments: Any, ranks: int = 0, **environment: str) -> dict[str, Any]:
    """Run `python ARGUMENTS`. Returns its `printed` text, `wall` time, peak memory as `bytes`, and when it `began`."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    job = subprocess.run(
        [sys.executable, "-S", "-c", _WATCHER, *command],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
        env=ENVIRONMENT | environment,
    )
    if job.returncode:
        sys.exit(f"error: {' '.join(command)} failed.")
    printed, _, figures = job.stdout.rstrip().rpartition("\n")
    began, wall, peak = map(float, figures.split())
    return {"began": began, "wall": wall, "bytes": peak, "printed": printed}


def run_driver(name: str, flags: str, inspect: Callable[[Path], dict[str, Any]] | None = None) -> dict[str, Any]:
    """The summary of a run as a user starts it, with what `launch` gives and what `inspect` finds in its folder."""
    with tempfile.TemporaryDirectory() as folder:
        job = launch(DRIVERS / f"{name}.py", *flags.split(), "--output", folder)
        summary = json.loads(Path(folder, "summary.json").read_text())
        found = inspect(Path(folder)) if inspect else {}
    return summary | job | found


def bubble_model(shape: tuple[int, ...], dx: float, *, moist: bool = False, comm: Any = None) -> Any:
    """A bubble in the middle of `shape` (nx, [ny,] nz) cells of `dx` metres."""
    lengths = [n * dx for n in shape]
    warm_bubble = driver("bubble").warm_bubble
    make_mesh: Any = pr.slice_mesh if len(shape) == 2 else pr.box_mesh
    model = pr.CompressibleEuler(make_mesh(*lengths, *shape, comm=comm), pr.Saturated() if moist else pr.Isentropic())
    if len(shape) == 2:
        width, _ = lengths
        model.perturb_theta(lambda x, z: warm_bubble(x - width / 2, 0, z) / 300, relative=True)
    else:
        width, depth, _ = lengths
        model.perturb_theta(lambda x, y, z: warm_bubble(x - width / 2, y - depth / 2, z))
    return model


def report(measure: Callable[[], dict[str, Any]], table: Callable[[dict[str, Any]], list[str]]) -> None:
    """Run one benchmark alone."""
    print(*table(measure()), sep="\n")
