"""The dry baroclinic wave in parrecov and in dinosaur, at the same time, each on a core and at a step of its own."""

import json
import subprocess
from typing import Any

from cores import side_by_side
from runs import ENVIRONMENT, ROOT, BenchmarkError, run_driver
from tables import layout

# dinosaur has an environment of its own, since today's JAX needs a newer numpy than some builds of PETSc allow.
PYTHON = ROOT / ".venv" / "dinosaur" / "bin" / "python"
CELLS, LAYERS, STEP = 48, 30, 1800.0
DAY = 86400.0  # s
DAYS = 9  # The wave breaks on the last ones, which may then cost more.
LOW = 925e2, 975e2  # Pa. By then, the least surface pressure of a real wave is within these.


def is_installed() -> bool:
    check = [str(PYTHON), "-c", "import importlib.metadata as packages; packages.version('dinosaur')"]
    return PYTHON.exists() and not subprocess.run(check, capture_output=True).returncode


def run_parrecov(duration: float) -> dict[str, Any]:
    return run_driver("baroclinic_wave", f"--cells {CELLS} --nz {LAYERS} --dt {STEP} --tmax {duration}")


def run_dinosaur() -> dict[str, Any]:
    command = [str(PYTHON), str(ROOT / "benchmarks" / "dinosaur_wave.py"), str(DAYS)]
    job = subprocess.run(command, stdout=subprocess.PIPE, text=True, env=ENVIRONMENT | {"JAX_PLATFORMS": "cpu"})
    if job.returncode:
        raise BenchmarkError(f"{' '.join(command)} failed.")
    return json.loads(job.stdout.splitlines()[-1])


def measure() -> dict[str, Any]:
    def ours() -> dict[str, Any]:
        start, whole = run_parrecov(STEP), run_parrecov(DAYS * DAY)
        per_day = (whole["cpu"] - start["cpu"]) / (DAYS - STEP / DAY)
        return {"cpu_per_day": per_day, "least_pressure": whole["surface_pressure_min"]}

    run_parrecov(2 * STEP)  # compiles the kernels
    parrecov, dinosaur = side_by_side(ours, run_dinosaur)
    results = {"parrecov": parrecov, "dinosaur": dinosaur | {"least_pressure": dinosaur["least_pressures"][-1]}}
    for name, run in results.items():
        if not LOW[0] < run["least_pressure"] < LOW[1]:
            raise BenchmarkError(
                f"{name} made no baroclinic wave: its least surface pressure is {run['least_pressure'] / 100:.1f} hPa "
                f"on day {DAYS}."
            )
    return results


def table(results: dict[str, Any]) -> list[str]:
    ours, its = results["parrecov"], results["dinosaur"]
    ratio = f"{ours['cpu_per_day'] / its['cpu_per_day']:.2f}"
    rows = [
        ["mesh and step", f"C{CELLS}, {STEP:g} s", "T63, 900 s", ""],
        ["CPU time for a day", *(f"{run['cpu_per_day']:.1f} s" for run in (ours, its)), ratio],
        ["least surface pressure at the end", *(f"{run['least_pressure'] / 100:.1f} hPa" for run in (ours, its)), ""],
    ]
    peer = "dinosaur {dinosaur}, JAX {jax}".format(**its["versions"])
    title = f"{DAYS} days of the dry baroclinic wave with {LAYERS} layers, once, without start-up and compiling"
    return layout(title, ("", "parrecov", peer, "parrecov's over dinosaur's"), rows)
