"""Join each rank's own cells into one distributed DMPlex, with overlap."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..runtime.startup import MPI, PETSc

# Recovery at floor and lid averages twice, so it reaches the neighbours of a cell's neighbours.
OVERLAP = 2


@dataclass(frozen=True)
class BaseCells:
    """Cells of a base mesh (intervals or quadrilaterals) by their global numbers.

    Bit `a` of a corner's index is its end, 0 or 1, along the cell's axis `a`. Side `2a + end` is the
    facet at that end. Neighbours need not agree on axes. Cells are numbered from 0 with no gaps.
    """

    numbers: np.ndarray  # (cells,)
    vertices: np.ndarray  # (cells, corners)
    facets: np.ndarray  # (cells, sides); the same as `vertices` for intervals
    coordinates: np.ndarray  # (cells, corners, components) in m; per cell, so periodic meshes need no wrap
    ground: np.ndarray  # (cells, corners): the height of the terrain in m


@dataclass(frozen=True)
class Points:
    """The cells, facets or vertices of the base mesh that one rank holds, in the order of its arrays."""

    numbers: np.ndarray  # global, and independent of the partition
    plex_points: np.ndarray
    owned: slice
    total: int  # over all ranks

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def owned_count(self) -> int:
        return self.owned.stop - self.owned.start

    def between(self, first: int, end: int) -> "Points":
        """Those with the global numbers from `first` up to `end`, which are owned in one piece, numbered from 0."""
        start, stop = (self.owned.start + np.searchsorted(self.numbers[self.owned], [first, end])).tolist()
        return Points(self.numbers - first, self.plex_points, slice(start, stop), end - first)

    def find(self, numbers: np.ndarray) -> np.ndarray:
        """Local indices of global `numbers`, all of which this rank must hold."""
        order = np.argsort(self.numbers)
        return order[np.searchsorted(self.numbers, numbers, sorter=order)]


def block_starts(total: int, ranks: int) -> np.ndarray:
    """Where each rank's block begins when range(total) is shared evenly; shape (ranks + 1,)."""
    return np.arange(ranks + 1) * total // ranks


def star_forest(comm: Any, roots: int, leaves: Any, ranks: np.ndarray, indices: np.ndarray) -> Any:
    """A PetscSF that ties each of `leaves` to root `indices[i]` of `ranks[i]`. Collective."""
    forest = PETSc.SF().create(comm)
    remote = np.column_stack([ranks, indices]).astype(PETSc.IntType)
    forest.setGraph(roots, np.asarray(leaves, PETSc.IntType), remote.ravel())
    return forest


def block_forest(comm: Any, numbers: np.ndarray, starts: np.ndarray) -> Any:
    """A PetscSF that ties global `numbers` to their places in the blocks `starts`. Collective."""
    ranks = np.searchsorted(starts, numbers, side="right") - 1
    roots = starts[comm.rank + 1] - starts[comm.rank]
    return star_forest(comm, roots, np.arange(len(numbers)), ranks, numbers - starts[ranks])


def send_rows(forest: Any, source: np.ndarray, target: np.ndarray, *, to_roots: bool = False) -> np.ndarray:
    """Copy whole rows from roots to leaves, or back, and return `target`. Collective."""
    row = MPI.BYTE.Create_contiguous(source.itemsize * int(np.prod(source.shape[1:]))).Commit()
    begin, end = (forest.reduceBegin, forest.reduceEnd) if to_roots else (forest.bcastBegin, forest.bcastEnd)
    source = np.ascontiguousarray(source)
    begin(row, source, target, MPI.REPLACE)
    end(row, source, target, MPI.REPLACE)
    row.Free()
    return target


