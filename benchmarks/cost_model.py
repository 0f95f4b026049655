"""A model, not a measurement, of a step on thousands of ranks. It joins `traffic`'s counts and `two_ranks`' times."""

import math
from typing import Any, NamedTuple

from tables import layout

LATENCY = 5e-6  # s, assumed: of one message
BYTES_PER_SECOND = 1e9  # assumed: one rank's share of the network
RANKS = 1_000, 10_000
# The layers, and each rank's columns along an axis
SHARES = {
    "slice": (100, (50, 100, 400, 1600)),
    "3D": (50, (16, 32, 64, 128)),
    "3D, long steps": (50, (16, 32, 64, 128)),
}


class Cost(NamedTuple):
    """The seconds that a rank spends on a step."""

    fixed: float  # Python's share, and that of each exchange
    per_cell: float


def fit(small: dict[str, Any], large: dict[str, Any]) -> Cost:
    """The line through the times of two ranks on two meshes."""
    small_seconds, large_seconds = small["two_ranks"]["median"], large["two_ranks"]["median"]
    small_share, large_share = small["cells"] / 2, large["cells"] / 2
    slope = (large_seconds - small_seconds) / (large_share - small_share)
    # A small mesh that lies in cache can put the line's start below zero.
    fixed = max(small_seconds - slope * small_share, 0.0)
    return Cost(fixed, per_cell=(large_seconds - fixed) / large_share)


def predict(
    two_ranks: dict[str, Any], traffic: dict[str, Any], tiles: dict[str, tuple[int, ...]]
) -> list[dict[str, Any]]:
    """seconds = fixed + cells × per cell + (messages + 2 log₂ ranks × reductions) × latency + bytes / bandwidth."""
    rows = []
    for name, (layers, widths) in SHARES.items():
        cost = fit(**two_ranks[name])
        counts = traffic[name]["jobs"][-1]  # of the largest job
        *tile_widths, tile_layers = tiles[name]
        axes = len(tile_widths)
        for width in widths:
            cells = width**axes * layers
            sent = counts["bytes"] * layers / tile_layers * (width / tile_widths[0]) ** (axes - 1)
            row: dict[str, Any] = {"case": name, "cells_per_rank": cells, "seconds": [], "working": []}
            for ranks in RANKS:
                network = (counts["messages"] + 2 * math.log2(ranks) * counts["reductions"]) * LATENCY
                seconds = cost.fixed + cells * cost.per_cell + network + sent / BYTES_PER_SECOND
                row["seconds"].append(seconds)
                row["working"].append(cells * cost.per_cell / seconds)
            rows.append(row)
    return rows


def table(predictions: list[dict[str, Any]]) -> list[str]:
    heads = ["", "cells per rank"]
    for ranks in RANKS:
        heads += [f"{ranks:,} ranks", "of that on cells"]
    rows = []
    for prediction in predictions:
        row = [prediction["case"], f"{prediction['cells_per_rank']:,}"]
        for seconds, share in zip(prediction["seconds"], prediction["working"], strict=True):
            row += [f"{1e3 * seconds:.0f} ms", f"{share:.0%}"]
        rows.append(row)
    return layout("A MODEL of a step in large jobs", heads, rows)
