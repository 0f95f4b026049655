"""Krylov solvers that users can inspect and replace from the command line."""

import ctypes
import re
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..runtime.ending import ending
from ..runtime.errors import InputError, RunError
from ..runtime.startup import PETSc, split_arguments

# PETSc reads these only when it needs them, often as it shuts down.
_READ_LATE: tuple[str, ...] = (
    "-log_",
    "-options_",
    "-malloc_",
    "-memory_",
    "-objects_",
    "-citations",
    "-mpi_",
    "-on_error_",
)
_MADE_LATE = "si_modes_"  # This solver is made only when a step is long enough to need it.

Action = Callable[[np.ndarray, np.ndarray], Any]  # from a vector's owned values to another's


class _Shell:
    """A matrix or a preconditioner that PETSc knows only by its action."""

    def __init__(self, action: Action, transposed: Action | None = None) -> None:
        self._action, self._transposed = action, transposed

    def mult(self, owner: Any, x: Any, y: Any) -> None:
        with y as out:
            self._action(x.array_r, out)

    apply = mult

    def multTranspose(self, owner: Any, x: Any, y: Any) -> None:
        if self._transposed is None:
            raise InputError(
                "a solver needs a matrix's transpose, which parrecov lacks. Choose another, such as gmres."
            )
        with y as out:
            self._transposed(x.array_r, out)

    def view(self, owner: Any, viewer: Any) -> None:
        if viewer.getType() == "ascii":
            viewer.printfASCII(f"  {getattr(self._action, '__qualname__', type(self._action).__name__)}\n")


def shell_matrix(comm: Any, rows: int, columns: int, action: Action, transposed: Action | None = None) -> Any:
    """A Mat with so many rows and columns on this rank. Collective."""
    matrix = PETSc.Mat().createPython([(rows, None), (columns, None)], _Shell(action, transposed), comm=comm)
    matrix.setUp()
    return matrix


def has_users_preconditioner(prefix: str) -> bool:
    """Whether the user's options choose the preconditioner of the solver with that `prefix`."""
    for_all_levels = re.sub(r"\d+_$", "", prefix)  # of multigrid
    return any(PETSc.Options(name).hasName("pc_type") for name in (prefix, for_all_levels))


def use_preconditioner(solver: Any, action: Action) -> None:
    """Make `action` the preconditioner of a KSP, unless the user has chosen one. Collective."""
    if not has_users_preconditioner(solver.getOptionsPrefix()):
        solver.pc.setType("python")
        solver.pc.setPythonContext(_Shell(action))
        solver.pc.setUp()


def krylov_solver(
    operators: Sequence[Any], prefix: str, rtol: float, defaults: dict[str, Any], configure: Any = None
) -> Any:
    """A KSP that is ready to solve, set by the user's `-prefix...` options over `defaults`. Collective.

    `operators` are the matrix and that to precondition with. `configure(pc)` does what options cannot.
    """
    matrix = operators[0]
    options = PETSc.Options(prefix)
    added = [name for name in defaults if not options.hasName(name)]
    for name in added:
        options[name] = defaults[name]
    try:
        solver = PETSc.KSP().create(matrix.comm)
        ending.solvers[id(solver)] = solver
        solver.setOptionsPrefix(prefix)
        solver.setOperators(*operators)
        # A first guess may leave a far larger residual than none, and that is no divergence.
        solver.setTolerances(rtol=rtol, divtol=1e30, max_it=1000)
        if configure:
            configure(solver.pc)
        solver.setFromOptions()
        solver.setUp()
        solver.pc.setUpOnBlocks()
        source, target = matrix.createVecs()
        solver.pc.apply(source, target)  # Nested solvers read their options on first use.
        source.destroy()
        target.destroy()
    except PETSc.Error as error:
        ending.solvers.pop(id(solver)).incRef()  # PETSc crashes if it frees a solver that is half set up.
        lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:]]
        cause = " ".join(line.strip() for line in lines if "() at " not in line)
        raise InputError(f"PETSc cannot set up the solver. Check the -{prefix}* options. It says: {cause}") from None
    finally:
        for name in added:
            del options[name]
    return solver


def has_users_method(prefix: str) -> bool:
    """Whether the user has set or watches the Krylov method, which is then never left out."""
    return any(name.startswith("ksp_") and not name.startswith("ksp_view") for name in PETSc.Options(prefix).getAll())


def is_direct(solver: Any, zeros: np.ndarray) -> bool:
    """Whether the preconditioner alone is within the tolerance, on a right side with those `zeros`. Collective.

    The right side is both smooth and rough, and every row counts, so a flaw along one seam shows.
    """
    matrix, _ = solver.getOperators()
    solution, right_side, product = (matrix.createVecRight() for _ in range(3))
    with right_side as values:
        np.random.default_rng(0).random(out=values)
        values[zeros] = 0
    solver.pc.apply(right_side, solution)
    matrix.mult(solution, product)
    product.axpy(-1, right_side)
    error = product.norm(PETSc.NormType.INFINITY)
    for vector in solution, right_side, product:
        vector.destroy()
    return bool(error < 0.3 * solver.rtol)


def solve(solver: Any, right_side: Any, solution: Any) -> int:
    """Solve, and return the number of iterations. Collective."""
    solver.solve(right_side, solution)
    if (code := solver.getConvergedReason()) < 0:
        reason = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == code)
        raise RunError(
            f"the -{solver.getOptionsPrefix()} solver failed with {reason} "
            f"after {solver.getIterationNumber()} iterations"
        )
    return solver.getIterationNumber()


def refuse_unused_options() -> None:
    """Refuse PETSc options on the command line that nothing has read, as they are probably misspelt."""
    if not PETSc.Options().getBool("options_left", True):
        return
    library = ctypes.CDLL(PETSc.__file__)  # petsc4py has this call only in recent versions.
    unused, read_late = [], _READ_LATE
    if not any(solver and solver.getOptionsPrefix() == _MADE_LATE for solver in ending.solvers.values()):
        read_late += (f"-{_MADE_LATE}",)
    for name in split_arguments(sys.argv[1:]).petsc:
        if (
            name.startswith("-")
            and name[1:2].isalpha()
            and not name.startswith(read_late)
            and "_converged_reason" not in name
        ):
            used = ctypes.c_int(0)
            library.PetscOptionsUsed(None, name[1:].encode(), ctypes.byref(used))
            if not used.value:
                unused.append(name)
    if unused:
        raise InputError(
            f"no solver reads the PETSc option {', '.join(unused)}. Check the spelling: solver options start "
            "with -si_ or -mass_. To run all the same, add '-options_left 0'."
        )
