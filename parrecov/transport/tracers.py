"""Mixing ratios, moved by the mass fluxes that moved the density: conservative, consistent and bounded.

In θ's space a node stands for half of the layer on either side of it. That shifted cell takes half of their
masses and fluxes, so continuity holds for it too (Bendall, Wood, Thuburn and Cotter, 2023).
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..mesh.halos import exchange
from ..mesh.mesh import Mesh
from ..runtime.errors import RunError, require_choice
from ..runtime.memory import require_memory
from ..runtime.names import require_new_name
from ..runtime.ranges import greatest, ranges
from ..runtime.startup import MPI
from ..runtime.timers import timers
from ..spaces.field import Field, volume_weights
from ..spaces.levels import shifted
from ..spaces.local import LocalArray
from ..spaces.space import function_space
from .flux_correction import Flow, Rows, correct, find_excess, find_room, survey
from .mass_flux import Crossings
from .stencils import stencils

_MOST_OUTFLOW = 0.99  # of a cell's mass in one subcycle, so that the upwind step is monotone
_MOST_SUBCYCLES = 1000


def _rows(mesh: Mesh, space: str) -> Rows:
    if space == "rho":
        nodes, faces = mesh.heights, mesh.levels
    else:
        nodes, faces = mesh.levels, np.concatenate([[0], mesh.heights, mesh.levels[-1:]])
    padded = np.pad(nodes, 1, mode="edge")
    span = padded[2:] - padded[:-2] if len(nodes) > 1 else np.ones(1)
    rows = np.arange(len(nodes))
    return Rows(
        reach=np.array([faces[:-1] - nodes, faces[1:] - nodes]) / span,
        inside=np.array([rows > 0, rows < rows[-1]], float),
    )


class _Bundle:
    """The tracers of one space, packed so that they share each sweep and each message."""

    def __init__(self, fields: list[Field]) -> None:
        self.fields = fields
        self._mesh = mesh = fields[0].mesh
        space = fields[0].space.name
        self._rows = _rows(mesh, space)
        cells = len(mesh.cells)
        count = len(fields)
        _, rows = self._rows.reach.shape
        faces = 2 * mesh.dimension + 2  # of a cell

        self._q = np.zeros((cells, count, rows))
        self._excess = np.zeros((cells, count, faces, rows))
        self._room = np.zeros((cells, count, 2, rows))  # for gains, and for losses
        self._vertices = np.zeros((len(mesh.vertices), count, 3, rows))  # recovered, least and greatest
        self._monotone = np.zeros((mesh.columns, count, rows))
        self._q_space = function_space(mesh, f"packed_{space}", count)
        self._excess_space = function_space(mesh, f"packed_{space}", count * faces)
        self._room_space = function_space(mesh, f"packed_{space}", count * 2)

    def moved(self, flows: Iterable[Flow], count: int) -> list[np.ndarray]:
        """The first `count` tracers after `flows`, on the owned columns, until the next call. Collective."""
        mesh, tables = self._mesh, self._mesh.connectivity
        q = self._q[:, :count]
        vertices = self._vertices[:, :count]
        for index, field in enumerate(self.fields[:count]):
            q[:, index] = field.columns
        for flow in flows:
            exchange([(self._q_space.halo, self._q)])
            survey(stencils(mesh, True), stencils(mesh, False), q, vertices)
            find_excess(tables, mesh.geometry.mean, self._rows, flow, q, vertices, self._excess)
            exchange([(self._excess_space.near_halo, self._excess)])
            find_room(tables, self._rows, flow, q, vertices, self._excess, self._monotone, self._room)
            exchange([(self._room_space.near_halo, self._room)])
            correct(tables, flow, self._excess, self._monotone, self._room, q)
        return list(q[: mesh.columns].swapaxes(0, 1))


class Tracers:
    """Named mixing ratios that the density `rho` carries. Every method is collective.

    A step is `begin`, then adding to `flux` all that changes `rho`, and then `move`.
    """

    def __init__(self, rho: Field) -> None:
        self.fields: dict[str, Field] = {}
        self._rho = rho
        self._mesh = rho.mesh
        self._bundles: dict[str, _Bundle] = {}
        self.flux: Crossings | None = None  # None while there are no tracers

    def add(self, name: str, function: Any, space: str, taken: Iterable[str]) -> Field:
        """A new tracer with the values of `function` at its nodes. Files also hold the names `taken`."""
        require_choice("a tracer's space", space, ["rho", "theta"])
        for suffix in "", "_min", "_max", "_mass":
            require_new_name(name + suffix if isinstance(name, str) else name, [*taken, *self.fields])
        mesh, count = self._mesh, len(self.fields) + 1
        require_memory(mesh.comm, count * mesh.cell_count * (100 + 16 * mesh.dimension), f"{count} tracers")
        self.fields[name] = field = Field(mesh, space, function, at_nodes=True)
        if self.flux is None:
            self.flux = Crossings(
                outward=np.zeros((mesh.columns, 2 * mesh.dimension, mesh.layers)),
                upward=np.zeros((mesh.columns, mesh.layers + 1)),
            )
        self._bundles.clear()
        return field

    def _masses(self, rho: LocalArray) -> np.ndarray:
        """Of the owned cells, in kg; shape (columns, layers)."""
        return rho.owned_columns * volume_weights(self._mesh, "rho")

    def begin(self) -> None:
        """Note the density at the start of a step."""
        if self.flux:
            self._before = self._masses(self._rho)
            self.flux.clear()
            if not self._bundles:
                for space in sorted({field.space.name for field in self.fields.values()}):
                    self._bundles[space] = _Bundle([f for f in self.fields.values() if f.space.name == space])

    def move(self) -> None:
        """Move all tracers by `flux`, which has taken the density from where it was at `begin` to where it is."""
        if not self.flux:
            return
        with timers("tracers"):
            for space, bundle in self._bundles.items():
                results = bundle.moved(self._flows(space, self._rho), len(bundle.fields))
                for field, result in zip(bundle.fields, results, strict=True):
                    field.owned_columns[:] = result

    def preview(self, names: list[str], rho: LocalArray) -> list[np.ndarray]:
        """What `move` would make of the tracers `names`, if `flux` had led to the density `rho`.

        They must be the first that were added to their space, as only those can be moved alone. The results are on
        the owned columns, and hold until the next call.
        """
        fields = [self.fields[name] for name in names]
        space = fields[0].space.name
        assert self._bundles[space].fields[: len(fields)] == fields
        with timers("tracers"):
            return self._bundles[space].moved(self._flows(space, rho), len(fields))

    def _flows(self, space: str, rho: LocalArray) -> Iterator[Flow]:
        """`flux` in equal parts, none of which empties a cell."""
        assert self.flux
        outward, upward = self.flux
        before = self._before
        after = self._masses(rho)
        parts = self._subcycles(outward, upward, before, after)
        if space == "theta":
            outward, upward, before, after = map(shifted, (outward, upward, before, after))
        if parts > 1:
            outward, upward = outward / parts, upward / parts
        between = (before + (after - before) * (part / parts) for part in range(1, parts))
        inverses = (1 / mass for mass in itertools.chain([before], between, [after]))
        return (Flow(outward, upward, at_start, at_end) for at_start, at_end in itertools.pairwise(inverses))

    def _subcycles(self, outward: np.ndarray, upward: np.ndarray, before: np.ndarray, after: np.ndarray) -> int:
        """Into how many parts the step must be split, on all ranks.

        A shifted cell's outflow is at most the mean of its two layers', so the layers decide for both spaces.
        """
        outflow = np.maximum(outward, 0).sum(axis=1) + np.maximum(upward[:, 1:], 0) - np.minimum(upward[:, :-1], 0)
        least = np.minimum(before, after)
        share = float((outflow / least).max()) if least.min() > 0 and math.isfinite(outflow.sum()) else math.inf
        share = greatest(self._mesh.comm, share)
        if share > _MOST_SUBCYCLES:
            raise RunError("the density that carries the tracers is zero or less, or nearly so")
        return max(math.ceil(share / _MOST_OUTFLOW), 1)

    def diagnostics(self) -> dict[str, float]:
        """The range of each tracer, and its mass ∫ρq."""
        if not self.fields:
            return {}
        in_layers = self._masses(self._rho)
        masses = {"rho": in_layers, "theta": shifted(in_layers)}
        totals = np.array([np.sum(masses[field.space.name].ravel() * field.owned) for field in self.fields.values()])
        self._mesh.comm.Allreduce(MPI.IN_PLACE, totals, MPI.SUM)
        measures = ranges(self._mesh.comm, {name: field.owned for name, field in self.fields.items()})
        return measures | {f"{name}_mass": total for name, total in zip(self.fields, totals.tolist(), strict=True)}
