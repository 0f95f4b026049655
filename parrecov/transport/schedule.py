"""The order in which columns are lifted and advected, and where they are held meanwhile.

Each task runs as soon as its neighbours allow, and its result is dropped after its last use. DG1 then lives only in a
narrow front that crosses the mesh and stays in cache. The rim that other ranks need goes first, one kind of task at a
time, and the front moves on while those results travel. With three stages, the tasks fall into these lists:

    ring of columns from the ghosts    1  2  3  further in
    lift                               0  0  0  as the front passes, in 1, 3 or 5
    stage 1                            2  2  likewise, once what it reads is there
    stage 2                            4  likewise
    stage 3                            6  6  likewise

Results are sent off after the lists 0, 2 and 4, and have arrived after 1, 3 and 5.
"""

from typing import NamedTuple

import numpy as np

from ..mesh.halos import Ties, tie_ghosts
from ..mesh.mesh import Mesh, once_per_mesh

LIFT = 0  # The kind of the first task in a column. The kinds from 1 on are the stages.
_FRONT = 6000  # cells across the front, so that it fits in a few megabytes
_BATCH = 12  # Columns that take a stage in a row find their neighbours in the first cache.


class Round(NamedTuple):
    """Two lists of tasks (kind, cell), and the ties of the results that are sent off between them."""

    rim: np.ndarray
    ties: Ties
    meanwhile: np.ndarray


def _along_strips(mesh: Mesh) -> np.ndarray:
    """The owned columns, strip by strip, and row by row within each."""
    if mesh.on_sphere:  # Its numbers run along the rows of each panel.
        return np.arange(mesh.columns)
    centres = mesh.coordinates[: mesh.columns].mean(axis=1)
    spacing = np.median(mesh.geometry.area) ** (1 / mesh.dimension)
    across, *along = ((centres - centres.min(axis=0)) / spacing).round().T
    return np.lexsort((across, *along, across // max(_FRONT // mesh.layers, 8)))


def _turns(mesh: Mesh, stages: int) -> np.ndarray:
    """When each task (kinds, columns) can be done in a front that lifts one column in each turn."""
    turn = np.full((stages + 1, len(mesh.cells)), -1)
    turn[LIFT, _along_strips(mesh)] = np.arange(mesh.columns)
    for kind in range(1, stages + 1):
        last_neighbour = turn[kind - 1, mesh.connectivity.neighbours].max(axis=1)
        turn[kind, : mesh.columns] = np.maximum(turn[kind - 1], last_neighbour)[: mesh.columns]
    return turn[:, : mesh.columns]


def _lists(mesh: Mesh, turn: np.ndarray) -> np.ndarray:
    """The list that each task (kinds, columns) is in: 2n is round n's rim, 2n + 1 its meanwhile, and then the last."""
    stages, columns, neighbours = len(turn) - 1, mesh.columns, mesh.connectivity.neighbours
    lists = np.full((stages + 1, len(mesh.cells)), -1)
    if mesh.comm.size == 1:
        return np.full(turn.shape, 2 * stages)
    lists[:, :columns] = 2 * (turn * stages // columns) + 1  # an equal share of the front in each round
    on_rim = np.arange(len(mesh.cells)) >= columns  # At first the ghosts; it grows by a ring for each earlier kind.
    rims = np.zeros(lists.shape, bool)
    for kind in reversed(range(stages)):
        rims[kind] = on_rim = on_rim | on_rim[neighbours].any(axis=1)
    for kind in range(stages + 1):
        if kind > LIFT:  # No task comes before those that it reads.
            before = lists[kind - 1]
            lists[kind] = np.maximum(lists[kind], np.maximum(before, before[neighbours].max(axis=1)))
        lists[kind, rims[kind]] = 2 * kind
        lists[kind, columns:] = 2 * kind + 2  # Ghosts arrive as their round ends.
    return lists[:, :columns]


def _reuse_slots(mesh: Mesh, tasks: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """A slot for each result (kinds but the last, cells). Those that `is_kept` marks share theirs with no other."""
    stages = len(is_kept)
    when = np.full((stages + 1, len(mesh.cells)), -1)
    kinds, cells = tasks.T
    when[kinds, cells] = np.arange(len(tasks))
    # A result is read by the next kind of task, in its own column and in the neighbours.
    last_use = np.maximum(when[1:], when[1:, mesh.connectivity.neighbours].max(axis=2))
    last_use[LIFT] = np.maximum(last_use[LIFT], when[stages - 1])  # Each stage but the last returns to the lift.
    slots = np.zeros(last_use.shape, int)
    count = int(is_kept.sum())
    slots[is_kept] = np.arange(count)
    free: list[int] = []
    freed_by: dict[int, list[int]] = {}
    for index, (kind, cell) in enumerate(tasks.tolist()):
        if kind < stages and not is_kept[kind, cell]:
            if free:
                slots[kind, cell] = free.pop()
            else:
                slots[kind, cell] = count
                count += 1
            freed_by.setdefault(last_use[kind, cell], []).append(slots[kind, cell])
        free += freed_by.pop(index, [])
    return slots


class Schedule:
    """For the lift and so many `stages`: the `rounds`, and then the tasks `last`. Collective.

    A task's result goes to the slot slots[kind, cell], of `size` in all. The last stage needs none.
    """

    def __init__(self, mesh: Mesh, stages: int) -> None:
        turn = _turns(mesh, stages)
        lists, (kind, cell) = _lists(mesh, turn), np.indices(turn.shape)
        keys = lists, turn // _BATCH, kind, turn  # the most significant first
        order = np.lexsort([key.ravel() for key in reversed(keys)])
        tasks = np.column_stack([kind.ravel(), cell.ravel()])[order]
        *early, self.last = np.split(
            tasks.astype(np.uint32), np.searchsorted(lists.ravel()[order], range(1, 2 * stages + 1))
        )

        cells, neighbours = len(mesh.cells), mesh.connectivity.neighbours
        ghosts = np.intersect1d(np.arange(mesh.columns, cells), neighbours[: mesh.columns])
        is_kept = np.zeros((stages, cells), bool)  # what messages read and write
        is_kept[:, ghosts] = True
        is_kept[:, : mesh.columns] = (neighbours[: mesh.columns] >= mesh.columns).any(axis=1)
        slots = _reuse_slots(mesh, tasks, is_kept)
        self.slots, self.size = slots.astype(np.uint32), int(slots.max()) + 1

        owners = mesh.from_owners(np.full(cells, mesh.comm.rank))[ghosts]
        slots_at_owners = mesh.from_owners(slots.T)[ghosts].T
        self.rounds = [
            Round(
                early[2 * n],
                tie_ghosts(mesh.comm, self.size, slots[n, ghosts], owners, slots_at_owners[n]),
                early[2 * n + 1],
            )
            for n in range(stages)
        ]


schedule = once_per_mesh(Schedule)
