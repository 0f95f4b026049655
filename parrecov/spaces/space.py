"""The spaces of the paper's Table 1: where their values lie, and how ghosts get theirs."""

import functools
from typing import Any

import numpy as np

from ..mesh.halos import NO_TIES, Halo, exchange, tie_ghosts
from ..mesh.mesh import Mesh, once_per_mesh
from ..mesh.plex import Points
from ..runtime.startup import MPI, PETSc

Block = tuple[Points, tuple[int, ...]]


def _blocks(mesh: Mesh, name: str, fields: int) -> list[Block]:
    """The base points that carry a space's values, and the shape of the values on one."""
    layers, levels = mesh.layers, mesh.layers + 1
    table: dict[str, list[Block]] = {
        # V0
        "rho": [(mesh.cells, (layers,))],
        "theta": [(mesh.cells, (levels,))],
        "velocity": [(mesh.facets, (layers,)), (mesh.cells, (levels,))],
        # Several fields of V0, packed so that they share a message
        "packed_rho": [(mesh.cells, (fields, layers))],
        "packed_theta": [(mesh.cells, (fields, levels))],
        # V1 and Ṽ1, for several scalars or the components of a vector; 2 is a cell's bottom and top
        "dg1": [(mesh.cells, (fields, mesh.corners, 2, layers))],
        "cg1": [(mesh.vertices, (fields, levels))],
        # V̂0; that of ρ is its V0
        "broken_theta": [(mesh.cells, (2, layers))],
        "broken_velocity": [(mesh.cells, (2 * mesh.dimension + 2, layers))],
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
        self.components = mesh.coordinates.shape[2] + 1 if name == "velocity" else fields
        self.section = PETSc.Section().create(mesh.comm)
        self.section.setChart(*mesh.plex.getChart())
        self.size = 0
        self._parts: list[tuple[slice, tuple[int, ...]]] = []
        offsets, owned = [], []
        for points, shape in self.blocks:
            values = int(np.prod(shape))
            for index, point in enumerate(points.plex_points.tolist()):
                self.section.setDof(point, values)
                offsets.append((point, self.size + index * values))
            owned += [self.size + points.owned.start * values, self.size + points.owned.stop * values]
            self._parts.append((slice(self.size, self.size + len(points) * values), (len(points), *shape)))
            self.size += len(points) * values
        self.section.setUp()
        for point, offset in offsets:
            self.section.setOffset(point, offset)
        self.owned = slice(owned[0], owned[-1])
        self.owned_size = owned[-1] - owned[0]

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
        local, there = (np.repeat(start[points], counts) + within for start in (offsets, remote_offsets))
        ranks = np.repeat(remote.reshape(-1, 2)[wanted, 0], counts)
        return Halo(tie_ghosts(self.mesh.comm, self.size, local, ranks, there))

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
