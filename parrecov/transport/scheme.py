"""The recovered-space scheme, qⁿ⁺¹ = P A I (R - P̂R + 1) qⁿ, for several fields at once and with no limiter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..kernels.arrays import padded_zeros
from ..kernels.kernel import kernel, part
from ..kernels.spans import layers, prefetch, unmasked
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..mesh.halos import Halo, begin_exchange, end_exchange
from ..spaces.local import LocalArray
from ..spaces.projection import Target, project
from .curvature import curvature
from .last_stage import face_flows, horizontal_means, vertical_means
from .lift import Source, lift
from .mass_flux import NO_CROSSINGS, Crossings, add_crossings, find_gain
from .recovery import Recovery
from .schedule import LIFT, schedule
from .upwind import Form, Motion, Stage, find_inflows, upwind_stage

_NO_TENDENCY = np.zeros((0, 0, 0))  # what `_sweep` takes in place of None


@dataclass(frozen=True)
class Transported:
    """A field, and how the scheme treats it."""

    field: LocalArray
    form: str = "advective"  # or "conservative", or for ρ "last flux": the flux of a density that is advected
    wall_recovery: bool = True
    closed: bool = False  # whether it is a velocity that is held to zero on walls


class _Work(NamedTuple):
    """One component's share of a sweep. Its DG1 lies in `pool` (slots, corners, 2, layers)."""

    source: Source
    tendency: np.ndarray
    moves_mass: int  # whether it is a density whose last stage is in flux form
    crossings: Crossings
    target: Target


@part
def _add_tendency(tendency: np.ndarray, cell: int, dt: float, out: np.ndarray) -> None:
    """out (corners, 2, layers) += dt × tendency[cell], the same at each corner."""
    for top in range(2):
        for k in layers(tendency.shape[-1], out):
            change = dt * tendency[cell, top, k]
            for corner in range(len(out)):
                out[corner, top, unmasked(k)] += change


@kernel
def _sweep(
    mesh: Connectivity,
    geometry: Geometry,
    motion: Motion,
    form: Form,
    tasks: np.ndarray,
    slots: np.ndarray,
    work: _Work,
    means: np.ndarray,
    pool: np.ndarray,
) -> None:
    """Do `tasks`, which are rows (kind, cell). slots[kind, cell] says where in `pool` a task's result lies.

    With L the upwind operator, the stages are Horner's rule for SSPRK3: (A - 1) q = L (q + L (q + L q/3)/2).
    `means` is room for what the last one gives in one column.
    """
    stages = len(slots)
    for task in range(len(tasks)):
        kind, cell = tasks[task, 0], tasks[task, 1]
        following = min(task + 1, len(tasks) - 1)
        if tasks[following, 0] != LIFT:
            prefetch(motion.inflows[tasks[following, 1]])
        if kind == LIFT:
            lift(mesh, geometry, form, work.source, cell, pool[slots[LIFT, cell]])
        elif kind < stages:
            stage = Stage(0.0, 1 / (stages + 1 - kind), slots[LIFT, cell], slots[kind - 1], slots[kind, cell])
            upwind_stage(mesh, geometry, motion, form, stage, cell, pool)
            if len(work.tendency):
                _add_tendency(work.tendency, cell, stage.weight * motion.dt, pool[stage.out])
        elif work.moves_mass:
            face_flows(mesh, geometry, motion, slots[kind - 1], cell, pool, means)
            find_gain(mesh, geometry, means, motion.dt, cell, work.target.out)
            if len(work.crossings.upward):
                add_crossings(mesh, means, motion.dt, cell, work.crossings)
        else:
            if work.target.on_sides:
                vertical_means(mesh, geometry, motion, form, slots[kind - 1], cell, pool, means)
            else:
                horizontal_means(mesh, geometry, motion, form, slots[kind - 1], cell, pool, means)
            for top in range(
                2 if len(work.tendency) and not work.target.on_sides else 0
            ):  # Sides feel no normal force.
                for k in layers(work.tendency.shape[-1], means):
                    means[top, unmasked(k)] += motion.dt * work.tendency[cell, top, k]
            project(mesh, means, cell, work.target)


