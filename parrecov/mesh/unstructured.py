"""A base mesh from a Gmsh file. Rank 0 reads and checks it, and deals it out."""

import hashlib
import os
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..runtime.errors import InputError, require_count, together
from ..runtime.startup import MPI
from .mesh import Mesh
from .msh import read_msh
from .partition import bisect, require_possible
from .plex import BaseCells
from .vertical import make_ground, make_levels, number_array

_LEAST_SINE = 1e-4  # of a corner's angle


def _read_quadrilaterals(path: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each quadrilateral's tag and nodes (m, 4), and the nodes' positions (n, 2) in the order of their tags."""
    node_tags, node_positions, quadrilaterals = read_msh(path)
    if not len(quadrilaterals):
        raise InputError(
            "it has no quadrilaterals. Mesh it with 'gmsh -2'; if it has physical groups, the surface needs one too"
        )
    element_tags, corner_tags = quadrilaterals[:, 0], quadrilaterals[:, 1:]
    sorted_tags, first = np.unique(node_tags, return_index=True)
    is_known = np.isin(corner_tags, sorted_tags).all(axis=1)
    if not is_known.all():
        raise InputError(f"element {element_tags[is_known.argmin()]} has an unknown node. Save it again")
    nodes = np.searchsorted(sorted_tags, corner_tags)
    positions = node_positions[first]
    used = positions[np.unique(nodes)]
    if not np.isfinite(used).all():
        raise InputError("a node's position is not finite. Save it again from Gmsh")
    plan, heights = used[:, :2], used[:, 2]
    if np.ptp(heights) > 1e-9 * np.ptp(plan, axis=0).max():
        raise InputError("it does not lie in a plane of constant z. Mesh the ground plan, and give terrain separately")
    if len(np.unique(plan + 0.0, axis=0)) < len(plan):  # The sum turns -0 into 0.
        raise InputError("two nodes coincide, so cells are collapsed or not joined. In Gmsh, use 'Coherence Mesh;'")
    return element_tags, nodes, positions[:, :2]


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


def _read_cells(path: Any) -> tuple[BaseCells, np.ndarray, int]:
    """The whole mesh with a level ground, its cells' nodes in the file's numbering, and the count of those.

    All is numbered by position, so that the file's own numbering has no effect on any result.
    """
    tags, nodes, positions = _read_quadrilaterals(path)
    nodes = _anticlockwise(tags, nodes, positions)
    used = np.unique(nodes)
    node_of = used[np.lexsort(positions[used].T)]
    vertex_of = np.zeros(len(positions), np.int64)
    vertex_of[node_of] = np.arange(len(used))
    loops = vertex_of[nodes]
    loops = np.take_along_axis(loops, (loops.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    loops, kept = np.unique(loops, axis=0, return_index=True)  # Format 2 repeats a cell for each of its groups.

    ends = np.roll(loops, -1, axis=1)
    _, first, uses = np.unique(loops * len(used) + ends, return_index=True, return_counts=True)
    if uses.max() > 1:  # Two cells on opposite sides of an edge run along it in opposite directions.
        raise InputError(
            f"element {tags[kept[first[uses.argmax()] // 4]]} or a neighbour is inverted, so that they overlap. "
            "Mesh it again, perhaps with 'Mesh.Smoothing = 10;'"
        )
    _, edges = np.unique(np.minimum(loops, ends) * len(used) + np.maximum(loops, ends), return_inverse=True)
    cell_has_edge = sparse.csr_matrix((np.ones(edges.size), (np.arange(edges.size) // 4, edges.ravel())))
    parts, _ = csgraph.connected_components(cell_has_edge @ cell_has_edge.T)
    if parts > 1:
        raise InputError(
            f"it falls into {parts} parts that share no edge. In Gmsh, join the surfaces with "
            "'BooleanFragments{Surface{:}; Delete;}{}'"
        )
    # From the order round a loop to that of BaseCells
    vertices = loops[:, [0, 1, 3, 2]]
    facets = edges.reshape(-1, 4)[:, [3, 1, 0, 2]]
    cells = BaseCells(np.arange(len(loops)), vertices, facets, positions[node_of[vertices]], np.zeros(vertices.shape))
    return cells, node_of[vertices], len(positions)


def gmsh_mesh(
    path: str | os.PathLike[str], height: float, nz: int, *, levels: Any = None, terrain: Any = None, comm: Any = None
) -> Mesh:
    """The quadrilaterals of the Gmsh file `path`, in m, extruded to `height`. Its edges are walls. Collective.

    `terrain` is a function of (x, y), or an array with a height for each node of the file, in the order of
    their tags. The rest is as for `slice_mesh`.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    nz = require_count("nz", nz)
    facts = None
    with together(comm):
        if comm.rank == 0:
            try:
                cells, all_nodes, node_count = _read_cells(path)
            except InputError as error:
                raise InputError(f"cannot use the mesh '{path}': {error}.") from None
            extent = "{:g} by {:g} m".format(*np.ptp(cells.coordinates, axis=(0, 1)))
            digest = hashlib.sha256(cells.coordinates.tobytes()).hexdigest()[:12]
            facts = len(cells.numbers), node_count, extent, digest
    columns, node_count, extent, digest = comm.bcast(facts)
    require_possible(comm, columns, nz)
    heights, vertical = make_levels(comm, height, nz, levels)
    shares = None
    if comm.rank == 0:
        tables = cells.numbers, cells.vertices, cells.facets, cells.coordinates, all_nodes
        shares = [[table[own] for table in tables] for own in bisect(cells.coordinates.mean(axis=1), comm.size)]
    numbers, vertices, facets, coordinates, nodes = comm.scatter(shares)

    if terrain is not None and not callable(terrain):
        terrain = number_array(terrain, "the terrain")
        if terrain.shape != (node_count,):
            raise InputError(
                f"the terrain has shape {terrain.shape}. Give a height for each of the {node_count} nodes."
            )
        terrain = terrain[nodes]
    ground, surface = make_ground(comm, terrain, coordinates, heights[-1])
    parameters = {"mesh": "Gmsh", "columns": columns, "extent": extent, "digest": digest, **vertical, **surface}
    return Mesh(comm, BaseCells(numbers, vertices, facets, coordinates, ground), heights, parameters)
