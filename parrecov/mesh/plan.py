"""The ground plan in a Gmsh file: its checks, the splitting of its triangles, and its numbering."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..runtime.errors import InputError
from ..runtime.rounding import ROUNDING
from .msh import MshContent, read_msh
from .plex import BaseCells
from .seams import edges_of, first_of_each, join_seams

_LEAST_SINE = 1e-4  # of a corner's angle


class _Drawing(NamedTuple):
    """Cells as loops of nodes. On a periodic seam, the nodes of both sides are there."""

    tags: list[np.ndarray]  # of the elements in the file that the cells are, or are parts of
    loops: list[np.ndarray]  # (cells, 3) or (cells, 4)
    positions: np.ndarray  # (nodes, 2) in m
    labels: np.ndarray  # (nodes,): equal for nodes that a seam joins
    from_file: sparse.csr_matrix  # interpolates from the file's nodes, in the order of their tags


class Plan(NamedTuple):
    """A whole base mesh, with a level ground."""

    cells: BaseCells
    nodes: np.ndarray  # (2, cells, corners): each corner's own node, and the one that stands for all joined to it
    positions: np.ndarray  # (nodes, 2) in m
    from_file: sparse.csr_matrix  # interpolates from the file's nodes, in the order of their tags
    periods: np.ndarray  # (0 to 2, 2): the shifts in m under which it repeats


def _drawing(content: MshContent) -> tuple[_Drawing, np.ndarray]:
    """The file's cells, and its periods."""
    elements = [table for table in (content.triangles, content.quadrilaterals) if len(table)]
    if not elements:
        raise InputError(
            "it has no quadrilaterals. Mesh it with 'gmsh -2'; if it has physical groups, the surface needs one too"
        )
    node_tags, first = np.unique(content.node_tags, return_index=True)
    for table in elements:
        if not (is_known := np.isin(table[:, 1:], node_tags).all(axis=1)).all():
            raise InputError(f"element {table[is_known.argmin(), 0]} has an unknown node. Save it again")
    used_tags = np.unique(np.concatenate([table[:, 1:].ravel() for table in elements]))
    used = np.searchsorted(node_tags, used_tags)
    positions = content.positions[first[used]]
    if not (np.abs(positions) < 1e30).all():
        raise InputError("a node's position is not finite. Save it again from Gmsh")
    plan, heights = positions[:, :2], positions[:, 2]
    if np.ptp(heights) > ROUNDING * max(np.ptp(plan, axis=0).max(), np.abs(heights).max()):
        raise InputError("it does not lie in a plane of constant z. Mesh the ground plan, and give terrain separately")
    if len(np.unique(plan + 0.0, axis=0)) < len(plan):  # The sum turns -0 into 0.
        raise InputError("two nodes coincide, so cells are collapsed or not joined. In Gmsh, use 'Coherence Mesh;'")
    loops = [np.searchsorted(used_tags, table[:, 1:]) for table in elements]
    plan, labels, periods = join_seams(content.links, used_tags, plan, loops)
    from_file = sparse.identity(len(node_tags), format="csr")[used]
    return _Drawing([table[:, 0] for table in elements], loops, plan, labels, from_file), periods


def _split(drawing: _Drawing) -> _Drawing:
    """Each cell as a quadrilateral at each corner, between the middles of two edges and the cell's own middle.

    Quadrilaterals are split too, since their neighbours have new nodes on the edges that they share.
    """
    positions, labels, from_file = [drawing.positions], [drawing.labels], [drawing.from_file]

    def add_middles(groups: np.ndarray) -> np.ndarray:
        """The new node in the middle of each of `groups` (n, nodes). Groups of the same nodes share one."""
        groups, group_of = np.unique(np.sort(groups, axis=1), axis=0, return_inverse=True)
        _, new_labels = np.unique(np.sort(drawing.labels[groups], axis=1), axis=0, return_inverse=True)
        before = sum(map(len, positions))
        positions.append(np.sort(drawing.positions[groups], axis=1).mean(axis=1))  # Sorted, to round alike always
        labels.append(before + new_labels.ravel())
        from_file.append(sum(drawing.from_file[nodes] for nodes in groups.T) / groups.shape[1])
        return before + group_of.ravel()

    on_edges = np.split(add_middles(edges_of(drawing.loops)), [drawing.loops[0].size])
    tags, parts = [], []
    for tag, loops, ahead in zip(drawing.tags, drawing.loops, on_edges, strict=False):
        ahead = ahead.reshape(loops.shape)
        corners = np.broadcast_arrays(loops, ahead, add_middles(loops)[:, None], np.roll(ahead, 1, axis=1))
        parts.append(np.stack(corners, axis=2).reshape(-1, 4))
        tags.append(np.repeat(tag, loops.shape[1]))
    return _Drawing(
        [np.concatenate(tags)],
        [np.concatenate(parts)],
        np.concatenate(positions),
        np.concatenate(labels),
        sparse.vstack(from_file, format="csr"),
    )


