"""Each kernel of a step against this machine's memory bandwidth, and transport against its arithmetic.

A kernel's bytes are those of its arguments, each counted once: the least that it can move. A rate above the
bandwidth means that the data lay in cache.
"""

import collections
import math
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from runs import bubble_model, report
from work_unit import work_unit

from parrecov.kernels.kernel import Kernel
from parrecov.kernels.products import Panels

CASES = {"slice": ((200, 100), 100, 100), "3D": ((100, 100, 50), 200, 4)}  # shape, Δx, steps
LINE_OPERATIONS = 9  # additions and multiply-adds of the upwind operator, on each line of two nodes


def fastest(action: Callable[[], Any], seconds: float = 1.0) -> float:
    times, end = [], time.perf_counter() + seconds
    while (start := time.perf_counter()) < end:
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def bandwidth() -> float:
    """In bytes per second, of a sum of two arrays that no cache holds."""
    a, b, c = np.ones((3, 20_000_000))
    return 3 * a.nbytes / fastest(lambda: np.add(a, b, out=c))


def arithmetic() -> float:
    """Multiply-adds per second, in a product of matrices that lie in cache."""
    matrix, (q, out) = Panels(np.ones((48, 48))), np.ones((2, 480, 48))
    matrix.multiply(q, out)
    return q.size * 48 / fastest(lambda: matrix.multiply(q, out))


def size(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.itemsize * math.prod(
            n for n, stride in zip(value.shape, value.strides, strict=True) if stride or not n
        )
    return sum(map(size, value)) if isinstance(value, tuple) else 0


def profile(shape: tuple[int, ...], dx: float, steps: int) -> dict[str, dict[str, float]]:
    """Seconds and bytes per 20,000 cells of each kernel, in the fastest step; and the rest of that step."""
    model, call = bubble_model(shape, dx), Kernel.__call__
    found: list[dict[str, Any]] = []
    scale = 20_000 / model.cell_count

    def timed(kernel: Kernel, *arguments: Any) -> None:
        start = time.perf_counter()
        call(kernel, *arguments)
        end, function = time.perf_counter(), kernel.function
        entry = found[-1][f"{function.__module__.rpartition('.')[2]}.{function.__name__}"]
        # The pool of DG1 columns is meant to stay in cache.
        moved = sum(
            size(value) for name, value in zip(function.__annotations__, arguments, strict=False) if name != "pool"
        )
        entry.update(seconds=scale * (end - start), bytes=scale * moved)
        found[-1]["Python, numpy and PETSc"].subtract(seconds=scale * (time.perf_counter() - start))

    for _ in range(10):  # By now a step takes its usual count of solves.
        model.step(dx / 100)
    with mock.patch.object(Kernel, "__call__", timed):
        for _ in range(steps):
            found.append(collections.defaultdict(collections.Counter))
            start = time.perf_counter()
            model.step(dx / 100)
            found[-1]["Python, numpy and PETSc"].update(seconds=scale * (time.perf_counter() - start), bytes=0)
    return dict(min(found, key=lambda step: sum(entry["seconds"] for entry in step.values())))


def measure() -> dict[str, Any]:
    cases = {name: profile(*case) for name, case in CASES.items()}
    return {"unit": work_unit(), "bandwidth": bandwidth(), "arithmetic": arithmetic(), "cases": cases}


def table(results: dict[str, Any]) -> list[str]:
    unit, rate = results["unit"], results["bandwidth"]
    lines = [
        f"Kernels. Memory moves {rate / 1e9:.1f} GB/s, "
        f"and a core does {results['arithmetic'] / 1e9:.0f} G multiply-adds a second."
    ]
    for (name, kernels), axes in zip(results["cases"].items(), (2, 3), strict=True):
        lines.append(f"  {name + ', the fastest step':<40}{'work units':>12}{'GB/s':>8}{'of the bandwidth':>18}")
        for kernel, entry in sorted(kernels.items(), key=lambda item: -item[1]["seconds"]):
            speed = entry["bytes"] / entry["seconds"]
            line = f"    {kernel:<38}{entry['seconds'] / unit:12.1f}"
            if speed:
                line += f"{speed / 1e9:8.1f}{speed / rate:18.0%}"
            lines.append(line)
        seconds, moved = (sum(entry[key] for entry in kernels.values()) for key in ("seconds", "bytes"))
        # Two outer iterations of three stages, for the velocity's components, ρ and θ
        operations = 20_000 * 6 * (axes + 2) * axes * 2 ** (axes - 1) * LINE_OPERATIONS
        lines.append(
            f"    In all {seconds / unit:.0f}. At those rates the bytes alone take {moved / rate / unit:.0f}, "
            f"and the upwind operator's arithmetic alone {operations / results['arithmetic'] / unit:.0f}."
        )
    return lines


if __name__ == "__main__":
    report(measure, table)
