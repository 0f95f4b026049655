"""How MPI and PETSc are started, and which builds are refused."""

import types

import numpy as np
import pytest

from parrecov.runtime.petsc_build import petsc_fault
from parrecov.runtime.startup import MPI, PETSc


@pytest.mark.parametrize(
    ("version", "scalar", "real", "words"),
    [
        ((3, 22, 1), np.complex128, np.float64, "PETSc 3.22.1 is built for complex numbers ("),
        ((3, 22, 1), np.float32, np.float32, "is built in single precision"),
        ((3, 22, 1), np.longdouble, np.longdouble, "is built in quadruple precision"),
        ((3, 9, 4), np.complex64, np.float32, "is too old and is built for complex numbers and is built in single"),
    ],
)
def test_what_is_wrong_with_a_petsc_is_named(version, scalar, real, words):
    system = types.SimpleNamespace(getVersion=lambda: version)
    assert words in petsc_fault(types.SimpleNamespace(Sys=system, ScalarType=scalar, RealType=real, __file__="here"))
    assert not petsc_fault(PETSc)


@pytest.mark.parametrize("ranks", ["0, 1", pytest.param("1,", marks=pytest.mark.slow)])
def test_a_complex_petsc_is_refused_once_and_by_name(launch, ranks):
    script = f"""
import numpy, petsc4py.lib
from mpi4py import MPI
if MPI.COMM_WORLD.rank in ({ranks}):
    petsc4py.lib.ImportPETSc().ScalarType = numpy.complex128
import parrecov
parrecov.slice_mesh(1, 1, 4, 4)
"""
    job = launch("-c", script, ranks=2).wait(60)
    assert job.code == 2 and "Traceback" not in job.output
    assert job.output.count("error: ") == job.output.count("is built for complex numbers") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "environment", "level"),
    [
        ("", {}, "MULTIPLE" if MPI.get_vendor()[0] == "MPICH" else "SERIALIZED"),
        ("thread_level='funneled'", {}, "FUNNELED"),
        ("thread_level='multiple'", {}, "MULTIPLE"),
        ("threads=False", {}, "SINGLE"),
        ("", {"MPI4PY_RC_THREAD_LEVEL": "single"}, "SINGLE"),
    ],
)
def test_the_level_of_threads_is_the_users_or_else_suits_the_mpi(launch, settings, environment, level):
    script = f"""
import mpi4py, parrecov
mpi4py.rc({settings})
parrecov.Report  # Its module imports h5py, which may be a parallel one.
from mpi4py import MPI
assert MPI.Query_thread() == MPI.THREAD_{level}
"""
    launch("-c", script, ranks=2, **environment).succeed(60)
