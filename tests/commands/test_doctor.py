"""`parrecov doctor`, with stand-ins for libraries that cannot serve."""

import re

import pytest
from helpers import write_petsc4py

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        ({"scalar": "complex128"}, "complex"),
        ({"scalar": "float32"}, "single precision"),
        ({"version": (3, 15, 5)}, r"3\.15\.5.*3\.18 or newer"),
    ],
)
def test_a_petsc_that_cannot_serve_is_named(launch, tmp_path, build, reason):
    write_petsc4py(tmp_path, **build)
    job = launch("-m", "parrecov", "doctor").wait()
    assert job.code == 1 and job.output.count("FAULT") == 1
    assert re.search(rf"FAULT +PETSc +.*{reason}.*\n +fix +.*make setup", job.output)


def test_a_library_that_is_too_old_is_named(launch, tmp_path):
    (tmp_path / "matplotlib.py").write_text("__version__ = '3.5.1'")
    job = launch("-m", "parrecov", "doctor").wait()
    assert job.code == 1 and re.search(r"FAULT +matplotlib +3\.5\.1.* 3\.6 or newer", job.output)


def test_all_is_well_here(launch):
    output = launch("-m", "parrecov", "doctor").succeed().output
    assert re.search(r"ok +PETSc +.*ok +halo exchange +right on 2 ranks\nAll is well", output, re.DOTALL)