def _anticlockwise(tags: np.ndarray, nodes: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """`nodes`, with each element's in anticlockwise order. Refuses an element that is not convex."""
    edges = positions[np.roll(nodes, -1, axis=1)] - positions[nodes]
    following = np.roll(edges, -1, axis=1)
    lengths = np.linalg.norm(edges, axis=2)
    turns = edges[..., 0] * following[..., 1] - edges[..., 1] * following[..., 0]
    sense = np.sign(turns.sum(axis=1, keepdims=True))
    sound = (sense * turns > _LEAST_SINE * lengths * np.roll(lengths, -1, axis=1)).all(axis=1)
    sound &= lengths.min(axis=1) > 1e-9 * lengths.max(axis=1)
    if not sound.all():
        x, y = positions[nodes[sound.argmin()]].mean(axis=0)
        raise InputError(
            f"element {tags[sound.argmin()]}, near ({x:g}, {y:g}), is inverted or collapsed: each of its angles must "
            "lie between 0° and 180°. Mesh it again, perhaps with 'Mesh.Smoothing = 10;'"
        )
    return np.where(sense > 0, nodes, nodes[:, ::-1])


def _number_edges(tags: np.ndarray, loops: np.ndarray) -> np.ndarray:
    """The edge that follows each vertex of `loops` (cells, 4). Refuses cells that overlap, or do not hang together."""
    ends, count = np.roll(loops, -1, axis=1), loops.max() + 1
    _, first, uses = np.unique(loops * count + ends, return_index=True, return_counts=True)
    if uses.max() > 1:  # Two cells on opposite sides of an edge run along it in opposite directions.
        raise InputError(
            f"element {tags[first[uses.argmax()] // 4]} or a neighbour is inverted, so that they overlap. "
            "Mesh it again, perhaps with 'Mesh.Smoothing = 10;'"
        )
    _, edges = np.unique(np.minimum(loops, ends) * count + np.maximum(loops, ends), return_inverse=True)
    cell_has_edge = sparse.csr_matrix((np.ones(edges.size), (np.arange(edges.size) // 4, edges.ravel())))
    parts, _ = csgraph.connected_components(cell_has_edge @ cell_has_edge.T)
    if parts > 1:
        raise InputError(
            f"it falls into {parts} parts that share no edge. In Gmsh, join the surfaces with "
            "'BooleanFragments{Surface{:}; Delete;}{}'"
        )
    return edges.reshape(-1, 4)


def read_plan(path: Any, split_triangles: bool) -> Plan:
    """All is numbered by position, so that the file's own numbering has no effect on any result.

    An InputError says what is wrong, without naming the file.
    """
    content = read_msh(path)
    if len(content.triangles) and not split_triangles:
        raise InputError(
            "it has triangles, and the model needs quadrilaterals. Split each into three with split_triangles=True "
            "or --split-triangles. Or, for better cells, add 'Recombine Surface{:};' and "
            "'Mesh.RecombinationAlgorithm = 3;' to the .geo file, and mesh it again"
        )
    drawing, periods = _drawing(content)
    (tags,), (loops,), positions, labels, from_file = _split(drawing) if len(content.triangles) else drawing

    by_position = np.lexsort(positions.T)
    place_of = np.argsort(by_position)
    places = place_of[_anticlockwise(tags, loops, positions)]
    places = np.take_along_axis(places, (places.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    places, kept = np.unique(places, axis=0, return_index=True)  # Format 2 repeats a cell for each of its groups.
    loops = by_position[places]
    homes = first_of_each(labels, positions)[loops]
    vertices = np.unique(place_of[homes], return_inverse=True)[1].reshape(-1, 4)
    edges = _number_edges(tags[kept], vertices)

    corners, sides = [0, 1, 3, 2], [3, 1, 0, 2]  # from the order round a loop to that of BaseCells
    nodes = np.array([loops[:, corners], homes[:, corners]])
    cells = BaseCells(
        np.arange(len(loops)), vertices[:, corners], edges[:, sides], positions[nodes[0]], np.zeros(loops.shape)
    )
    return Plan(cells, nodes, positions, from_file, periods)


def is_regular(cells: BaseCells) -> bool:
    """Whether a whole base mesh is like a box: of equal rectangles, and with no corner of a wall jutting into it."""
    first, second, third, last = np.moveaxis(cells.coordinates, 1, 0)
    edges = np.sort(np.linalg.norm([second - first, third - first, last - second, last - third], axis=2), axis=0)
    diagonals = np.linalg.norm([last - first, third - second], axis=2)
    short, long = edges[[0, -1]].mean(axis=1)
    gaps = np.concatenate([edges[:2] - short, edges[2:] - long, diagonals - np.hypot(short, long)])
    slack = min(ROUNDING * np.abs(cells.coordinates).max(), 1e-3 * short)
    return bool(np.abs(gaps).max() <= slack and 3 not in np.bincount(cells.vertices.ravel()))
