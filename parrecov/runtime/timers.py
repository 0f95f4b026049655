"""Wall-clock time by activity."""

import time
from collections import defaultdict


class _Timers:
    """Seconds that this rank spent in `with timers(name):` blocks. A block excludes those inside it."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._counted = 0.0  # the seconds of all closed blocks, which a block leaves out of its own
        self._open: list[tuple[str, float]] = []  # each open block's name and start

    def now(self) -> float:
        """A clock in seconds that stands still while kernels are compiled, for timing a typical step."""
        return time.perf_counter() - self.seconds.get("compiling", 0.0)

    def __call__(self, name: str) -> "_Timers":
        self._name = name
        return self

    def __enter__(self) -> None:
        self._open.append((self._name, time.perf_counter() - self._counted))

    def __exit__(self, *error: object) -> None:
        name, start = self._open.pop()
        elapsed = time.perf_counter() - self._counted - start
        self.seconds[name] += elapsed
        self._counted += elapsed


timers = _Timers()
