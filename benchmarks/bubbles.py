"""The rising bubbles that are timed. Only the public API makes them, so that any version of parrecov can."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from runs import driver

import parrecov as pr

WARM_UP_STEPS = 5  # which compile the kernels and set up the solver


@dataclass(frozen=True)
class Bubble:
    shape: tuple[int, ...]  # nx, [ny,] nz
    dx: float  # m, along every axis
    dt: float  # s
    steps_in_turn: int
    moist: bool = False
    tracers: int = 0
    in_lockstep: bool = False  # Each rank then has a whole bubble of its own.

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def name(self) -> str:
        return f"{'moist' if self.moist else 'dry'} {' × '.join(map(str, self.shape))}, Δt = {self.dt:g} s"


SLICE = Bubble((200, 100), dx=100.0, dt=1.0, steps_in_turn=20)
FINE_SLICE = Bubble((400, 200), dx=50.0, dt=0.5, steps_in_turn=20)
BOX = Bubble((100, 100, 50), dx=200.0, dt=2.0, steps_in_turn=2)
BOX_LONG_STEPS = Bubble((100, 100, 50), dx=200.0, dt=10.0, steps_in_turn=2)


def warmed_up_model(bubble: Bubble, comm: Any = None) -> Any:
    """The model, at default settings, after its first few steps. Collective."""
    lengths = [bubble.dx * cells for cells in bubble.shape]
    make_mesh: Any = pr.slice_mesh if len(lengths) == 2 else pr.box_mesh
    background = pr.Saturated() if bubble.moist else pr.Isentropic()
    mesh = make_mesh(*lengths, *bubble.shape, comm=comm)
    model = pr.CompressibleEuler(mesh, background)
    warm_bubble = driver("bubble").warm_bubble

    def share_of_theta(*position: np.ndarray) -> np.ndarray:
        x, z = position[0] - lengths[0] / 2, position[-1]
        y = position[1] - lengths[1] / 2 if len(position) == 3 else 0
        return warm_bubble(x, y, z) / 300

    model.perturb_theta(share_of_theta, relative=True)
    for index in range(bubble.tracers):
        model.add_tracer(f"q{index}", lambda *position, top=1e3 + 300 * index: position[-1] < top, "theta")
    for _ in range(WARM_UP_STEPS):
        model.step(bubble.dt)
    return model
