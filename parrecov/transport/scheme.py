"""The recovered-space scheme, qⁿ⁺¹ = P A I (R - P̂R + 1) qⁿ, for several fields at once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import padded_zeros
from ..kernels.kernel import kernel, part
from ..kernels.lanes import layers
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..mesh.halos import exchange
from ..mesh.mesh import Mesh
from ..spaces.field import Field
from ..spaces.injection import VelocityAtNodes, inject
from ..spaces.local import LocalArray, refresh
from ..spaces.projection import NO_TARGET, Target, project
from .lift import Source, lift
from .limiter import Limiter
from .mass_flux import Crossings, add_crossings
from .recovery import recover
from .schedule import LAST_STAGE, LIFT, PROJECTION, schedule
from .upwind import Motion, Stage, upwind_stage

# For each stage: its `mix` and `weight`, and the share of its flux in the step's. With no limiter the
# stages are linear, and Horner's rule gives the result of SSPRK3 in fewer operations.
_SSPRK3 = np.array([[1, 1, 1 / 6], [1 / 4, 1 / 4, 1 / 6], [2 / 3, 2 / 3, 2 / 3]])
_HORNER = np.array([[0, 1 / 3, 0], [0, 1 / 2, 0], [0, 1, 1]])
# The first stage that each form takes in flux form. "last flux" moves mass by the flux of an advected density.
_FIRST_FLUX_STAGE = {"conservative": 1, "last flux": LAST_STAGE, "advective": LAST_STAGE + 1}
# What `_sweep` takes in place of None
_NO_TENDENCY = np.zeros((0, 0, 0))
_NO_MOTION = Motion(0.0, np.zeros((0, 0)), np.zeros((0, 0)))
_NO_CROSSINGS = Crossings(np.zeros((0, 0, 0)), np.zeros((0, 0)))


@dataclass(frozen=True)
class Transported:
    """A field, and how the scheme treats it."""

    field: Field
    form: str = "advective"  # or "conservative", or without a limiter "last flux"
    wall_recovery: bool = True
    limiter: bool | str = False


class _Rule(NamedTuple):
    """How a component takes its stages."""

    stages: np.ndarray  # _SSPRK3 or _HORNER
    first_flux_stage: int
    keep_last: float  # 1 to give the result whole, and 0 to give its change


@part
def _add_tendency(tendency: np.ndarray, cell: int, dt: float, out: np.ndarray) -> None:
    """out (corners, 2, layers) += dt × tendency[cell], the same at each corner."""
    for top in range(2):
        for k in layers(tendency.shape[-1]):
            change = dt * tendency[cell, top, k]
            for corner in range(len(out)):
                out[corner, top, k] += change


@kernel
def _sweep(
    mesh: Connectivity,
    geometry: Geometry,
    tasks: np.ndarray,
    slots: np.ndarray,
    pool: np.ndarray,
    index: int,
    source: Source,
    motion: Motion,
    rule: _Rule,
    tendency: np.ndarray,
    crossings: Crossings,
    target: Target,
) -> None:
    """Do `tasks`, which are rows (kind, cell), for the component that pool[slot, index] holds.

    `pool` is (slots, components, corners, 2, layers), and slots[kind, cell] says where a task's result lies.
    """
    for task in range(len(tasks)):
        kind, cell = tasks[task, 0], tasks[task, 1]
        if kind == LIFT:
            lift(mesh, geometry, source, cell, pool[slots[LIFT, cell], index])
        elif kind == PROJECTION:
            project(mesh, geometry, pool[slots[LAST_STAGE, cell], index], cell, target)
        else:
            before, start, out = slots[kind - 1], pool[slots[LIFT, cell], index], pool[slots[kind, cell], index]
            mix, weight, share = rule.stages[kind - 1, 0], rule.stages[kind - 1, 1], rule.stages[kind - 1, 2]
            if len(crossings.upward) and share:
                add_crossings(mesh, motion, share, 1.0, pool, before, index, cell, crossings)
            stage = Stage(rule.keep_last if kind == LAST_STAGE else 1.0, mix, weight, kind >= rule.first_flux_stage)
            upwind_stage(mesh, geometry, motion, stage, start, pool, before, index, cell, out)
            if len(tendency):
                _add_tendency(tendency, cell, weight * motion.dt, out)


class _Recovery(NamedTuple):
    """The arguments of R, for one component or for the horizontal ones together."""

    injected: np.ndarray  # I q, as a view that follows the field
    recovered: np.ndarray  # R q
    has_end_nodes: bool

    @staticmethod
    def of(mesh: Mesh, injected: np.ndarray, *, has_end_nodes: bool) -> "_Recovery":
        return _Recovery(injected, np.zeros((len(mesh.vertices), injected.shape[1], mesh.layers + 1)), has_end_nodes)


class _Member:
    """A field's components, as they are lifted."""

    def __init__(self, transported: Transported) -> None:
        self.settings = transported
        field = transported.field
        mesh, space = field.mesh, field.space.name
        first_flux_stage = _FIRST_FLUX_STAGE[transported.form]
        self.limiter: Limiter | None = None
        if transported.limiter:
            self.limiter = Limiter(mesh, space, as_in_paper=transported.limiter == "paper")
            self.rule = _Rule(_SSPRK3, first_flux_stage, keep_last=1.0)
        else:
            self.rule = _Rule(_HORNER, first_flux_stage, keep_last=0.0)

        self._velocity: VelocityAtNodes | None = None
        if space == "velocity":
            self._velocity = VelocityAtNodes(mesh)
            horizontal = _Recovery.of(mesh, self._velocity.horizontal, has_end_nodes=False)
            vertical = _Recovery.of(mesh, self._velocity.vertical, has_end_nodes=True)
            self._recoveries = [horizontal, vertical]
            axes = mesh.connectivity.axes
            self.sources = [Source.horizontal(field.faces.sides, horizontal.recovered, axis) for axis in axes]
            self.sources.append(Source.in_columns(self._velocity.w, vertical.recovered))
        elif space == "dg1":
            self._recoveries = []
            self.sources = [Source.in_dg1(field.columns)]
        else:
            scalar = _Recovery.of(mesh, inject(field.space, field.data), has_end_nodes=space == "theta")
            self._recoveries = [scalar]
            self.sources = [Source.in_columns(field.columns, scalar.recovered)]

    def recover(self) -> None:
        """Compute R of each component, and give the limiter the field at the start of the step."""
        field = self.settings.field
        if self._velocity:
            self._velocity.update(field.faces)
        if self.limiter:
            self.limiter.begin(inject(field.space, field.data))
        for injected, recovered, has_end_nodes in self._recoveries:
            recover(field.mesh, injected, recovered, self.settings.wall_recovery, has_end_nodes=has_end_nodes)