class RecoveredScheme:
    """Takes each column from V0 through DG1 and back while it is in cache. All fields share each message. Collective.

    It gives changes: as P J = 1, the scheme is q + P (A - 1) J q. Written so, it is exactly the identity with
    no flow, and the error of a solver, or of a low `precision` in DG1, scales with the change alone.
    """

    def __init__(self, members: Sequence[Transported], precision: Any = np.float64) -> None:
        self.mesh = mesh = members[0].field.mesh
        self._precision = precision
        self._recoveries = [
            Recovery(member.field, member.wall_recovery, precision, closed=member.closed) for member in members
        ]
        self._members = members
        self._components = sum(len(recovery.sources) for recovery in self._recoveries)
        faces = 2 * mesh.dimension + 2
        self._inflows = padded_zeros((mesh.columns, faces, mesh.layers), precision)
        self._means = padded_zeros((faces, mesh.layers), precision)
        self._pool = padded_zeros((0,), precision)
        self._halos: dict[int, list[Halo]] = {}  # by the number of stages

    def advect(
        self,
        wind: LocalArray,
        dt: float,
        targets: Mapping[LocalArray, list[Target]],
        crossings: Crossings | None = None,
        tendencies: Mapping[LocalArray, np.ndarray] | None = None,
        *,
        centred: bool = False,
    ) -> None:
        """Give the `targets` of some fields their P (A - 1) J q. If `centred`, A is one stage with no upwinding.

        The fields need fresh ghosts, and the fluxes `wind` near ones. What crosses each face of a density in flux form
        is added to `crossings`. A scalar in `tendencies` also changes at that rate, which is given at the bottom and
        top of each owned cell, as (columns, 2, layers).
        """
        mesh, stages = self.mesh, 1 if centred else 3
        plan, halos = schedule(mesh, stages), self._prepare(stages)
        works = []
        for member, recovery in zip(self._members, self._recoveries, strict=True):
            if member.field in targets:
                recovery.update()
                is_velocity = member.field.space.name == "velocity"
                is_skewed, is_curved = is_velocity and not mesh.is_regular, is_velocity and mesh.on_sphere
                form = Form(mesh.is_uniform, member.form == "conservative", False, is_skewed)
                moves_mass = int(member.field.space.name == "rho" and member.form != "advective")
                rates = [(tendencies or {}).get(member.field, _NO_TENDENCY)] * len(recovery.sources)
                if is_curved:
                    rates = curvature(mesh).tendencies(member.field, wind)
                for source, rate, target in zip(recovery.sources, rates, targets[member.field], strict=True):
                    works.append((form, _Work(source, rate, moves_mass, crossings or NO_CROSSINGS, target)))
        find_inflows(mesh.connectivity, wind.faces, self._inflows)
        tables = mesh.connectivity, mesh.geometry, Motion(dt, self._inflows, 0.0 if centred else 1.0)

        def do(tasks: np.ndarray) -> None:
            for index, (form, work) in enumerate(works if len(tasks) else []):
                _sweep(*tables, form, tasks, plan.slots, work, self._means, self._pool[:, index])

        for (rim, _, meanwhile), halo in zip(plan.rounds, halos, strict=True):
            do(rim)
            messages = begin_exchange([(halo, self._pool)])
            do(meanwhile)
            end_exchange(messages)
        do(plan.last)

    def _prepare(self, stages: int) -> list[Halo]:
        """Make room for the schedule of so many stages, and return the halo of each of its rounds."""
        if stages not in self._halos:
            mesh, plan = self.mesh, schedule(self.mesh, stages)
            slots = max(plan.size, len(self._pool))
            self._pool = padded_zeros(
                (slots, self._components, mesh.corners, 2, mesh.layers), self._precision, is_sent=True
            )
            values = math.prod(self._pool.shape[1:])
            self._halos[stages] = [Halo(ties, values, self._precision) for _, ties, _ in plan.rounds]
        return self._halos[stages]
