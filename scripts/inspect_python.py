"""For setup.sh: print "NAME VERSION" for numpy and mpi4py, which pip must leave alone, or else why PETSc cannot serve.

It runs in an interpreter that may have none of parrecov's other dependencies, and starts no MPI.
"""

import importlib
import importlib.util
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from parrecov.runtime.petsc_build import petsc_fault

try:
    fault = petsc_fault(importlib.import_module("petsc4py.lib").ImportPETSc())
except (ImportError, ValueError) as error:  # A ValueError comes from a numpy that it was not built for.
    fault = f"its petsc4py does not load ({error})"
if fault:
    print(fault.removesuffix("."))
    sys.exit(1)
for name in filter(importlib.util.find_spec, ["numpy", "mpi4py"]):
    print(name, importlib.import_module(name).__version__)
