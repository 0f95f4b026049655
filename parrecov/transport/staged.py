"""The scheme one stage at a time, with all of DG1 at hand. A limiter needs that, and so does a field in DG1 itself."""

import math

import numpy as np

from ..kernels.arrays import padded_zeros
from ..kernels.kernel import kernel
from ..mesh.connectivity import Connectivity
from ..mesh.geometry import Geometry
from ..mesh.halos import Halo, exchange
from ..mesh.mesh import Mesh
from ..spaces.injection import inject
from ..spaces.local import LocalArray
from .last_stage import face_flows
from .lift import Source, lift
from .limiter import Limiter
from .mass_flux import Crossings, add_crossings
from .recovery import Recovery
from .scheme import Transported
from .upwind import Form, Motion, Stage, find_inflows, upwind_stage

# For each stage: its `mix` and `weight`, the share of its flux in the step's, and the array that it reads and writes.
_SSPRK3 = [(1, 1, 1 / 6, 0, 1), (1 / 4, 1 / 4, 1 / 6, 1, 2), (2 / 3, 2 / 3, 2 / 3, 2, 1)]
_SPARE_CELLS = 2  # which hold at least the widest Lanes


@kernel
def lift_all(mesh: Connectivity, geometry: Geometry, form: Form, source: Source, out: np.ndarray) -> None:
    """J of one component, in the columns of `out` (columns, corners, 2, layers), which is `padded_zeros`."""
    for cell in range(len(out)):
        lift(mesh, geometry, form, source, cell, out[cell])


@kernel
def _take_stage(
    mesh: Connectivity, geometry: Geometry, motion: Motion, form: Form, stage: Stage, pool: np.ndarray
) -> None:
    """`stage` has the slots of the first column."""
    for cell in range(len(motion.inflows)):
        in_column = Stage(stage.mix, stage.weight, stage.start + cell, stage.q, stage.out + cell)
        upwind_stage(mesh, geometry, motion, form, in_column, cell, pool)


@kernel
def _add_crossings(
    mesh: Connectivity,
    geometry: Geometry,
    motion: Motion,
    slots: np.ndarray,
    pool: np.ndarray,
    flows: np.ndarray,
    out: Crossings,
) -> None:
    for cell in range(len(motion.inflows)):
        face_flows(mesh, geometry, motion, slots, cell, pool, flows)
        add_crossings(mesh, flows, motion.dt, cell, out)


def _dg1_arrays(mesh: Mesh) -> np.ndarray:
    """Three of them, each with spare cells at its end.

    Rows that fit in the narrowest Lanes are not padded, which would make them up to eight times as long. A kernel then
    spills into the next few rows, and that does no harm, as it writes them in their order.
    """
    shape = 3, len(mesh.cells) + _SPARE_CELLS, 1, mesh.corners, 2, mesh.layers
    if mesh.layers > 4:
        return padded_zeros(shape, is_sent=True)
    return padded_zeros((math.prod(shape),))[: math.prod(shape)].reshape(shape)


class StagedScheme:
    """A J for a scalar, with that `limiter` as for `Transport`. Collective."""

    def __init__(self, member: Transported, limiter: bool | str) -> None:
        self._field = field = member.field
        self._mesh = mesh = field.mesh
        space, faces = field.space.name, 2 * mesh.dimension + 2
        self._form = Form(mesh.is_uniform, is_conservative=member.form == "conservative", mixes=True)
        self._recovery = None if space == "dg1" else Recovery(field, member.wall_recovery)
        self._limiter = Limiter(mesh, space, as_in_paper=limiter == "paper") if limiter else None
        self._arrays = _dg1_arrays(mesh)
        self._pool = self._arrays.reshape(-1, *self._arrays.shape[3:])
        self._halo = Halo(mesh.cell_ties, math.prod(self._pool.shape[1:]))
        self._inflows = padded_zeros((mesh.columns, faces, mesh.layers))
        self._flows = padded_zeros((faces, mesh.layers))

    def advect(self, wind: LocalArray, dt: float, crossings: Crossings | None) -> np.ndarray:
        """A DG1 array, until the next call. The arguments are as for `RecoveredScheme.advect`."""
        mesh, field, cells = self._mesh, self._field, self._arrays.shape[1]
        tables = mesh.connectivity, mesh.geometry
        if self._limiter:
            self._limiter.begin(inject(field.space, field.data))
        if self._recovery:
            self._recovery.update()
            lift_all(*tables, self._form, *self._recovery.sources, self._pool[: mesh.columns])
        else:
            self._dg1(0)[:] = field.columns
        self._complete(0)
        find_inflows(mesh.connectivity, wind.faces, self._inflows)
        for mix, weight, share, read, written in _SSPRK3:
            slots = np.arange(read * cells, (read + 1) * cells, dtype=np.uint32)
            if crossings:
                _add_crossings(
                    *tables, Motion(share * dt, self._inflows, 1.0), slots, self._pool, self._flows, crossings
                )
            stage = Stage(mix, weight, 0, slots, written * cells)
            _take_stage(*tables, Motion(dt, self._inflows, 1.0), self._form, stage, self._pool)
            self._complete(written)
        return self._dg1(written)

    def _dg1(self, index: int) -> np.ndarray:
        return self._arrays[index, :-_SPARE_CELLS, ..., : self._mesh.layers]

    def _complete(self, index: int) -> None:
        """Refresh the ghosts of one of the arrays, and limit it."""
        # The whole overlap gives near cells their bounds too, which saves a second exchange after limiting.
        exchange([(self._halo, self._arrays[index])])
        if self._limiter:
            self._limiter.limit(self._dg1(index), lifting=index == 0)
