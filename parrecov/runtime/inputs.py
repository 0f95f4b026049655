"""Read a user's input file."""

import os
from pathlib import Path
from typing import Any

from .errors import InputError


def read_input(name: Any, largest: int, if_too_large: str) -> bytes:
    """At most `largest` bytes. An InputError says what is wrong, without naming the file."""
    if not isinstance(name, str | os.PathLike):
        raise InputError("that is no path. Give the name of a file")
    path = Path(name)
    try:
        if not path.exists():
            raise InputError("there is no such file. Check the path")
        if not path.is_file():  # A pipe or a device might never end.
            raise InputError("that is no ordinary file. Check the path")
        if (size := path.stat().st_size) > largest:
            raise InputError(f"it holds {size / 2**20:,.0f} MiB, {if_too_large}")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}. Check its path and permissions") from None
