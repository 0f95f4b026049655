"""The order in which columns are lifted, advected and projected, and where they are held meanwhile.

Each task runs as soon as its neighbours allow, and its result is dropped after its last use. DG1 then lives
only in a narrow front that crosses the mesh and stays in cache. The rim that other ranks need goes first.
"""

import numpy as np

from ..mesh.halos import Halo, tie_ghosts
from ..mesh.mesh import Mesh, once_per_mesh

LIFT, LAST_STAGE, PROJECTION = 0, 3, 4  # The kinds of task; 1 to 3 are the Runge-Kutta stages.
_FRONT = 600  # cells across the front, so that it fits in half a megabyte
_BATCH = 12  # Columns that take a stage in a row find their neighbours in the first cache.


def _along_strips(mesh: Mesh) -> np.ndarray:
    """The owned columns, strip by strip, and row by row within each."""
    centres = mesh.coordinates[: mesh.columns].mean(axis=1)
    spacing = np.median(mesh.geometry.area) ** (1 / mesh.dimension)
    across, *along = ((centres - centres.min(axis=0)) / spacing).round().T
    return np.lexsort((across, *along, across // max(_FRONT // mesh.layers, 8)))


def _rim_and_front(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The phase of each task (kinds, columns), and its turn within that.

    A task that another rank waits for, directly or not, is in the phase of its kind. All others are in the last.
    """
    columns, neighbours = mesh.columns, mesh.connectivity.neighbours
    phase = np.full((PROJECTION + 1, columns), LAST_STAGE)
    turn = np.full((PROJECTION + 1, len(mesh.cells)), -1)
    on_rim = np.arange(len(mesh.cells)) >= columns  # At first the ghosts; it grows by a ring for each earlier kind.
    for kind in reversed(range(LAST_STAGE)):
        on_rim = on_rim | on_rim[neighbours].any(axis=1)
        phase[kind, on_rim[:columns]] = kind
    turn[LIFT, _along_strips(mesh)] = np.arange(columns)
    for kind in range(1, LAST_STAGE + 1):
        in_earlier_phase = phase[kind - 1] < LAST_STAGE
        turn[kind - 1, :columns][in_earlier_phase] = -1
        last_neighbour = turn[kind - 1, neighbours].max(axis=1)
        turn[kind, :columns] = np.maximum(turn[kind - 1], last_neighbour)[:columns]
    turn[PROJECTION] = turn[LAST_STAGE]
    return phase, turn[:, :columns]


def _reuse_slots(mesh: Mesh, tasks: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """A slot for each result (kinds, cells). Those that `is_kept` marks share theirs with no other."""
    when = np.full((PROJECTION + 1, len(mesh.cells)), -1)
    kinds, cells = tasks.T
    when[kinds, cells] = np.arange(len(tasks))
    # A result is read by the next kind of task, in its own column and in the neighbours.
    last_use = np.maximum(when[1:], when[1:, mesh.connectivity.neighbours].max(axis=2))
    last_use[LIFT] = when[LAST_STAGE]  # Each stage returns to the lift.
    last_use[LAST_STAGE] = when[PROJECTION]
    slots = np.zeros(last_use.shape, int)
    count = int(is_kept.sum())
    slots[is_kept] = np.arange(count)
    free: list[int] = []
    freed_by: dict[int, list[int]] = {}
    for index, (kind, cell) in enumerate(tasks.tolist()):
        if kind < PROJECTION and not is_kept[kind, cell]:
            if free:
                slots[kind, cell] = free.pop()
            else:
                slots[kind, cell] = count
                count += 1
            freed_by.setdefault(last_use[kind, cell], []).append(slots[kind, cell])
        free += freed_by.pop(index, [])
    return slots


def _in_phases(phase: np.ndarray, turn: np.ndarray, last_phase: int) -> list[np.ndarray]:
    """Each phase's tasks as rows (kind, cell), in their order, from the `phase` and `turn` (kinds, columns) of each."""
    kind, cell = np.indices(phase.shape)
    stage = np.minimum(kind, last_phase)  # In the front, a projection comes straight after its column's last stage.
    batch = turn // _BATCH
    keys = phase, batch, stage, turn, kind  # the most significant first
    order = np.lexsort([key.ravel() for key in reversed(keys)])
    tasks = np.column_stack([kind.ravel(), cell.ravel()])[order]
    return np.split(tasks, np.searchsorted(phase.ravel()[order], range(1, last_phase + 1)))


class Schedule:
    """`phases` are lists of tasks (kind, cell), whose results go to slots[kind, cell]. Collective.

    halos[phase] completes the results of that kind on ghosts. If `whole`, each kind is a phase of its own,
    whose results are all held at once, in the order of the cells: a limiter needs that.
    """

    def __init__(self, mesh: Mesh, whole: bool) -> None:
        cells = len(mesh.cells)
        ghosts = np.arange(mesh.columns, cells)
        if whole:
            phase, turn = np.indices((PROJECTION + 1, mesh.columns))
            phases = _in_phases(phase, turn, PROJECTION)
            dg1_array = np.array([0, 1, 2, 1])  # by kind: the last stage overwrites the first
            slots = np.add.outer(dg1_array * cells, np.arange(cells))
        else:
            phase, turn = _rim_and_front(mesh)
            phases = _in_phases(phase, turn, LAST_STAGE)
            ghosts = np.intersect1d(ghosts, mesh.connectivity.neighbours[: mesh.columns])
            is_kept = np.zeros((PROJECTION, cells), bool)
            is_kept[:LAST_STAGE, : mesh.columns] = phase[:LAST_STAGE] < LAST_STAGE
            is_kept[:LAST_STAGE, ghosts] = True
            slots = _reuse_slots(mesh, np.concatenate(phases), is_kept)
        self.phases = [tasks.astype(np.uint32) for tasks in phases]
        self.slots = slots.astype(np.uint32)
        self.size = int(slots.max()) + 1

        owners = mesh.from_owners(np.full(cells, mesh.comm.rank))[ghosts]
        slots_at_owners = mesh.from_owners(slots.T)[ghosts].T
        self._ties = [
            tie_ghosts(mesh.comm, self.size, slots[kind, ghosts], owners, slots_at_owners[kind])
            for kind in range(len(self.phases) - 1)
        ]

    def halos(self, values: int) -> list[Halo]:
        """The halo exchange after each phase but the last, for slots of so many values."""
        return [Halo(ties, values) for ties in self._ties]


schedule = once_per_mesh(Schedule)
