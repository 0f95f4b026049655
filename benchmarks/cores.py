"""Two contenders at the same time, each on a core of its own."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from runs import BenchmarkError

Ours = TypeVar("Ours")
Its = TypeVar("Its")


def two_cores() -> tuple[int, int]:
    """The first and the last, which are the least likely to be threads of one core."""
    cores = os.sched_getaffinity(0)
    if len(cores) < 2:
        raise BenchmarkError(
            "the parts 'supercell' and 'dinosaur' need two cores. Allow them two, or leave them out with --only."
        )
    return min(cores), max(cores)


def side_by_side(ours: Callable[[], Ours], its: Callable[[], Its]) -> tuple[Ours, Its]:
    """What each returns. Each runs in a thread that pins only itself, and the jobs that it starts inherit that."""
    our_core, its_core = (
        ThreadPoolExecutor(1, initializer=os.sched_setaffinity, initargs=(0, {core})) for core in two_cores()
    )
    with our_core, its_core:
        first, second = our_core.submit(ours), its_core.submit(its)
        return first.result(), second.result()
