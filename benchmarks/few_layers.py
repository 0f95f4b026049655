"""What a cell costs to transport on meshes of few layers, beside a slice of 100, whose columns fill the SIMD lanes."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from tables import layout, with_quartiles
from turns import ratio, spread, take_turns

import parrecov as pr

PANEL = 96  # cells along an edge of the cubed sphere. The other meshes have about as many cells in all.
REFERENCE = "slice, 100 layers"
COURANT = 0.3
STEPS_IN_TURN = 50


class Flow(NamedTuple):
    mesh: Any
    stream_function: Callable[..., np.ndarray]


def eddies(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A stream function on the unit square."""
    return np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y)


def tilted_rotation(longitude: np.ndarray, latitude: np.ndarray) -> np.ndarray:
    return np.sin(latitude) - np.cos(longitude) * np.cos(latitude)


def flows(panel: int) -> dict[str, Flow]:
    cells = 6 * panel**2
    slice_mesh = pr.slice_mesh(1.0, 1.0, round(cells / 100), 100)
    found = {
        REFERENCE: Flow(slice_mesh, eddies),
        f"sphere's surface, C{panel}": Flow(pr.sphere_mesh(1.0, panel), tilted_rotation),
    }
    for name, layers in {"box, 1 layer": 1, "box, 2 layers": 2, "box, 4 layers": 4}.items():
        side = round((cells / layers) ** 0.5)
        box = pr.box_mesh(1.0, 1.0, 1.0, side, side, layers)
        found[name] = Flow(box, lambda x, y, z: eddies(x, y))
    return found


def warmed_up_transport(flow: Flow) -> tuple[Any, float]:
    """The transport of a smooth scalar, and its Δt."""
    field = pr.Field(flow.mesh, "rho", lambda first, *_: 2 + np.sin(2 * np.pi * first))
    transport = pr.Transport(field, pr.Wind(flow.mesh, stream_function=flow.stream_function))
    trial_dt = 1e-6
    transport.step(trial_dt)  # compiles the kernels, and finds the Courant number
    return transport, trial_dt * COURANT / transport.courant


def seconds_per_cell(transport: Any, dt: float) -> float:
    transport.step(dt)  # brings its arrays back into cache
    start = time.perf_counter()
    for _ in range(STEPS_IN_TURN):
        transport.step(dt)
    return (time.perf_counter() - start) / STEPS_IN_TURN / transport.field.mesh.cell_count


def measure(rounds: int, panel: int = PANEL) -> dict[str, Any]:
    cases = flows(panel)
    contenders = {name: functools.partial(seconds_per_cell, *warmed_up_transport(flow)) for name, flow in cases.items()}
    seconds = take_turns(contenders, rounds)
    return {
        name: {
            "cells": flow.mesh.cell_count,
            "seconds_per_cell": spread(seconds[name]),
            "over_slice": ratio(seconds[name], seconds[REFERENCE]),
        }
        for name, flow in cases.items()
    }


def table(results: dict[str, Any]) -> list[str]:
    rows = [
        [
            name,
            f"{case['cells']:,}",
            f"{1e9 * case['seconds_per_cell']['median']:.1f} ns",
            with_quartiles(case["over_slice"]),
        ]
        for name, case in results.items()
    ]
    return layout("A step of a scalar's transport", ["", "cells", "for each cell", "over the slice"], rows)
