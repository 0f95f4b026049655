"""`parrecov doctor`. Each probe runs in a process of its own, since a broken library may crash it."""

import contextlib
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
from typing import NamedTuple

from ..runtime.launcher import CROWDED, launched_ranks
from ..version import __version__

_TIME_LIMIT = 60  # s for one probe
_MPI_FIX = "Build petsc4py and mpi4py with one MPI: see docs/clusters.md, or run 'make setup' in a checkout."
_NUMPY_FIX = "If the system's petsc4py is used, numpy must keep the system's version: see docs/clusters.md."
_PETSC_FIX = "In a checkout, remove .venv and run 'make setup', which finds or installs a PETSc that serves."
_LOAD_PETSC = "import petsc4py as m, petsc4py.lib; PETSc = m.lib.ImportPETSc()"
_JUDGE_PETSC = f"{_LOAD_PETSC}; from parrecov.runtime.petsc_build import petsc_fault as f; print(f(PETSc))"
_LIST_MPI = "from parrecov.runtime.launcher import loaded_mpi_libraries as f; print(*f(), sep='\\n')"


class _Library(NamedTuple):
    statement: str  # which imports it as `m`, without starting MPI
    details: str  # the expressions to print
    fix: str  # if that fails


_LIBRARIES = {
    "numpy": _Library("import numpy as m", "m.__version__", "pip install --upgrade numpy"),
    "scipy": _Library("import scipy as m, scipy.sparse", "m.__version__", "pip install --upgrade scipy"),
    "numba": _Library("import numba as m", "m.__version__", "pip install --upgrade numba"),
    "matplotlib": _Library("import matplotlib as m", "m.__version__", "pip install --upgrade matplotlib"),
    "mpi4py": _Library(
        "import mpi4py as m; m.rc(initialize=False); from mpi4py import MPI",
        "m.__version__, 'with', ' '.join(MPI.Get_library_version().replace(chr(0), '').split(',')[0].split()[:3])",
        _MPI_FIX,
    ),
    "petsc4py": _Library(
        _LOAD_PETSC,
        "m.__version__, 'with PETSc %d.%d.%d' % PETSc.Sys.getVersion()",
        f"Load your site's PETSc, or set PETSC_DIR (Debian's is under /usr/lib/petscdir). {_NUMPY_FIX}",
    ),
    "h5py": _Library(
        "import os; os.environ['H5PY_ALWAYS_USE_MPI'] = '1'; import h5py as m",
        "m.__version__, 'with', 'parallel' if m.get_config().mpi else 'serial', 'HDF5', m.version.hdf5_version",
        f"pip install --upgrade h5py. {_NUMPY_FIX}",
    ),
}


def _probe(command: list[str]) -> tuple[bool, str]:
    """Whether `command` succeeds, and what it printed or else why it failed."""
    try:
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=CROWDED | dict(os.environ),  # for two ranks on a machine with one core
        )
    except OSError as error:
        return False, str(error)
    try:
        output, errors = process.communicate(timeout=_TIME_LIMIT)
    except subprocess.TimeoutExpired:
        process.terminate()
        return False, f"no answer in {_TIME_LIMIT} s"
    if process.returncode == 0:
        return True, output.strip()
    lines = [line for line in errors.splitlines() if line.strip(" -=")] or [f"exit code {process.returncode}"]
    causes = [line for line in lines if line.startswith("error:") or "Error" in line.partition(":")[0]]
    return False, causes[-1] if causes else " ".join(lines[:2])


def _newer_needed(name: str, version: str) -> str:
    """The least version of a library that pyproject.toml asks for, if `version` is older; or ""."""

    def numbers(text: str) -> list[int]:
        return [int(number) for number in re.findall(r"\d+", text)]

    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        for requirement in importlib.metadata.requires("parrecov") or []:
            required, _, least = requirement.partition(">=")
            if required.strip() == name and numbers(version) < numbers(least):
                return least
    return ""


def _check_halos() -> None:
    """The probe that mpiexec runs."""
    from ..mesh.boxes import slice_mesh
    from ..spaces.field import Field
    from ..spaces.local import refresh

    mesh = slice_mesh(8.0, 1.0, 8, 1)
    field = Field(mesh, "rho", lambda x, z: x - 0.5, at_nodes=True)
    refresh(field)
    if abs(field.data - mesh.cells.numbers).max() > 1e-12:
        raise RuntimeError("ghost values differ from their owners'")
    if mesh.comm.rank == 0:
        print(f"right on {mesh.comm.size} ranks")


def examine() -> int:
    """Print a line for each check, and return the exit code."""
    if launched_ranks() > 1:
        print("error: run 'parrecov doctor' without mpiexec or srun: it starts its own ranks.", file=sys.stderr)
        return 2
    faults = []

    def report(name: str, is_sound: bool, text: str, fix: str) -> None:
        print(f"{'ok' if is_sound else 'FAULT':<6}{name:<15}{text}", flush=True)
        if not is_sound:
            faults.append(name)
            print(f"{'':<6}{'fix':<15}{fix}")

    print(f"parrecov {__version__}, Python {sys.version.split()[0]} at {sys.executable}")
    mpi = {}  # the MPI libraries that each library loads
    for name, library in _LIBRARIES.items():
        is_sound, text = _probe([sys.executable, "-c", f"{library.statement}; print({library.details}); {_LIST_MPI}"])
        details, *mpi[name] = text.splitlines()
        text = ", using ".join([details, *mpi[name]])
        if is_sound and name == "petsc4py":
            report(name, True, text, "")
            has_answered, fault = _probe([sys.executable, "-c", _JUDGE_PETSC])
            report("PETSc", has_answered and not fault, fault or "real, in double precision", _PETSC_FIX)
        elif is_sound and (least := _newer_needed(name, details.split()[0])):
            report(name, False, f"{text}, but parrecov needs {least} or newer", library.fix)
        else:
            report(name, is_sound, text, library.fix)
    if not faults and (libraries := {*mpi["mpi4py"], *mpi["petsc4py"]}):
        shared = mpi["mpi4py"] == mpi["petsc4py"] and len(libraries) == 1
        report("one MPI", shared, "PETSc and mpi4py " + ("share it" if shared else "do not share one"), _MPI_FIX)
    launcher = shutil.which("mpiexec")
    report("mpiexec", bool(launcher), launcher or "not on PATH", "Load the module of the MPI that mpi4py uses.")
    if launcher and not faults:
        script = "from parrecov.commands import doctor; doctor._check_halos()"
        command = [launcher, "-n", "2", sys.executable, "-c", script]
        fix = "Put the mpiexec of mpi4py's MPI first on PATH"
        if os.geteuid() == 0:
            fix += ". As root, Open MPI needs OMPI_ALLOW_RUN_AS_ROOT=1 and OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1"
        report("halo exchange", *_probe(command), f"{fix}.")
    print(f"{len(faults)} fault(s)" if faults else "All is well. Serial and parallel HDF5 serve alike.")
    return 1 if faults else 0
