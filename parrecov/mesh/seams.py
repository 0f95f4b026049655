"""The seams of a periodic Gmsh mesh: which nodes are one, and whether the model can join them."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..runtime.errors import InputError
from ..runtime.rounding import ROUNDING
from .msh import Link

_USE_TRANSLATE = "In Gmsh, tie opposite sides with 'Periodic Curve{...} = {...} Translate{...};', and mesh it again"


def edges_of(loops: list[np.ndarray]) -> np.ndarray:
    """The two nodes of the edge that follows each corner of each cell; shape (n, 2)."""
    return np.concatenate([np.stack([nodes, np.roll(nodes, -1, axis=1)], axis=2).reshape(-1, 2) for nodes in loops])


def first_of_each(labels: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """For each node, the one with its label that has the least y, and then the least x."""
    by_position = np.lexsort(positions.T)
    _, first, label_of = np.unique(labels[by_position], return_index=True, return_inverse=True)
    return by_position[first][label_of][np.argsort(by_position)]


def _labels(pairs: np.ndarray, count: int) -> np.ndarray:
    """A label for each of `count` nodes, which is the same for those that `pairs` (n, 2) join."""
    ties = sparse.csr_matrix((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
    return csgraph.connected_components(ties, directed=False)[1]


def _near(position: np.ndarray) -> str:
    return "near ({:g}, {:g})".format(*position)


def _pairs(link: Link, tags: np.ndarray) -> np.ndarray:
    """The pairs of `link` as indices into the sorted `tags`, without those that belong to no cell."""
    name = f"its periodic {('point', 'curve', 'surface', 'volume')[link.dimension]} {link.entity}"
    if link.dimension > 1:
        raise InputError(f"{name} copies a mesh, and only the edges of a mesh can be periodic. {_USE_TRANSLATE}")
    is_used = np.isin(link.pairs, tags)
    if (is_used[:, 0] != is_used[:, 1]).any():
        raise InputError(f"{name} is tied to nodes that no cell has. Save the surfaces on both sides")
    return np.searchsorted(tags, link.pairs[is_used[:, 0]])


def _periods(shifts: np.ndarray, slack: float) -> np.ndarray:
    """The shortest of `shifts` (n, 2), and the shortest that is not along it, if any. The one nearer to x is first."""
    shifts = np.where(np.abs(shifts) > slack, shifts, 0.0)
    shifts = shifts[np.argsort(np.linalg.norm(shifts, axis=1))]
    x, y = shifts[0]
    is_across = np.abs(shifts @ [-y, x]) > slack * np.linalg.norm(shifts, axis=1)
    periods = np.vstack([shifts[0], shifts[is_across][:1]])
    periods *= np.sign(np.take_along_axis(periods, np.abs(periods).argmax(axis=1)[:, None], axis=1))
    return periods[np.argsort(np.arctan2(np.abs(periods[:, 1]), np.abs(periods[:, 0])))] + 0.0


def _require_wide_enough(loops: list[np.ndarray], labels: np.ndarray, turns: np.ndarray, positions: np.ndarray) -> None:
    """Two vertices must meet in only one way, or they would not tell which edge or cell lies between them."""
    pairs = np.concatenate(
        [nodes[:, pair] for nodes in loops for pair in itertools.permutations(range(nodes.shape[1]), 2)]
    )
    pairs = pairs[(np.bincount(labels)[labels[pairs]] > 1).any(axis=1)]
    ways, first = np.unique(
        np.hstack([labels[pairs], turns[pairs[:, 1]] - turns[pairs[:, 0]]]), axis=0, return_index=True
    )
    if (is_repeated := (ways[1:, :2] == ways[:-1, :2]).all(axis=1)).any():
        raise InputError(
            f"it is periodic with fewer than 3 cells across, {_near(positions[pairs[first[is_repeated.argmax()], 0]])}."
            " Mesh it more finely, or use box_mesh, which may be one cell across"
        )


def _require_whole_edges(loops: list[np.ndarray], labels: np.ndarray, positions: np.ndarray) -> None:
    """Nodes may be tied only as the ends of edges that are tied, and those must be on the boundary."""
    is_tied = np.bincount(labels)[labels] > 1
    loops = [nodes[is_tied[nodes].any(axis=1)] for nodes in loops]
    cells = [nodes[np.unique(np.sort(nodes, axis=1), axis=0, return_index=True)[1]] for nodes in loops if len(nodes)]
    edges = np.sort(edges_of(cells), axis=1)
    edges, uses = np.unique(edges[is_tied[edges].any(axis=1)], axis=0, return_counts=True)
    edges = np.take_along_axis(edges, np.argsort(labels[edges], axis=1), axis=1)
    _, first, group, sizes = np.unique(
        labels[edges], axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if (is_inside := (sizes[group.ravel()] > 1) & (uses > 1)).any():
        place = _near(positions[edges[is_inside.argmax(), 0]])
        raise InputError(f"a periodic curve {place} lies inside it, and not on its edge. {_USE_TRANSLATE}")
    by_edges = _labels(np.stack([edges, edges[first[group.ravel()]]], axis=2).reshape(-1, 2), len(labels))
    if (is_loose := by_edges != by_edges[first_of_each(labels, positions)]).any():
        place = _near(positions[is_loose.argmax()])
        raise InputError(f"its periodic sides do not match, node for node, {place}. {_USE_TRANSLATE}")


def join_seams(
    links: list[Link], tags: np.ndarray, positions: np.ndarray, loops: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `positions` (nodes, 2) with both sides of each seam made alike, a label for each node, and the periods.

    Joined nodes have equal labels. `tags` are the nodes' own, in order, and `loops` the cells' nodes.
    """
    shortest = min(np.linalg.norm(positions[nodes[:, 1]] - positions[nodes[:, 0]], axis=1).min() for nodes in loops)
    slack = min(ROUNDING * np.abs(positions).max(), 0.01 * shortest)
    all_pairs, shifts = [], []
    for link in sorted(links, key=lambda link: -link.dimension):
        if link.dimension == 1 and not len(link.pairs):
            raise InputError(f"its periodic curve {link.entity} has no nodes tied to it. {_USE_TRANSLATE}")
        if len(pairs := _pairs(link, tags)):
            moves = positions[pairs[:, 0]] - positions[pairs[:, 1]]
            if np.ptp(moves, axis=0).max() > 2 * slack or np.abs(moves).max() <= slack:
                raise InputError(
                    f"it is periodic by a rotation, a reflection or a stretch, {_near(positions[pairs[0, 0]])}, and "
                    f"only a translation will do. {_USE_TRANSLATE}"
                )
            all_pairs.append(pairs)
            shifts.append(np.median(moves, axis=0))
    if not shifts:
        return positions, np.arange(len(positions)), np.zeros((0, 2))

    labels = _labels(np.concatenate(all_pairs), len(positions))
    periods, homes = _periods(np.array(shifts), slack), positions[first_of_each(labels, positions)]
    turns = np.rint((positions - homes) @ np.linalg.pinv(periods)).astype(int)
    joined = homes + (turns[:, :, None] * periods).sum(axis=1)
    if (misfits := np.abs(joined - positions).max(axis=1)).max() > 4 * slack:
        raise InputError(
            f"its periodic sides are not all shifted by the same one or two periods, "
            f"{_near(positions[misfits.argmax()])}, as with a rotation. {_USE_TRANSLATE}"
        )
    _require_wide_enough(loops, labels, turns, positions)
    _require_whole_edges(loops, labels, positions)
    return joined, labels, periods
