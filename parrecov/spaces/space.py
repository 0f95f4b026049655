"""The spaces of the paper's Table 1: where their values lie, and how ghosts get theirs."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..mesh.halos import NO_TIES, Halo, exchange, tie_ghosts
from ..mesh.mesh import Mesh, once_per_mesh
from ..mesh.plex import Points
from ..runtime.startup import MPI, PETSc


class Block(NamedTuple):
    """The base points that carry some of a space's values, and the shape of the values on one."""

    points: Points
    shape: tuple[int, ...]


def _blocks(mesh: Mesh, name: str, fields: int) -> list[Block]:
    layers, levels = mesh.layers, mesh.layers + 1
    table = {
        # V0
        "rho": [Block(mesh.cells, (layers,))],
        "theta": [Block(mesh.cells, (levels,))],
        "velocity": [Block(mesh.facets, (layers,)), Block(mesh.cells, (levels,))],
        "ground": [Block(mesh.cells, (1,))],  # one value under each column
        # Several fields of V0, packed so that they share a message
        "packed_rho": [Block(mesh.cells, (fields, layers))],
        "packed_theta": [Block(mesh.cells, (fields, levels))],
        # V1 and Ṽ1, for several scalars or the components of a vector; 2 is a cell's bottom and top
        "dg1": [Block(mesh.cells, (fields, mesh.corners, 2, layers))],
        "cg1": [Block(mesh.vertices, (fields, levels))],
        # V̂0; that of ρ is its V0
        "broken_theta": [Block(mesh.cells, (2, layers))],
        "broken_velocity": [Block(mesh.cells, (2 * mesh.dimension + 2, layers))],
    }
    return table[name]


class Space:
    """The layout of one space: a flat local array, ghosts included, with its owned values in one piece.

    A velocity is held as the volume fluxes through side faces (facets, layers), and then as w times
    `geometry.area` on levels (cells, layers + 1), which is their flux too unless they slope.
    Get spaces from `function_space`, which shares them.
    """

    def __init__(self, mesh: Mesh, name: str, fields: int) -> None:
        self.mesh, self.name = mesh, name
        self.blocks = _blocks(mesh, name, fields)
        self.components = len(mesh.coordinate_names) if name == "velocity" else fields
        self.section = PETSc.Section().create(mesh.comm)
        self.section.setChart(*mesh.plex.getChart())
        self.size = 0
        self._parts: list[tuple[slice, tuple[int, ...]]] = []
        offsets = []
        owned_starts = []
        for points, shape in self.blocks:
            values = int(np.prod(shape))
            for index, point in enumerate(points.plex_points.tolist()):
                self.section.setDof(point, values)
                offsets.append((point, self.size + index * values))
            owned_starts.append(self.size + points.owned.start * values)
            self._parts.append((slice(self.size, self.size + len(points) * values), (len(points), *shape)))
            self.size += len(points) * values
        self.section.setUp()
        for point, offset in offsets:
            self.section.setOffset(point, offset)
        self.owned_size = sum(points.owned_count * int(np.prod(shape)) for points, shape in self.blocks)
        self.owned = slice(min(owned_starts), min(owned_starts) + self.owned_size)

    def views(self, data: np.ndarray) -> list[np.ndarray]:
        """A local array as one array of shape (points, ...) for each block."""
        return [data[part].reshape(shape) for part, shape in self._parts]

    def _halo(self, ghost_points: np.ndarray) -> Halo:
        """What ties the values on `ghost_points` to their owners' values. Collective."""
        if self.mesh.comm.size == 1:
            return Halo(NO_TIES)
        point_forest = self.mesh.plex.getPointSF()
        roots, leaves, remote = point_forest.getGraph()
        offsets = np.array([self.section.getOffset(point) for point in range(roots)], np.int64)
        remote_offsets = offsets.copy()
        point_forest.bcastBegin(MPI.LONG, offsets, remote_offsets, MPI.REPLACE)
        point_forest.bcastEnd(MPI.LONG, offsets, remote_offsets, MPI.REPLACE)
        wanted = np.flatnonzero(np.isin(leaves, ghost_points))
        wanted = wanted[np.argsort(offsets[leaves[wanted]])]
        points = leaves[wanted]
        counts = np.array([self.section.getDof(point) for point in points], int)
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        here = np.repeat(offsets[points], counts) + within
        at_owner = np.repeat(remote_offsets[points], counts) + within
        owners, _ = remote.reshape(-1, 2).T
        return Halo(tie_ghosts(self.mesh.comm, self.size, here, np.repeat(owners[wanted], counts), at_owner))

    @functools.cached_property
    def halo(self) -> Halo:
        """For all ghost values. Collective on first use."""
        return self._halo(np.concatenate([points.plex_points for points, _ in self.blocks]))

    @functools.cached_property
    def near_halo(self) -> Halo:
        """For the ghost cells that touch an owned one, and their facets. Collective on first use."""
        mesh = self.mesh
        facets = mesh.facets.plex_points[np.unique(mesh.connectivity.facets[mesh.near])]
        return self._halo(np.concatenate([mesh.cells.plex_points[mesh.near], facets]))

    @functools.cached_property
    def local_to_global(self) -> Any:
        """The PETSc LGMap from local values to the rows of vectors and matrices. Collective on first use."""
        numbers = np.zeros(self.size)
        numbers[self.owned] = (self.mesh.comm.exscan(self.owned_size) or 0) + np.arange(self.owned_size)
        exchange([(self.halo, numbers)])
        return PETSc.LGMap().create(numbers.astype(PETSc.IntType), comm=self.mesh.comm)


_shared_space = once_per_mesh(Space)


def function_space(mesh: Mesh, name: str, fields: int = 1) -> Space:
    """The space `name` on `mesh`. Collective on first use."""
    return _shared_space(mesh, name, fields)
