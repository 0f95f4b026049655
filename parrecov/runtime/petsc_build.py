"""Which builds of PETSc serve. Set-up asks this before it has installed anything."""

from typing import Any

_OLDEST_PETSC = 3, 18


def petsc_fault(petsc: Any) -> str:
    """Why parrecov cannot use petsc4py's module `petsc`, which need not be started, and the fix; or ""."""
    version = tuple(petsc.Sys.getVersion())
    bits = 8 * petsc.RealType().itemsize
    faults = []
    if version < _OLDEST_PETSC:
        faults.append("is too old")
    if petsc.ScalarType is not petsc.RealType:
        faults.append("is built for complex numbers")
    if bits != 64:
        faults.append(f"is built in { {16: 'half', 32: 'single'}.get(bits, 'quadruple') } precision")
    if not faults:
        return ""
    return (
        f"PETSc {'.'.join(map(str, version))} {' and '.join(faults)} ({petsc.__file__}). parrecov needs PETSc "
        f"{'.'.join(map(str, _OLDEST_PETSC))} or newer, with real numbers in double precision. Load or install such a "
        "build, or point PETSC_DIR and PETSC_ARCH to one. On conda-forge it is 'petsc=*=*real*'."
    )