def _find_owners(comm: Any, numbers: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rank that owns each shared point (the highest that has it), and its point number there."""
    starts = block_starts(comm.allreduce(int(numbers.max()), MPI.MAX) + 1, comm.size)
    forest = block_forest(comm, numbers, starts)
    # With the rank in the high bits, one maximum chooses the owner and carries its point number along.
    claims = (np.int64(comm.rank) << 32) + points.astype(np.int64)
    winners = np.zeros(starts[comm.rank + 1] - starts[comm.rank], np.int64)
    forest.reduceBegin(MPI.LONG, claims, winners, MPI.MAX)
    forest.reduceEnd(MPI.LONG, claims, winners, MPI.MAX)
    won = send_rows(forest, winners, np.empty_like(claims))
    forest.destroy()
    return won >> 32, won & 0xFFFFFFFF


class _Cones(NamedTuple):
    """The points that bound each of a run of DMPlex points, which begins at `first`."""

    first: int
    points: np.ndarray  # (run, cone size)
    orientations: np.ndarray  # likewise; -1 where an edge is reversed


def _local_plex(comm: Any, cells: BaseCells) -> tuple[Any, np.ndarray]:
    """A DMPlex of `cells` with no overlap, and the global number of each of its points."""
    count, corners = cells.vertices.shape
    vertices, vertex_of = np.unique(cells.vertices, return_inverse=True)
    vertex_points = count + vertex_of.reshape(count, corners)
    shared_strata = [vertices]  # the global numbers of the points that other ranks may have too
    if corners == 4:
        # DMPlex lists a cell's edges in a loop. Edges point to their higher vertex, on every rank.
        loop = vertex_points[:, [[0, 1], [1, 3], [3, 2], [2, 0]]]
        edges, first, edge_of = np.unique(cells.facets[:, [2, 1, 3, 0]], return_index=True, return_inverse=True)
        ends = np.sort(loop.reshape(-1, 2)[first], axis=1)
        first_edge = count + len(vertices)
        orientations = np.where(loop[..., 0] > loop[..., 1], -1, 0)
        all_cones = [
            _Cones(0, first_edge + edge_of.reshape(count, 4), orientations),
            _Cones(first_edge, ends, np.zeros_like(ends)),
        ]
        shared_strata.append(edges)
    else:
        all_cones = [_Cones(0, vertex_points, np.zeros_like(vertex_points))]
    numbers = np.concatenate([cells.numbers, *shared_strata]).astype(np.int64)

    plex = PETSc.DMPlex().create(comm)
    plex.setDimension(corners // 2)
    plex.setChart(0, len(numbers))
    for cones in all_cones:
        for point, cone in enumerate(cones.points, cones.first):
            plex.setConeSize(point, len(cone))
    plex.setUp()
    for cones in all_cones:
        rows = zip(cones.points.tolist(), cones.orientations.tolist(), strict=True)
        for point, (cone, orientation) in enumerate(rows, cones.first):
            plex.setCone(point, cone, orientation)
    plex.symmetrize()
    plex.stratify()

    points = np.arange(count, len(numbers))
    by_stratum = np.split(points, [len(vertices)])
    owners = [_find_owners(comm, stratum, local) for stratum, local in zip(shared_strata, by_stratum, strict=False)]
    ranks, remote = np.concatenate(owners, axis=1)
    ghost = ranks != comm.rank
    plex.setPointSF(star_forest(comm, len(numbers), points[ghost], ranks[ghost], remote[ghost]))
    return plex, numbers


def distribute(comm: Any, own: BaseCells) -> tuple[Any, BaseCells, Points, Points, Points]:
    """Add the overlap to each rank's `own` cells. Collective.

    Returns the DMPlex, the records of all local cells, and the Points of cells, facets and vertices.
    Owned cells come first and owned facets last, so that an array of facets and then cells has its
    owned values in one piece.
    """
    plex, numbers = _local_plex(comm, own)
    records = [own.numbers, own.vertices, own.facets, own.coordinates, own.ground]
    if comm.size > 1:
        plex.setBasicAdjacency(False, True)
        migration = plex.distributeOverlap(OVERLAP)
        _, size = plex.getChart()
        before = len(numbers)

        def migrate(table: np.ndarray) -> np.ndarray:
            by_point = np.resize(table, (before, *table.shape[1:]))  # A record's rows beyond the cells are not used.
            return send_rows(migration, by_point, np.empty((size, *table.shape[1:]), table.dtype))

        numbers = migrate(numbers)
        records = [migrate(record) for record in records]
        migration.destroy()
    _, ghost_points, _ = plex.getPointSF().getGraph()
    is_ghost = np.zeros(len(numbers), bool)
    is_ghost[ghost_points] = True

    def arrange(stratum: tuple[int, int], ghosts_first: bool = False) -> Points:
        points = np.arange(*stratum)
        comes_last = ~is_ghost[points] if ghosts_first else is_ghost[points]
        points = points[np.lexsort((numbers[points], comes_last))]
        owned = int(np.sum(~is_ghost[points]))
        start = len(points) - owned if ghosts_first else 0
        return Points(numbers[points], points, slice(start, start + owned), comm.allreduce(owned))

    cells = arrange(plex.getHeightStratum(0))
    facets = arrange(plex.getHeightStratum(1), ghosts_first=True)
    vertices = arrange(plex.getDepthStratum(0))
    return plex, BaseCells(*(record[cells.plex_points] for record in records)), cells, facets, vertices
