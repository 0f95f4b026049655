"""What can be learnt about a job without starting MPI."""

import os
import re
from pathlib import Path

# The environment in which Open MPI 4 and 5 start more ranks than there are cores. Version 5 then binds none to a core.
CROWDED = {"OMPI_MCA_rmaps_base_oversubscribe": "1", "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
_MPIEXEC_SIZES = "OMPI_COMM_WORLD_SIZE", "PMI_SIZE"
_RANKS = "OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID"


def _first_number(names: tuple[str, ...]) -> int:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), 0)


def launched_ranks() -> int:
    """How many ranks mpiexec or srun started; 0 without a launcher."""
    if "SLURM_PTY_PORT" in os.environ:  # A shell from `srun --pty` has its step's variables, but launches nothing.
        return _first_number(_MPIEXEC_SIZES)
    return _first_number((*_MPIEXEC_SIZES, "SLURM_STEP_NUM_TASKS"))


def launcher_rank() -> int:
    """This process's rank according to mpiexec or srun; 0 without a launcher."""
    return _first_number(_RANKS)


def loaded_mpi_libraries() -> list[str]:
    """The MPI libraries in this process; none where /proc cannot tell."""
    memory_map = Path("/proc/self/maps")
    text = memory_map.read_text(errors="replace") if memory_map.exists() else ""
    return sorted(set(re.findall(r"/.*/libmpi(?:ch|_cray|_gnu\w*|_intel)?\.so[.\d]*$", text, re.MULTILINE)))
