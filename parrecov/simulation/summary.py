"""What a run reports about itself."""

import platform
from typing import Any

import h5py
import mpi4py
import numba
import numpy
import petsc4py
import scipy

from ..runtime.startup import MPI, PETSc
from ..version import __version__

_UNITS = {
    "theta_prime": "K",
    "theta_e_prime": "K",
    "vapour": "kg/kg",
    "cloud": "kg/kg",
    "rho": "kg/m³",
    "u": "m/s",
    "v": "m/s",
    "w": "m/s",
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


def closing_text(summary: dict[str, Any]) -> str:
    """The summary of a run, for people."""
    lines = [f"{summary['status']} at t = {summary['time']:.10g} s, after {summary['steps']} steps"]
    for name, value in summary.items():
        quantity = name.removesuffix("_min")
        if quantity != name and isinstance(value, float) and isinstance(summary.get(f"{quantity}_max"), float):
            lines.append(f"  {quantity:<13} {value:.6g} to {summary[quantity + '_max']:.6g} {_UNITS.get(quantity, '')}")
        elif (name.endswith("_drift") or name in ("l1", "l2", "linf")) and isinstance(value, float):
            lines.append(f"  {name:<13} {value:.2e}")
    if per_step := summary["seconds_per_step"]:
        per_cell = per_step * summary["ranks"] / summary["cells"]
        lines.append(f"  a step takes  {1e3 * per_step:.3g} ms, which is {1e9 * per_cell:.0f} ns per cell on a rank")
    lines.append("timers (seconds, mean over ranks)")
    seconds = summary["timers"]
    total = sum(seconds.values())
    for name in sorted(seconds, key=seconds.get, reverse=True):
        lines.append(f"  {name:<14}{seconds[name]:9.2f}{seconds[name] / total:6.0%}")
    return "\n".join(lines)
