"""The decorators that compile kernels and their parts, and their cache on disk."""

import contextlib
import fcntl
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache
from numba.core.compiler import Compiler
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
PART_OPTIONS = {"forceinline": True, **_OPTIONS}
_MACHINERY = b"".join(Path(__file__).with_stem(name).read_bytes() for name in ("kernel", "lanes", "elementary"))
_fingerprints: dict[Any, str] = {}  # of the parts


def _fingerprint(function: Callable[..., Any]) -> str:
    """numba checks only a kernel's own file for changes. This covers the parts and constants that it uses."""
    used = [function.__globals__.get(name) for name in function.__code__.co_names]
    facts = [_fingerprints.get(x) if inspect.isfunction(x) else x for x in used if not isinstance(x, type)]
    text = repr([fact for fact in facts if isinstance(fact, str | int | float | tuple)])
    return hashlib.sha256(_MACHINERY + Path(inspect.getfile(function)).read_bytes() + text.encode()).hexdigest()[:8]


class _DistinctArrays(Compiler):
    """Without this promise, every table is looked up again after each store."""

    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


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
    """Compile `function` on its first call. It cannot allocate, and calls only parts.

    An array that it writes must not overlap any other argument.
    """
    function.__qualname__ += f"_{_fingerprint(function)}"
    compiled = numba.njit(function, pipeline_class=_DistinctArrays, **_OPTIONS)
    with contextlib.suppress(RuntimeError):  # With no writable folder, every run compiles anew.
        compiled._cache = _SharedCache(function)
    return compiled


def part(function: Function) -> Function:
    """Let kernels call `function`, which is compiled into them. A formula still works on numpy arrays too."""
    _fingerprints[function] = _fingerprint(function)
    return register_jitable(**PART_OPTIONS)(function)
