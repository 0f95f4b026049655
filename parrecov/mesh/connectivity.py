"""Look-up tables of the base mesh. They absorb every difference of orientation between neighbours."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .plex import BaseCells, Points


class Connectivity(NamedTuple):
    """Local indices for kernels. At a wall, or the edge of the overlap, a cell is its own neighbour."""

    axes: tuple[int, ...]  # the base mesh's; as a tuple, its length is known when a kernel is compiled
    vertices: np.ndarray  # (cells, corners)
    facets: np.ndarray  # (cells, sides)
    outward: np.ndarray  # (cells, sides): 1 where the facet's direction points out of the cell, else -1
    neighbours: np.ndarray  # (cells, sides): the cell across that side
    far_sides: np.ndarray  # (cells, sides): the same facet, as a side of that neighbour
    facing: np.ndarray  # (cells, axes, corners): the same point, as a corner of the neighbour along that axis
    facet_cells: np.ndarray  # (facets, 2): the cells behind and ahead of the facet

    @property
    def variant(self) -> tuple[int, ...]:
        """One kernel serves slices and boxes, and is compiled for each."""
        return self.axes


def side_corners(dimension: int) -> np.ndarray:
    """The corners on each side of a cell; shape (sides, corners / 2)."""
    corners = np.arange(2**dimension)
    return np.array([corners[corners >> side // 2 & 1 == side % 2] for side in range(2 * dimension)])


def on_side(dimension: int) -> np.ndarray:
    """1 where a corner is on a side, and else 0; shape (sides, corners)."""
    return np.eye(2**dimension)[side_corners(dimension)].sum(axis=1)


def connect(
    cells: BaseCells, facets: Points, vertices: Points, from_owners: Callable[[np.ndarray], np.ndarray]
) -> tuple[Connectivity, np.ndarray]:
    """The tables, and which sides of each cell are walls. Collective.

    `from_owners` overwrites the ghost rows of a table by cell, which cannot see all their neighbours.
    """
    count, sides = cells.facets.shape
    cell_facets = facets.find(cells.facets)
    cell_vertices = vertices.find(cells.vertices)
    cell, side = np.indices((count, sides))

    # Pair the two entries (cell, side) of each facet. The first is the one that the facet points out of:
    # the high end of an axis, or failing that the lower global number.
    order = np.lexsort((cells.numbers[cell].ravel(), -(side % 2).ravel(), cell_facets.ravel()))
    entries = np.bincount(cell_facets.ravel())
    last = np.cumsum(entries) - 1
    pairs = np.column_stack([order[last - entries + 1], order[last]])
    entry = cell * sides + side
    partner = pairs.sum(axis=1)[cell_facets] - entry
    walls = from_owners(partner == entry)
    points_out = np.where(walls, side % 2 == 1, pairs[cell_facets, 0] == entry)
    neighbours, far_side = np.divmod(partner, sides)

    # Two neighbours list the corners of their common facet in the same order, or in the reverse.
    ends = side_corners(sides // 2)
    far_corners = ends[far_side]
    aligned = cell_vertices[neighbours, far_corners[..., 0]] == cell_vertices[:, ends[:, 0]]
    facing = np.empty((count, sides // 2, cell_vertices.shape[1]), int)
    facing[:, np.arange(sides)[:, None] // 2, ends] = np.where(aligned[..., None], far_corners, far_corners[..., ::-1])

    tables = Connectivity(
        axes=tuple(range(sides // 2)),
        vertices=cell_vertices.astype(np.uint32),
        facets=cell_facets.astype(np.uint32),
        outward=from_owners(np.where(points_out, 1.0, -1.0)),
        neighbours=neighbours.astype(np.uint32),
        far_sides=far_side.astype(np.uint32),
        facing=facing.astype(np.uint32),
        facet_cells=(pairs // sides).astype(np.uint32),
    )
    return tables, walls
