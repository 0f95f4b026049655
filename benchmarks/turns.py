"""Contenders take short turns, so that a slow spell of the machine falls on all alike.

A comparison is the median of the ratios within each round, and its spread is their quartiles.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import TypedDict, TypeVar

import numpy as np

Name = TypeVar("Name", bound=Hashable)
Outcome = TypeVar("Outcome")


class Spread(TypedDict):
    median: float
    lower_quartile: float
    upper_quartile: float
    samples: list[float]


def take_turns(contenders: Mapping[Name, Callable[[], Outcome]], rounds: int) -> dict[Name, list[Outcome]]:
    """What each contender returned in each round."""
    outcomes: dict[Name, list[Outcome]] = {name: [] for name in contenders}
    order = list(contenders)
    for _ in range(rounds):
        for name in order:
            outcomes[name].append(contenders[name]())
        order.reverse()  # Otherwise a machine that slows steadily would favour the first.
    return outcomes


def spread(values: Iterable[float]) -> Spread:
    samples = list(values)
    lower, median, upper = np.percentile(samples, [25, 50, 75]).tolist()
    return Spread(median=median, lower_quartile=lower, upper_quartile=upper, samples=samples)


def ratio(numerators: Iterable[float], denominators: Iterable[float]) -> Spread:
    return spread(above / below for above, below in zip(numerators, denominators, strict=True))
