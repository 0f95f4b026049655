"""The recovered-space scheme, qⁿ⁺¹ = P A I (R - P̂R + 1) qⁿ, for several fields at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..spaces.field import Field, refresh
from ..spaces.injection import inject
from ..spaces.space import exchange, function_space
from .lift import lift
from .recovery import recover
from .upwind import upwind_stage

# SSPRK3: each stage is the start, plus this share of the way to an Euler step from the last stage.
_STAGE_WEIGHTS = 1.0, 1 / 4, 2 / 3


@dataclass(frozen=True)
class Transported:
    """A field, and how the scheme treats it."""

    field: Field
    conservative: bool = False
    wall_recovery: bool = True


class RecoveredScheme:
    """Lifts fields into one DG1 array and advects that, so that a stage sends one message.

    It returns changes and leaves P to the caller: as P J = 1, the scheme is q + P (A - 1) J q. Written
    so, it is exactly the identity with no flow, and a solver's error scales with the change alone.
    """

    def __init__(self, members: Sequence[Transported]) -> None:
        self.members = members
        self.mesh = members[0].field.mesh
        sizes = [member.field.space.components for member in members]
        self._slots = [slice(end - size, end) for end, size in zip(np.cumsum(sizes), sizes, strict=True)]
        self._conservative = np.repeat([float(member.conservative) for member in members], sizes)
        self._space = function_space(self.mesh, "dg1", sum(sizes))
        self._lifted, *self._stages = (self._space.views(np.zeros(self._space.size))[0] for _ in range(3))
        vertex_spaces = [function_space(self.mesh, "cg1", size) for size in sizes]
        self._recovered = [space.views(np.zeros(space.size))[0] for space in vertex_spaces]

    def lift(self) -> list[np.ndarray]:
        """Compute J of the fields as they are now, and return views of it. Collective."""
        refresh(*(member.field for member in self.members))
        views = [self._lifted[:, slot] for slot in self._slots]
        for member, recovered, out in zip(self.members, self._recovered, views, strict=True):
            space = member.field.space
            recover(self.mesh, space.name, inject(space, member.field.data, out), recovered, member.wall_recovery)
            lift(member.field, recovered, out)
        self._finish_stage(self._lifted)
        return views

    def advect(self, wind: Field, dt: float) -> list[np.ndarray]:
        """(A - 1) of the lifted fields, as DG1 views that are right on owned cells. Collective.

        The ghosts of `wind` must be fresh. The lifted fields are kept, for another call with another wind.
        """
        mesh, q = self.mesh, self._lifted
        operator = mesh.connectivity, mesh.geometry.inverse_mass, dt / mesh.geometry.thickness, *wind.views
        for stage, weight in enumerate(_STAGE_WEIGHTS):
            out, last = self._stages[stage % 2], stage == 2
            keep = np.full_like(self._conservative, not last)
            upwind_stage(*operator, self._conservative, keep, self._lifted, weight, q, out[: mesh.columns])
            if not last:
                self._finish_stage(out)
            q = out
        return [q[:, slot] for slot in self._slots]

    def _finish_stage(self, q: np.ndarray) -> None:
        exchange([(self._space.near_halo, q)])
