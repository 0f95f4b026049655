"""Wall-clock time by activity."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator


class _Timers:
    """Seconds that this rank spent in `with timers(name):` blocks. A block excludes those inside it."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._counted = 0.0

    @contextlib.contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        start = time.perf_counter() - self._counted
        try:
            yield
        finally:
            elapsed = time.perf_counter() - self._counted - start
            self.seconds[name] += elapsed
            self._counted += elapsed


timers = _Timers()
