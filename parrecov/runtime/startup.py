"""Start MPI and PETSc, and check that they suit parrecov, each other and the launcher.

The rest of the package imports `MPI` and `PETSc` from here, so this always runs first.
"""

import importlib
import os
import re
import signal
import sys
import threading
import time
from typing import Any, NamedTuple, NoReturn

import threadpoolctl

from .launcher import launched_ranks, launcher_rank, loaded_mpi_libraries
from .petsc_build import petsc_fault

STARTED = time.monotonic()
_REBUILD = "petsc4py, mpi4py and mpiexec must all come from one MPI. Run 'parrecov doctor' to see what to change."


class Arguments(NamedTuple):
    """The words of a command line, by who reads them."""

    petsc: list[str]
    others: list[str]


def split_arguments(arguments: list[str]) -> Arguments:
    """Separate PETSc's options (such as -si_ksp_view, with any value) from all other arguments."""
    petsc: list[str] = []
    others: list[str] = []
    takes_value = False
    for argument in arguments:
        is_option = bool(re.fullmatch(r"-info|-[a-z]+_\w+", argument))
        is_value = takes_value and not re.match(r"-[-a-zA-Z]", argument)
        if is_option or is_value:
            petsc.append(argument)
        else:
            others.append(argument)
        takes_value = is_option
    return Arguments(petsc, others)


def _refuse(message: str) -> NoReturn:
    # MPI cannot be trusted here, so the launcher's rank decides who speaks.
    if launcher_rank() == 0:
        print(f"error: {message} {_REBUILD}", file=sys.stderr, flush=True)
    else:
        time.sleep(3)  # The launcher ends every rank once one fails: let the first speak.
    os._exit(2)


def _require_suitable(petsc: Any, world: Any) -> None:
    """Collective, since nodes may differ in what they have installed."""
    fault = petsc_fault(petsc)
    first = world.allreduce(world.rank if fault else world.size, op=min)
    if first < world.size:
        if world.rank == first:
            print(f"error: {fault}", file=sys.stderr, flush=True)
        world.Barrier()
        raise SystemExit(2)


def _thread_level(rc: Any, mpi: Any) -> int:
    """What the user has chosen in mpi4py's settings `rc`, or else what suits this MPI. parrecov needs no threads."""
    if rc.threads in (False, "no"):
        return mpi.THREAD_SINGLE
    if "thread_level" in vars(rc):  # mpi4py copies MPI4PY_RC_THREAD_LEVEL there too, and warns of a bad value.
        return getattr(mpi, f"THREAD_{rc.thread_level}".upper(), mpi.THREAD_MULTIPLE)
    # Only at the highest level does a waiting MPICH rank yield its core. But there Open MPI drops a UCX that was
    # built without threads, and with it the fast network.
    vendor, _version = mpi.get_vendor()
    return mpi.THREAD_MULTIPLE if vendor == "MPICH" else mpi.THREAD_SERIALIZED


def _start() -> tuple[Any, Any]:
    for name in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ.setdefault(name, "1")
    # Within a node, Open MPI would shake hands before each message above 4 kB, which is most of ours.
    os.environ.setdefault("OMPI_MCA_btl_vader_eager_limit", "32768")
    # Load both libraries before starting either: two MPIs in one process crash as they start.
    try:
        rc = importlib.import_module("mpi4py").rc
        rc(initialize=False, finalize=True)
        mpi = importlib.import_module("mpi4py.MPI")
        petsc4py = importlib.import_module("petsc4py")
        petsc = importlib.import_module("petsc4py.lib").ImportPETSc()
    except (ImportError, RuntimeError, ValueError) as error:
        _refuse(f"mpi4py or petsc4py does not load ({str(error).strip().splitlines()[0]}).")
    libraries = loaded_mpi_libraries()
    if len(libraries) > 1:
        _refuse(f"PETSc and mpi4py do not share one MPI: they load {' and '.join(libraries)}.")
    if not mpi.Is_initialized():
        mpi.Init_thread(_thread_level(rc, mpi))
    launched = launched_ranks()
    if mpi.COMM_WORLD.size == 1 and launched > 1:
        _refuse(f"the launcher started {launched} ranks, but each runs alone: it is not from mpi4py's MPI.")
    _require_suitable(petsc, mpi.COMM_WORLD)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGPIPE, signal.SIGTERM, signal.SIGHUP)}
    options = split_arguments(sys.argv[1:]).petsc
    if petsc.Sys.isInitialized():  # The script imported PETSc before us.
        petsc.Options().insertString(" ".join(f'"{word}"' if " " in word else word for word in options))
    else:
        petsc4py.init([sys.argv[0].lstrip("-"), *options])  # A recent PETSc takes the name "-c" for an option.
    if threading.current_thread() is threading.main_thread():
        for number, handler in handlers.items():  # PETSc would report these as crashes.
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
    if petsc.COMM_WORLD.size != mpi.COMM_WORLD.size:
        _refuse(
            f"PETSc and mpi4py do not share one MPI: PETSc sees {petsc.COMM_WORLD.size} rank(s) "
            f"and mpi4py {mpi.COMM_WORLD.size}. PETSc was probably built without MPI."
        )
    threadpoolctl.threadpool_limits(1)  # For a BLAS that numpy loaded before us.
    return mpi, petsc


MPI, PETSc = _start()
