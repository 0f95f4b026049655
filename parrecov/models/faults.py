"""What is wrong with a model's state, and where."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..kernels.arrays import least_if_finite
from ..runtime.ranges import greatest
from ..spaces.field import Field


def _worst_place(field: Field, badness: np.ndarray) -> tuple[float, str]:
    """The greatest `badness` (owned columns, layers or levels), and where that is in words. Collective."""
    mesh = field.mesh
    badness = np.nan_to_num(badness, nan=math.inf, posinf=math.inf)
    column, row = np.unravel_index(badness.argmax(), badness.shape)
    heights = mesh.levels if badness.shape[1] > mesh.layers else mesh.heights
    position = mesh.positions(np.full((1, mesh.dimension), 0.5), np.array(heights[row]), [column])
    words = [
        f"{name} {math.degrees(value.item()):.1f}°"
        if name in ("longitude", "latitude")
        else f"{name} = {value.item():.6g} m"
        for name, value in zip(mesh.coordinate_names, position, strict=True)
    ]
    return max(mesh.comm.allgather((float(badness[column, row]), ", ".join(words))))


def _speeds(velocity: Field) -> np.ndarray:
    return np.sqrt(sum(part[:, 0] ** 2 for part in velocity.at_nodes_of("rho")))


def fastest_wind(velocity: Field) -> str:
    """Where a step that has failed most likely did so. Collective."""
    with np.errstate(all="ignore"):
        speed, place = _worst_place(velocity, _speeds(velocity))
    return f"the wind was fastest, {speed:.3g} m/s, at {place}"


def _fault_in(name: str, field: Field, is_water: bool) -> str:
    least = least_if_finite(field.owned)
    if math.isnan(least):
        return f"{name} is not finite"
    if least <= 0 and name in ("rho", "theta", "depth"):
        return f"{name} is not positive"
    if least < 0 and is_water:
        return f"{name} is negative, as a forcing or a process took more than there was"
    return ""


def unphysical(comm: Any, state: Mapping[str, Any], water: Collection[str]) -> str | None:
    """What is wrong with the fields `state`, of which those are `water`, if anything. Collective."""
    faults = [(fault, name) for name, field in state.items() if (fault := _fault_in(name, field, name in water))]
    if not greatest(comm, len(faults)):
        return None
    faults = sorted(set(comm.allreduce(faults)))
    (_, name), *_ = faults
    with np.errstate(all="ignore"):
        values = _speeds(state[name]) if name == "velocity" else state[name].owned_columns
        _, place = _worst_place(state[name], np.where(np.isfinite(values), -values, math.inf))
    return " and ".join(fault for fault, _ in faults) + f", at {place}"
