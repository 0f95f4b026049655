"""The compiled kernels on disk. Of the processes on a node that lack one, the first compiles it and the others wait."""

import contextlib
import errno
import fcntl
import hashlib
import os
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

from .lanes import WIDTH

_PATIENCE = 120.0  # s for which a process waits for another, which may have been stopped
_turns: list[int] = []  # the open lock files of this process


@contextlib.contextmanager
def ending_turn() -> Iterator[None]:
    """A block after which this process no longer keeps others waiting."""
    try:
        yield
    finally:
        while _turns:
            os.close(_turns.pop())


def _take_turn(name: str) -> None:
    """Become the node's compiler of the kernel `name`, or else wait until the one that is has finished."""
    path = Path(tempfile.gettempdir(), f"parrecov-{os.getuid()}.lock")  # A shared file system may have no locks.
    _turns.append(file := os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600))
    place, deadline = zlib.crc32(name.encode()), time.monotonic() + _PATIENCE
    kind = fcntl.LOCK_EX
    while time.monotonic() < deadline:
        try:
            fcntl.lockf(file, kind | fcntl.LOCK_NB, 1, place)
            return
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EAGAIN):
                raise
        kind = fcntl.LOCK_SH  # If the first could not save its result, the rest compile together, and not in turn.
        time.sleep(0.02)


class _FilesByKey:
    """In place of numba's one index of a kernel's variants, an index for each, so that writers need no lock.

    With one index, two writers could give one file name to the code for different arguments or processors.
    """

    def __init__(self, folder: str, base: str, source_stamp: Any) -> None:
        self._folder, self._base, self._source_stamp = folder, base, source_stamp

    def _index(self, key: Any) -> Any:
        digest = hashlib.sha256(repr((key, WIDTH)).encode()).hexdigest()[:16]
        return IndexDataCacheFile(self._folder, f"{self._base}.{digest}", self._source_stamp)

    def load(self, key: Any) -> Any:
        return self._index(key).load(key)

    def save(self, key: Any, data: Any) -> None:
        index = self._index(key)
        index.flush()  # It may be damaged.
        index.save(key, data)


class SharedCache(FunctionCache):
    """A cache that many processes may fill at once, and that is never the reason why a run fails."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _FilesByKey(self.cache_path, self._impl.filename_base, self._impl.locator.get_source_stamp())

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            # Unlike `load_overload`, this leaves out the half second in which numba gets ready to compile.
            return self._load_overload(signature, context)
        except Exception:  # A damaged file can raise anything as it is unpickled.
            return None

    def load_overload(self, signature: Any, context: Any) -> Any:
        """With None, the caller is to compile the kernel, within `ending_turn`."""
        if (compiled := self._load(signature, context)) is not None:
            return compiled
        with contextlib.suppress(OSError):
            _take_turn(f"{self.cache_path} {self._impl.filename_base} {signature}")
        return self._load(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)
