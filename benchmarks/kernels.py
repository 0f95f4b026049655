"""Where the time of a step goes: each kernel, against this machine's memory bandwidth.

A kernel's bytes are those of its arguments, each counted once: the least that it can move. A rate above the
bandwidth means that the data lay in cache.
"""

import collections
import math
import time
import timeit
from typing import Any
from unittest import mock

import numpy as np
from bubbles import BOX, BOX_LONG_STEPS, SLICE, Bubble, warmed_up_model
from tables import layout

from parrecov.kernels.kernel import Kernel

CASES = SLICE, BOX, BOX_LONG_STEPS
TURNS = 3
THE_REST = "Python, numpy and PETSc"


def bandwidth() -> float:
    """In bytes per second, of a sum of two arrays that no cache holds."""
    first, second, total = np.ones((3, 20_000_000))
    return 3 * total.nbytes / min(timeit.repeat(lambda: np.add(first, second, out=total), number=1, repeat=10))


def size(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.itemsize * math.prod(
            n for n, stride in zip(value.shape, value.strides, strict=True) if stride or not n
        )
    return sum(map(size, value)) if isinstance(value, tuple) else 0


def profile(bubble: Bubble) -> dict[str, dict[str, float]]:
    """The seconds and bytes of each kernel in a mean step, and the seconds of the rest of that step."""
    model, call = warmed_up_model(bubble), Kernel.__call__
    seconds: dict[str, float] = collections.defaultdict(float)
    moved: dict[str, float] = collections.defaultdict(float)

    def timed(kernel: Kernel, *arguments: Any) -> Any:
        start = time.perf_counter()
        result = call(kernel, *arguments)
        end, function = time.perf_counter(), kernel.function
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        seconds[name] += end - start
        named = zip(function.__annotations__, arguments, strict=False)
        # The pool of DG1 columns is meant to stay in cache.
        moved[name] += sum(size(value) for parameter, value in named if parameter != "pool")
        seconds[THE_REST] -= time.perf_counter() - start  # with this bookkeeping, which is no part of a step
        return result

    steps = TURNS * bubble.steps_in_turn
    with mock.patch.object(Kernel, "__call__", timed):
        start = time.perf_counter()
        for _ in range(steps):
            model.step(bubble.dt)
        seconds[THE_REST] += time.perf_counter() - start
    slowest_first = sorted(seconds, key=lambda name: -seconds[name])
    return {name: {"seconds": seconds[name] / steps, "bytes": moved[name] / steps} for name in slowest_first}


def measure() -> dict[str, Any]:
    return {"cases": {bubble.name: profile(bubble) for bubble in CASES}, "bandwidth": bandwidth()}


def table(results: dict[str, Any]) -> list[str]:
    rate = results["bandwidth"]
    lines = [f"Kernels. Memory moves {rate / 1e9:.1f} GB/s."]
    for case, kernels in results["cases"].items():
        step, moved = (sum(entry[key] for entry in kernels.values()) for key in ("seconds", "bytes"))
        rows = [
            [
                name,
                f"{1e3 * entry['seconds']:.2f} ms",
                f"{entry['seconds'] / step:.0%}",
                f"{entry['bytes'] / entry['seconds'] / rate:.0%}" if entry["bytes"] else "",
            ]
            for name, entry in kernels.items()
        ]
        title = f"{case}: a step takes {1e3 * step:.1f} ms, and its bytes alone would take {1e3 * moved / rate:.1f} ms"
        lines += layout(title, ["", "in a step", "of the step", "of the bandwidth"], rows)
    return lines
