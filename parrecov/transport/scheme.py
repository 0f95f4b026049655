"""The recovered-space scheme, qⁿ⁺¹ = P A I (R - P̂R + 1) qⁿ, for several fields at once."""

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
from ..spaces.projection import Target, project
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
_NO_NODES, _NO_TENDENCY = np.zeros((0,) * 5), np.zeros((0, 0, 0))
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
    """Do `tasks` for the component that pool[slot, index] holds."""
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
        self.settings, field = transported, transported.field
        mesh, space = field.mesh, field.space.name
        self.limiter = Limiter(mesh, space, as_in_paper=transported.limiter == "paper") if transported.limiter else None
        stages, keep_last = (_SSPRK3, 1.0) if self.limiter else (_HORNER, 0.0)
        self.rule = _Rule(stages, _FIRST_FLUX_STAGE[transported.form], keep_last)
        self._velocity = VelocityAtNodes(mesh) if space == "velocity" else None
        if self._velocity:
            horizontal = _Recovery.of(mesh, self._velocity.horizontal, has_end_nodes=False)
            vertical = _Recovery.of(mesh, self._velocity.vertical, has_end_nodes=True)
            self._recoveries = [horizontal, vertical]
            self.sources = [
                *(
                    Source(field.faces.sides, True, horizontal.recovered, axis, _NO_NODES)
                    for axis in mesh.connectivity.axes
                ),
                Source(self._velocity.w, False, vertical.recovered, 0, _NO_NODES),
            ]
        elif space == "dg1":
            self._recoveries = []
            self.sources = [Source(np.zeros((0, 0)), False, np.zeros((0, 0, 0)), 0, field.columns)]
        else:
            scalar = _Recovery.of(mesh, inject(field.space, field.data), has_end_nodes=space == "theta")
            self._recoveries = [scalar]
            self.sources = [Source(field.columns, False, scalar.recovered, 0, _NO_NODES)]

    def recover(self) -> None:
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
        self._halos = self._schedule.halos(self._pool[0].size)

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
        for phase in range(len(self._schedule.phases)):
            self._run(phase, Motion(dt, *wind.faces), targets, crossings or _NO_CROSSINGS, tendencies or {})

    def lift(self) -> np.ndarray:
        """J alone, on the owned cells, for a scheme that is `whole`. Collective."""
        nothing = np.zeros((0, 0))
        self.recover()
        targets = [Target(0, nothing, nothing)] * len(self._components)
        self._run(LIFT, Motion(0.0, nothing, nothing), targets, _NO_CROSSINGS, {})
        return self._results(LIFT)[: self.mesh.columns]

    def _run(
        self,
        phase: int,
        motion: Motion,
        targets: list[Target],
        crossings: Crossings,
        tendencies: Mapping[Field, np.ndarray],
    ) -> None:
        tables, tasks, slots = (
            (self.mesh.connectivity, self.mesh.geometry),
            self._schedule.phases[phase],
            self._schedule.slots,
        )
        for index, ((member, source), target) in enumerate(zip(self._components, targets, strict=True)):
            tendency = tendencies.get(member.settings.field, _NO_TENDENCY)
            counted = _NO_CROSSINGS if member.settings.form == "advective" else crossings
            if len(tasks):
                _sweep(*tables, tasks, slots, self._pool, index, source, motion, member.rule, tendency, counted, target)
        if phase < len(self._halos):
            # The whole overlap gives near cells their bounds too, which saves a second exchange after limiting.
            exchange([(self._halos[phase], self._pool)])
            for index, (member, _) in enumerate(self._components):
                if member.limiter:
                    member.limiter.limit(self._results(phase)[:, index : index + 1], lifting=phase == LIFT)

    def _results(self, kind: int) -> np.ndarray:
        return self._pool[self._schedule.slots[kind, 0] :][: len(self.mesh.cells), ..., : self.mesh.layers]


def lifted(member: Transported) -> np.ndarray:
    """J of a field, as a DG1 array on the owned cells. Collective."""
    refresh(member.field)
    return RecoveredScheme([member], whole=True).lift()
