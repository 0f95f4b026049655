"""For setup.sh: lend this interpreter's PETSc and MPI to a venv. The arguments are the venv and its site-packages."""

import importlib.util
import shlex
import sys
from pathlib import Path

import numpy

venv, site_packages = map(Path, sys.argv[1:])

# This may be a virtual environment itself, or find its libraries through PETSC_DIR or PYTHONPATH.
specs = filter(None, map(importlib.util.find_spec, ["petsc4py", "mpi4py", "numpy", "h5py"]))
folders = dict.fromkeys(Path(spec.origin).parents[1] for spec in specs)
(site_packages / "host.pth").write_text("".join(f"{folder}\n" for folder in folders))

# Its compiled libraries were built against its numpy, so pip must leave that alone.
(venv / "constraints.txt").write_text(f"numpy=={numpy.__version__}\n")

# A conda environment brings its own MPI, whose launcher must be found when only the .venv is active.
if any(Path(sys.prefix).glob("conda-meta/petsc4py-*.json")):
    for name in "mpiexec", "mpirun":
        if (launcher := Path(sys.prefix, "bin", name)).exists():
            (venv / "bin" / name).write_text(f'#!/bin/sh\nexec {shlex.quote(str(launcher))} "$@"\n')
            (venv / "bin" / name).chmod(0o755)
