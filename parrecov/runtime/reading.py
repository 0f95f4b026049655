"""Reading HDF5 files on any file system, and telling damage from other reasons why that fails. This needs no MPI."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

# How HDF5 says that bytes are missing or wrong. The class of its exception tells nothing.
_DAMAGE = re.compile(
    "incorrect metadata checksum|file signature not found|truncated file|exceeds EOA|addr overflow|bad byte number"
    "|bad (superblock|object header) version|object header (status flag|attribute phase change)"
)


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    """An h5py file, for reading.

    Given a path, HDF5 would lock the file, and not every version can be told not to. So Python opens it.
    """
    with path.open("rb") as stream, h5py.File(stream, "r") as file:
        yield file


def is_damage(error: Exception) -> bool:
    """Whether an error in reading shows that the file itself is at fault, and not the system or a library."""
    return not (isinstance(error, MemoryError) or getattr(error, "errno", None)) and bool(_DAMAGE.search(str(error)))


def cause(error: Exception) -> str:
    """An error in reading, in a few words."""
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return str(error).strip("'\". ") or type(error).__name__
