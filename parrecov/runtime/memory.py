"""Refuse work that cannot fit in memory, before allocating it."""

import os
from pathlib import Path
from typing import Any

from .errors import InputError, together
from .startup import MPI

_BYTES_PER_RANK = 150e6  # Python and the libraries, less the pages that ranks share


def memory_limit() -> float:
    """The bytes that this node, or the job's control group on it, can hold."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    membership = Path("/proc/self/cgroup")
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _hierarchy, _controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        for folder in group, *group.parents:
            for file in (
                Path("/sys/fs/cgroup", folder, "memory.max"),
                Path("/sys/fs/cgroup/memory", folder, "memory.limit_in_bytes"),
            ):
                if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                    limits.append(int(text))
    return min(limits)


def require_memory(comm: Any, total_bytes: float, what: str) -> None:
    """Check that `total_bytes`, shared evenly between the ranks, fits on every node. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = (total_bytes / comm.size + _BYTES_PER_RANK) * node.size
    node.Free()
    with together(comm):
        if needed > (limit := memory_limit()):
            raise InputError(
                f"{what} needs about {needed / 1e9:,.1f} GB of memory on a node that has {limit / 1e9:,.1f} GB. "
                "Use a coarser mesh, or more nodes."
            )
