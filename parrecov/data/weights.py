"""Interpolation along one axis, as weights, and in several at once.

A target that lies on a node takes that node's value to the bit.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_WRAPPED = 3  # nodes that are repeated beyond each end of a periodic axis


class Weights(NamedTuple):
    """Each target is the sum of `shares` × data[indices]. Both have the targets' shape, and then a short axis."""

    indices: np.ndarray
    shares: np.ndarray

    def pruned(self) -> "Weights":
        """The same, with no index of data that has no share."""
        main = np.take_along_axis(self.indices, np.abs(self.shares).argmax(axis=-1)[..., None], axis=-1)
        return Weights(np.where(self.shares == 0, main, self.indices), self.shares)


def _extended(nodes: np.ndarray, period: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and their indices, continued round a period."""
    if period is None:
        return nodes, np.arange(len(nodes))
    turns, indices = np.divmod(np.arange(-_WRAPPED, len(nodes) + _WRAPPED + 1), len(nodes))
    return nodes[indices] + period * turns, indices


def _lagrange(nodes: np.ndarray, targets: np.ndarray, count: int, rounding: float) -> Weights:
    """Of the polynomial through the nearest `count` nodes. A target within `rounding` of one is on it."""
    count = min(count, len(nodes))
    first = np.clip(np.searchsorted(nodes, targets, side="right") - count // 2, 0, len(nodes) - count)
    indices = first[..., None] + np.arange(count)
    near = nodes[indices]
    distances, shares = targets[..., None] - near, np.ones(near.shape)
    for own, other in itertools.permutations(range(count), 2):
        shares[..., own] *= distances[..., other] / (near[..., own] - near[..., other])
    is_on_node = np.abs(distances) <= rounding
    return Weights(indices, np.where(is_on_node.any(axis=-1, keepdims=True), is_on_node, shares))


def polynomial(nodes: np.ndarray, targets: np.ndarray, count: int, period: float | None, rounding: float) -> Weights:
    """From values at rising `nodes` to those at `targets`. It is linear for a `count` of 2, and cubic for 4."""
    places, indices = _extended(nodes, period)
    found = _lagrange(places, targets, count, rounding)
    return Weights(indices[found.indices], found.shares)


def cell_means(
    edges: np.ndarray, lows: np.ndarray, highs: np.ndarray, period: float | None, rounding: float
) -> Weights:
    """From means between rising `edges` to those from `lows` to `highs`. A period's last edge is left out.

    Their running integral is interpolated by the cubic `polynomial`. So totals are kept, and so is a velocity's
    divergence, if its values on faces take that polynomial across them and these means along them.
    """
    places, indices = _extended(edges, period)
    low, high = (_lagrange(places, ends, 4, rounding) for ends in (lows, highs))
    cells = low.indices[..., :1] + np.arange((high.indices[..., -1] - low.indices[..., 0]).max())

    def counted(end: Weights) -> np.ndarray:
        """The share of each of `cells` in the integral up to that end."""
        return (end.shares[..., None, :] * (end.indices[..., None, :] > cells[..., None])).sum(axis=-1)

    lengths = counted(high) - counted(low)
    cells = np.minimum(cells, len(places) - 2)  # Those beyond have no share.
    lengths *= np.diff(places)[cells]
    return Weights(indices[cells], lengths / lengths.sum(axis=-1, keepdims=True))


class Interpolated(NamedTuple):
    """With the least and the greatest of the data that each value comes from."""

    values: np.ndarray
    least: np.ndarray
    greatest: np.ndarray


def interpolate(data: np.ndarray, by_axis: Sequence[Weights]) -> Interpolated:
    """With Weights for each axis of `data`, whose targets' shapes broadcast against each other."""
    total, least, greatest = np.zeros(()), np.array(np.inf), np.array(-np.inf)
    for places in np.ndindex(*(weights.shares.shape[-1] for weights in by_axis)):
        chosen = [(indices[..., at], shares[..., at]) for (indices, shares), at in zip(by_axis, places, strict=True)]
        values = data[tuple(index for index, _ in chosen)]
        total = total + math.prod(share for _, share in chosen) * values
        least, greatest = np.minimum(least, values), np.maximum(greatest, values)
    return Interpolated(total, least, greatest)
