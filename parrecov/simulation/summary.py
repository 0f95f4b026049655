"""What a run reports about itself."""

import platform
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import mpi4py
import numba
import numpy
import petsc4py
import scipy

from ..runtime.rounding import apart
from ..runtime.startup import MPI, PETSc
from ..runtime.timers import timers
from ..runtime.units import moment
from ..version import __version__
from .clock import Clock
from .model import Model

_UNITS = {
    "theta_prime": "K",
    "theta_e_prime": "K",
    "vapour": "kg/kg",
    "cloud": "kg/kg",
    "rain": "kg/kg",
    "rho": "kg/m³",
    "u": "m/s",
    "v": "m/s",
    "w": "m/s",
    "surface_pressure": "Pa",
    "surface_height": "m",
    "depth": "m",
    "vorticity": "1/s",
}


def library_versions() -> dict[str, str]:
    """The versions of parrecov and of all that it runs on."""
    vendor, release = MPI.get_vendor()
    return {
        "parrecov": __version__,
        "python": platform.python_version(),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "hdf5": h5py.version.hdf5_version,
        "h5py": h5py.__version__,
        **{module.__name__: module.__version__ for module in (petsc4py, mpi4py, numpy, scipy, numba)},
    }


@dataclass
class Tally:
    """What the summary needs from the steps so far. Checkpoints carry it from job to job."""

    initial: dict[str, float]
    latest: dict[str, float]
    largest_courant: float = 0.0
    iterations: float = 0
    seconds_per_step: float | None = None

    def add(self, diagnostics: dict[str, float], courant: float, seconds_per_step: float) -> None:
        """Of one more step."""
        self.latest, self.seconds_per_step = diagnostics, seconds_per_step
        self.largest_courant = max(self.largest_courant, courant)
        self.iterations += diagnostics.get("solver_iterations", 0)

    def entries(self, steps: int) -> dict[str, Any]:
        """Those of the summary."""
        totals = [name for name in self.latest if name in ("mass", "energy", "water") or name.endswith("_mass")]
        return {
            **{name: value for name, value in self.latest.items() if name not in ("courant", "solver_iterations")},
            **{f"{name}_drift": _drift(_kept(self.initial, name), _kept(self.latest, name)) for name in totals},
            "largest_courant": self.largest_courant,
            "iterations_per_step": self.iterations / max(steps, 1),
            "seconds_per_step": self.seconds_per_step,
        }


def _kept(diagnostics: dict[str, float], name: str) -> float:
    """That total. The water's counts what has passed through the ground."""
    if name != "water":
        return diagnostics[name]
    return diagnostics[name] + diagnostics.get("rain_fallen", 0.0) - diagnostics.get("vapour_from_ground", 0.0)


def _drift(initial: float, latest: float) -> float:
    """The relative change, or from zero the change itself."""
    return latest / initial - 1 if initial else latest


def mean_timers(comm: Any, before: dict[str, float]) -> dict[str, float]:
    """The seconds of each activity since the timers stood at `before`, as a mean over the ranks. Collective."""
    by_rank = comm.allgather({name: seconds - before.get(name, 0) for name, seconds in timers.seconds.items()})
    return {name: sum(rank.get(name, 0) for rank in by_rank) / len(by_rank) for name in by_rank[0]}


def opening_text(model: Model, clock: Clock, parameters: dict[str, Any], folder: Path, in_days: bool) -> str:
    """What a run is about to do, for people."""
    ranks, cfl = model.comm.size, parameters.get("cfl")
    if cfl:
        steps = f"steps of up to {parameters['dt']:g} s at a Courant number of {cfl:g}"
    else:
        steps = f"{clock.steps_left} steps of {float(clock.dt):.10g} s"
    lines = [
        f"{parameters['case']}, on {ranks} {'rank' if ranks == 1 else 'ranks'}",
        *(f"  {line}" for line in repr(model).splitlines()),
        f"  {steps}, to {moment(float(clock.stop_time), in_days)}",
        f"  output in {folder}",
    ]
    if cfl:
        return "\n".join(lines)
    if clock.steps_left and clock.last_dt != clock.dt:
        last, _ = apart(float(clock.last_dt), float(clock.dt))
        lines.append(f"note: --tmax is no multiple of --dt, so the last step is {last} s.")
    for name in "output_every", "checkpoint_every":
        every = parameters.get(name)
        if every and every < clock.stop_time and not clock.lands_on(every):
            flag = "--" + name.replace("_", "-")
            lines.append(f"note: {flag} {every:.15g} is no multiple of --dt, so each falls on the next step after.")
    return "\n".join(lines)


def closing_text(summary: dict[str, Any], in_days: bool) -> str:
    """The summary of a run, for people."""
    lines = [f"{summary['status']} at {moment(summary['time'], in_days)}, after {summary['steps']} steps"]
    width = len("surface_pressure") if in_days else 13
    for name, value in summary.items():
        quantity = name.removesuffix("_min")
        if quantity != name and isinstance(value, float) and isinstance(summary.get(f"{quantity}_max"), float):
            lines.append(
                f"  {quantity:<{width}} {value:.6g} to {summary[quantity + '_max']:.6g} {_UNITS.get(quantity, '')}"
            )
        elif (name.endswith("_drift") or name in ("l1", "l2", "linf", "rain_fallen")) and isinstance(value, float):
            lines.append(f"  {name:<{width}} {value:.2e}")
    if per_step := summary["seconds_per_step"]:
        per_cell = per_step * summary["ranks"] / summary["cells"]
        lines.append(
            f"  {'a step takes':<{width}} {1e3 * per_step:.3g} ms, which is {1e9 * per_cell:.0f} ns per cell on a rank"
        )
    if pace := summary.get("simulated_years_per_day"):
        lines.append(f"  {'speed':<{width}} {pace:.4g} simulated years per day")
    lines.append("timers (seconds, mean over ranks)")
    seconds = summary["timers"]
    total = sum(seconds.values())
    for name in sorted(seconds, key=seconds.get, reverse=True):
        lines.append(f"  {name:<14}{seconds[name]:9.2f}{seconds[name] / total:6.0%}")
    return "\n".join(lines)
