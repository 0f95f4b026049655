"""The decorator that compiles kernels, and their cache on disk."""

import contextlib
import fcntl
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

from . import lanes

# numba checks only a kernel's own file for changes, and every kernel also depends on these two.
_DEPENDENCIES = hashlib.sha256(Path(lanes.__file__).read_bytes() + Path(__file__).read_bytes()).hexdigest()[:8]


class _SharedCache(FunctionCache):
    """A cache that many processes may fill at once, and that is never the reason why a run fails."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged file can raise anything as it is unpickled.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # Unlocked, two writers could give one file name to different signatures.
        with contextlib.suppress(OSError), Path(self.cache_path, "lock").open("w") as lock:
            with contextlib.suppress(OSError):  # Some parallel file systems have no locks.
                fcntl.flock(lock, fcntl.LOCK_EX)
            super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on its first call. It cannot allocate, and calls only kernels of its own file."""
    function.__qualname__ += f"_{_DEPENDENCIES}"
    compiled = numba.njit(function, fastmath={"contract"}, error_model="numpy", _nrt=False)
    with contextlib.suppress(RuntimeError):  # With no writable folder, every run compiles anew.
        compiled._cache = _SharedCache(function)
    return compiled
