"""A base mesh from a Gmsh file. Rank 0 reads and checks it, and deals it out."""

import hashlib
import os
from typing import Any

import numpy as np

from ..data.terrain import as_function
from ..runtime.ensembles import require_same_file
from ..runtime.errors import InputError, require_choice, require_count, together
from ..runtime.startup import MPI
from .mesh import Mesh
from .partition import bisect, deal, require_possible
from .plan import Plan, is_regular, read_plan
from .plex import BaseCells
from .vertical import make_ground, make_levels, number_array


def _parameters(plan: Plan) -> dict[str, Any]:
    """Those that tell this ground plan from any other."""
    cells = plan.cells
    digest = hashlib.sha256(cells.coordinates.tobytes())
    parameters = {"mesh": "Gmsh", "columns": len(cells.numbers)}
    parameters["extent"] = "{:g} by {:g} m".format(*np.ptp(cells.coordinates, axis=(0, 1)))
    if len(plan.periods):
        parameters["periodic"] = " and ".join(f"({x:g}, {y:g})" for x, y in plan.periods) + " m"
        digest.update(cells.vertices.tobytes())
    return parameters | {"digest": digest.hexdigest()[:12]}


def _at_nodes(terrain: Any, plan: Plan) -> np.ndarray:
    """A user's array of terrain, at the nodes of `plan`."""
    heights, (_, count) = number_array(terrain, "the terrain"), plan.from_file.shape
    if heights.shape != (count,):
        raise InputError(f"the terrain has shape {heights.shape}. Give a height for each of the {count} nodes.")
    return plan.from_file @ heights


def gmsh_mesh(
    path: str | os.PathLike[str],
    height: float,
    nz: int,
    *,
    levels: Any = None,
    terrain: Any = None,
    split_triangles: bool = False,
    comm: Any = None,
) -> Mesh:
    """The quadrilaterals of the Gmsh file `path`, in m, extruded to `height`. Collective.

    Its edges are walls, but for those that the file makes periodic. With `split_triangles`, a file may have
    triangles. Each then becomes three quadrilaterals, and each quadrilateral beside them four.
    `terrain` is a function of (x, y), or an array with a height for each node of the file, in the order of
    their tags. The rest is as for `slice_mesh`.
    """
    comm = MPI.COMM_WORLD if comm is None else comm
    nz = require_count("nz", nz)
    require_choice("split_triangles", split_triangles, [False, True])
    require_same_file(comm, path, "the mesh")
    with as_function(comm, terrain, "xy", {}, fills_box=False) as given:
        return _build(comm, path, height, nz, levels, given, split_triangles)


def _build(comm: Any, path: Any, height: float, nz: int, levels: Any, terrain: Any, split_triangles: bool) -> Mesh:
    has_array = terrain is not None and not callable(terrain)
    facts, tables = None, []
    with together(comm):
        if comm.rank == 0:
            try:
                plan = read_plan(path, split_triangles)
            except InputError as error:
                raise InputError(f"cannot use the mesh '{path}': {error}.") from None
            facts, cells = (_parameters(plan), is_regular(plan.cells)), plan.cells
            tables = [cells.numbers, cells.vertices, cells.facets, *plan.positions[plan.nodes]]
            if has_array:
                tables += list(_at_nodes(terrain, plan)[plan.nodes])
    parameters, regular = comm.bcast(facts)
    require_possible(comm, parameters["columns"], nz)
    heights, vertical = make_levels(comm, height, nz, levels)
    shares = bisect(cells.coordinates.mean(axis=1), comm.size) if comm.rank == 0 else []
    numbers, vertices, facets, coordinates, homes, *values = deal(comm, tables, shares)

    at_corners, at_homes = values if has_array else (terrain, terrain)
    ground, surface = make_ground(comm, (at_corners, coordinates), (at_homes, homes), heights)
    own = BaseCells(numbers, vertices, facets, coordinates, ground)
    return Mesh(comm, own, heights, parameters | vertical | surface, is_regular=regular)
