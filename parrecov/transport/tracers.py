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
from ..spaces.local import LocalArray
from ..spaces.space import function_space
from .flux_correction import Flow, Rows, correct, find_excess, find_room, survey
from .mass_flux import Crossings
from .stencils import stencils

_MOST_OUTFLOW = 0.99  # of a cell's mass in one subcycle, so that the upwind step is monotone
_MOST_SUBCYCLES = 1000


def shifted(values: np.ndarray) -> np.ndarray:
    """Half of each row (..., rows) and half of the one below it; shape (..., rows + 1)."""
    out = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    out[..., 1:] = values
    out[..., :-1] += values
    return np.multiply(out, 0.5, out=out)


def _rows(mesh: Mesh, space: str) -> Rows:
    faces = mesh.levels if space == "rho" else np.concatenate([[0], mesh.heights, mesh.levels[-1:]])
    nodes = mesh.heights if space == "rho" else mesh.levels
    padded, rows = np.pad(nodes, 1, mode="edge"), np.arange(len(nodes))
    span = padded[2:] - padded[:-2] if len(nodes) > 1 else np.ones(1)
    return Rows(np.array([faces[:-1] - nodes, faces[1:] - nodes]) / span, 1.0 * np.array([rows > 0, rows < rows[-1]]))


class _Bundle:
    """The tracers of one space, packed so that they share each sweep and each message."""

    def __init__(self, fields: list[Field]) -> None:
        self.fields, mesh, name = fields, fields[0].mesh, fields[0].space.name
        self._mesh, self._rows = mesh, _rows(mesh, name)
        count, rows, parts = len(fields), self._rows.reach.shape[1], (1, 2 * mesh.dimension + 2, 2)
        self._spaces = [function_space(mesh, f"packed_{name}", count * part) for part in parts]
        self._q = np.zeros((len(mesh.cells), count, rows))
        self._excess, self._room = (np.zeros((len(mesh.cells), count, part, rows)) for part in parts[1:])
        self._vertices = np.zeros((len(mesh.vertices), count, 3, rows))
        self._monotone = np.zeros((mesh.columns, count, rows))

    def moved(self, flows: Iterable[Flow], count: int) -> list[np.ndarray]:
        """The first `count` tracers after `flows`, on the owned columns, until the next call."""
        mesh, tables, q, vertices = self._mesh, self._mesh.connectivity, self._q[:, :count], self._vertices[:, :count]
        for index, field in enumerate(self.fields[:count]):
            q[:, index] = field.columns
        for flow in flows:
            exchange([(self._spaces[0].halo, self._q)])
            survey(stencils(mesh, True), stencils(mesh, False), q, vertices)
            find_excess(tables, mesh.geometry.mean, self._rows, flow, q, vertices, self._excess)
            exchange([(self._spaces[1].near_halo, self._excess)])
            find_room(tables, self._rows, flow, q, vertices, self._excess, self._monotone, self._room)
            exchange([(self._spaces[2].near_halo, self._room)])
            correct(tables, flow, self._excess, self._monotone, self._room, q)
        return list(q[: mesh.columns].swapaxes(0, 1))


class Tracers:
    """Named mixing ratios that the density `rho` carries. Every method is collective.

    A step is `begin`, then adding to `flux` all that changes `rho`, and then `move`.
    """

    def __init__(self, rho: Field) -> None:
        self.fields: dict[str, Field] = {}
        self._rho, self._mesh = rho, rho.mesh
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
        sides = mesh.columns, 2 * mesh.dimension, mesh.layers
        self.flux = self.flux or Crossings(np.zeros(sides), np.zeros((mesh.columns, mesh.layers + 1)))
        self._bundles.clear()
        return field

    def _masses(self, rho: LocalArray) -> np.ndarray:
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

    def preview(self, space: str, count: int, rho: LocalArray) -> list[np.ndarray]:
        """What `move` would make of the first `count` tracers in `space`, if `flux` had led to the density `rho`.

        The results are on the owned columns, and hold until the next call.
        """
        with timers("tracers"):
            return self._bundles[space].moved(self._flows(space, rho), count)

    def _flows(self, space: str, rho: LocalArray) -> Iterator[Flow]:
        """`flux` in equal parts, none of which empties a cell."""
        assert self.flux
        arrays = [self.flux.outward, self.flux.upward, self._before, self._masses(rho)]
        parts = self._subcycles(*arrays)
        outward, upward, before, after = arrays if space == "rho" else map(shifted, arrays)
        if parts > 1:
            outward, upward = outward / parts, upward / parts
        between = (before + (after - before) * (part / parts) for part in range(1, parts))
        inverses = (1 / mass for mass in itertools.chain([before], between, [after]))
        return (Flow(outward, upward, *pair) for pair in itertools.pairwise(inverses))

    def _subcycles(self, outward: np.ndarray, upward: np.ndarray, before: np.ndarray, after: np.ndarray) -> int:
        """A shifted cell's outflow is at most the mean of its two layers', so the layers decide for both spaces."""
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
        masses = {"rho": (layers := self._masses(self._rho)), "theta": shifted(layers)}
        totals = np.array([np.sum(masses[field.space.name].ravel() * field.owned) for field in self.fields.values()])
        self._mesh.comm.Allreduce(MPI.IN_PLACE, totals, MPI.SUM)
        measures = ranges(self._mesh.comm, {name: field.owned for name, field in self.fields.items()})
        return measures | {f"{name}_mass": total for name, total in zip(self.fields, totals.tolist(), strict=True)}
