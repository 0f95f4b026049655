"""A model, not a measurement, of a step on thousands of ranks. It joins `traffic`'s counts and `pairs`' times."""

import math
from typing import Any

LATENCY = 5e-6  # s, assumed: of one message
BYTES_PER_SECOND = 1e9  # assumed: one rank's share of the network
RANKS = 1_000, 10_000
# The layers, and each rank's columns along an axis
SHARES = {"slice": (100, (50, 100, 400, 1600)), "3D": (50, (16, 32, 64, 128))}


def predict(pairs: dict[str, Any], traffic: dict[str, Any], tiles: dict[str, tuple[int, ...]]) -> list[dict[str, Any]]:
    """seconds = fixed + cells × per cell + (messages + 2 log₂ ranks × reductions) × latency + bytes / bandwidth."""
    small, large, box = pairs["100 m"], pairs["50 m"], pairs["3D"]
    slope = (large["together"] - small["together"]) / (large["cells_per_rank"] - small["cells_per_rank"])
    fixed = small["together"] - slope * small["cells_per_rank"]  # Python's share, and that of each exchange
    rows = []
    for name, (layers, widths) in SHARES.items():
        counts = traffic[name]["jobs"][-1]  # of the largest job
        *tile_widths, tile_layers = tiles[name]
        axes = len(tile_widths)
        per_cell = slope if name == "slice" else (box["together"] - fixed) / box["cells_per_rank"]
        for width in widths:
            cells = width**axes * layers
            sent = counts["bytes"] * layers / tile_layers * (width / tile_widths[0]) ** (axes - 1)
            row = {"case": name, "cells_per_rank": cells, "seconds": [], "working": []}
            for ranks in RANKS:
                network = (counts["messages"] + 2 * math.log2(ranks) * counts["reductions"]) * LATENCY
                seconds = fixed + cells * per_cell + network + sent / BYTES_PER_SECOND
                row["seconds"].append(seconds)
                row["working"].append(cells * per_cell / seconds)
            rows.append(row)
    return rows


def table(rows: list[dict[str, Any]]) -> list[str]:
    head = "".join(f"{f'{ranks:,} ranks: ms':>20}{'on cells':>10}" for ranks in RANKS)
    lines = [f"A MODEL of large jobs   cells per rank{head}"]
    for row in rows:
        by_ranks = zip(row["seconds"], row["working"], strict=True)
        figures = "".join(f"{1e3 * seconds:20.0f}{share:10.0%}" for seconds, share in by_ranks)
        lines.append(f"  {row['case']:<22}{row['cells_per_rank']:14,}{figures}")
    return lines
