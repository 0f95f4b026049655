"""Checks that the ranks of a communicator are working on one case, and not on members of an ensemble. Collective."""

import contextlib
import filecmp
from collections.abc import Mapping
from typing import Any

from .errors import InputError, together

FIX = "If these ranks are members of an ensemble, give each member's mesh its own comm=."


def require_same_on_all(comm: Any, settings: Mapping[str, Any], whose: str) -> None:
    """Refuse `settings` that differ between ranks."""
    first = comm.bcast(settings)
    with together(comm):
        for name in {**first, **settings}:
            if first.get(name) != settings.get(name):
                values = f"{first.get(name)} on rank 0, but {settings.get(name)} on rank {comm.rank}"
                raise InputError(f"{whose} {name} is {values}. {FIX}")


def require_same_file(comm: Any, path: Any, what: str) -> None:
    """Rank 0 is to read its `path` for all. Refuse another rank's, unless that is a copy."""
    first = comm.bcast(str(path))
    with together(comm), contextlib.suppress(OSError):
        if str(path) != first and not filecmp.cmp(first, str(path), shallow=False):
            raise InputError(f"{what} is '{first}' on rank 0, but '{path}' on rank {comm.rank}. {FIX}")