class RecoveredScheme:
    """Takes each column from V0 through DG1 and back while it is in cache. All fields share each message.

    It gives changes: as P J = 1, the scheme is q + P (A - 1) J q. Written so, it is exactly the identity with
    no flow, and a solver's error scales with the change alone. A limited field is given whole, since the
    limiter may spoil P J = 1. With `whole`, or a limiter, all of DG1 is held at once.
    """

    def __init__(self, members: Sequence[Transported], *, whole: bool = False) -> None:
        self.mesh = mesh = members[0].field.mesh
        self._members = [_Member(member) for member in members]
        self._components = [(member, source) for member in self._members for source in member.sources]
        self._schedule = schedule(mesh, whole or any(member.limiter for member in members))
        self._pool = padded_zeros((self._schedule.size, len(self._components), mesh.corners, 2, mesh.layers))
        self._halos = self._schedule.halos(math.prod(self._pool.shape[1:]))

    def recover(self) -> None:
        """Compute R of the fields, whose ghosts must be fresh. They must not change until the last `advect`."""
        for member in self._members:
            member.recover()

    def advect(
        self,
        wind: LocalArray,
        dt: float,
        targets: list[Target],
        crossings: Crossings | None = None,
        tendencies: Mapping[Field, np.ndarray] | None = None,
    ) -> None:
        """Give the target of each component its part of P (A - 1) J q, or if limited of P A J q. Collective.

        The ghosts of `wind` must be fresh. What crosses each face of the field in flux form is added to `crossings`.
        A scalar in `tendencies` also changes at that rate, which is given at the bottom and top of each owned
        cell, as (columns, 2, layers).
        """
        motion = Motion(dt, wind.faces.sides, wind.faces.levels)
        for phase in range(len(self._schedule.phases)):
            self._do_tasks(phase, motion, targets, crossings, tendencies or {})
            self._complete(phase)

    def lift(self) -> np.ndarray:
        """J alone, on the owned cells, for a scheme that is `whole`. Collective."""
        self.recover()
        self._do_tasks(LIFT, _NO_MOTION, [NO_TARGET] * len(self._components), crossings=None, tendencies={})
        self._complete(LIFT)
        return self._results(LIFT)[: self.mesh.columns]

    def _do_tasks(
        self,
        phase: int,
        motion: Motion,
        targets: list[Target],
        crossings: Crossings | None,
        tendencies: Mapping[Field, np.ndarray],
    ) -> None:
        """Do the tasks of `phase` on this rank, one component after another."""
        tasks = self._schedule.phases[phase]
        if not len(tasks):
            return
        for index, ((member, source), target) in enumerate(zip(self._components, targets, strict=True)):
            counts_crossings = member.settings.form != "advective"
            _sweep(
                self.mesh.connectivity,
                self.mesh.geometry,
                tasks,
                self._schedule.slots,
                self._pool,
                index,
                source,
                motion,
                member.rule,
                tendencies.get(member.settings.field, _NO_TENDENCY),
                crossings if counts_crossings and crossings is not None else _NO_CROSSINGS,
                target,
            )

    def _complete(self, phase: int) -> None:
        """Exchange the halo of the results of `phase`, and limit them. The last phase needs neither. Collective."""
        if phase == len(self._halos):
            return
        # The whole overlap gives near cells their bounds too, which saves a second exchange after limiting.
        exchange([(self._halos[phase], self._pool)])
        for index, (member, _) in enumerate(self._components):
            if member.limiter:
                member.limiter.limit(self._results(phase)[:, index : index + 1], lifting=phase == LIFT)

    def _results(self, kind: int) -> np.ndarray:
        """The results of all tasks of that `kind` as a DG1 view, for a scheme that is `whole`."""
        first = int(self._schedule.slots[kind, 0])
        return self._pool[first : first + len(self.mesh.cells), ..., : self.mesh.layers]


def lifted(member: Transported) -> np.ndarray:
    """J of a field, as a DG1 array on the owned cells. Collective."""
    refresh(member.field)
    return RecoveredScheme([member], whole=True).lift()
