"""Mixing ratios, moved by the mass fluxes that moved the density: conservative, consistent and bounded."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..mesh.halos import exchange
from ..mesh.mesh import Mesh
from ..runtime.errors import require_choice
from ..runtime.memory import require_memory
from ..runtime.names import require_new_name
from ..runtime.ranges import ranges
from ..runtime.startup import MPI
from ..runtime.timers import timers
from ..spaces.field import Field, volume_weights
from ..spaces.levels import shifted
from ..spaces.local import LocalArray
from ..spaces.space import function_space
from .flows import Flow, Flows
from .flux_correction import Rows, correct, find_excess, find_monotone, find_room, survey
from .mass_flux import Crossings
from .stencils import stencils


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
    """Tracers of one space, packed so that they share each sweep and each message. Collective."""

    def __init__(self, fields: list[Field]) -> None:
        self.fields = fields
        self._mesh = mesh = fields[0].mesh
        self.space = space = fields[0].space.name
        self._rows = _rows(mesh, space)
        cells = len(mesh.cells)
        count = len(fields)
        _, rows = self._rows.reach.shape
        faces = 2 * mesh.dimension + 2  # of a cell

        self._q = np.zeros((cells, count, rows))
        self._excess = np.zeros((cells, count, faces, rows))
        self._room = np.zeros((cells, count, 2, rows))  # for gains, and for losses
        self._vertices = np.zeros((len(mesh.vertices), count, 3, rows))  # recovered, least and greatest
        self._monotone, self._ranges = np.zeros((cells, count, rows)), np.zeros((2, rows))
        self._q_space = function_space(mesh, f"packed_{space}", count)
        self._excess_space = function_space(mesh, f"packed_{space}", count * faces)
        self._room_space = function_space(mesh, f"packed_{space}", count * 2)

    def load(self) -> None:
        for index, field in enumerate(self.fields):
            self._q[:, index] = field.columns

    @property
    def values(self) -> list[np.ndarray]:
        """Of each tracer, on the owned columns."""
        return list(self._q[: self._mesh.columns].swapaxes(0, 1))

    def store(self) -> None:
        for field, values in zip(self.fields, self.values, strict=True):
            field.owned_columns[:] = values

    def move(self, flows: Iterable[Flow]) -> None:
        mesh, tables, q, vertices = self._mesh, self._mesh.connectivity, self._q, self._vertices
        for flow in flows:
            exchange([(self._q_space.halo, q)])
            survey(stencils(mesh, True), stencils(mesh, False), self._rows, q, self._ranges, vertices)
            find_excess(tables, mesh.geometry.mean, self._rows, flow, q, vertices, self._excess)
            exchange([(self._excess_space.near_halo, self._excess)])
            find_room(tables, flow, q, vertices, self._excess, self._monotone[: mesh.columns], self._room)
            exchange([(self._room_space.near_halo, self._room)])
            correct(tables, flow, self._excess, self._monotone[: mesh.columns], self._room, q)

    def move_roughly(self, flows: Iterable[Flow]) -> None:
        """At first order, for a fifth of the cost. That too keeps mass and range."""
        for flow in flows:
            exchange([(self._q_space.near_halo, self._q)])
            find_monotone(self._mesh.connectivity, flow, self._q, self._monotone)
            self._q, self._monotone = self._monotone, self._q


class Tracers:
    """Named mixing ratios that the density `rho` carries. Every method is collective.

    A step is `begin`, then setting `flux` to all that changes `rho`, and then `move`.
    Tracers that act on the flow are listed as `early`, and take most of their move before that, in `move_early`.
    """

    def __init__(self, rho: Field) -> None:
        self.fields: dict[str, Field] = {}
        self._rho = rho
        self._mesh = rho.mesh
        self.early: list[Field] = []  # all in one space
        self._early_bundle: _Bundle | None = None
        self._bundles: list[_Bundle] | None = None  # of the others
        self._flows = Flows(self._mesh)
        self.flux: Crossings | None = None  # None while there are no tracers

    def add(self, name: str, function: Any, space: str, taken: Iterable[str]) -> Field:
        """A new tracer with the values of `function` at its nodes. Files also hold the names `taken`."""
        require_choice("a tracer's space", space, ["rho", "theta"])
        for suffix in "", "_min", "_max", "_mass":
            require_new_name(name + suffix if isinstance(name, str) else name, [*taken, *self.fields])
        mesh, count = self._mesh, len(self.fields) + 1
        require_memory(mesh.comm, count * mesh.cell_count * (100 + 16 * mesh.dimension), f"{count} tracers")
        self.fields[name] = field = Field(mesh, space, function, at_nodes=True)
        field.name = name
        if self.flux is None:
            self.flux = Crossings(
                outward=np.zeros((mesh.columns, 2 * mesh.dimension, mesh.layers)),
                upward=np.zeros((mesh.columns, mesh.layers + 1)),
            )
        self._bundles = None
        return field

    def begin(self) -> None:
        """Note the density at the start of a step."""
        if not self.flux:
            return
        self._rho_before = self._rho.owned_columns.copy()
        if self._bundles is None:
            others = [field for field in self.fields.values() if not any(field is early for early in self.early)]
            spaces = sorted({field.space.name for field in others})
            self._bundles = [_Bundle([field for field in others if field.space.name == space]) for space in spaces]
            self._early_bundle = _Bundle(self.early) if self.early else None

    def move_early(self, rho: LocalArray, *, is_rough: bool) -> list[np.ndarray]:
        """The `early` tracers on the owned columns, as `flux` has moved them so far, with the density now `rho`.

        Their fields stay as they were. A step's last call must not be rough, and its `rho` must hold until `move`.
        """
        bundle = self._early_bundle
        assert self.flux and bundle
        with timers("tracers"):
            flows = self._flows(bundle.space, self.flux, self._rho_before, rho.owned_columns)
            bundle.load()
            move = bundle.move_roughly if is_rough else bundle.move
            move(flows)
        self._rho_early = rho.owned_columns
        return bundle.values

    def move(self, add_rest: Callable[[Crossings], None] = lambda flux: None) -> None:
        """Move all tracers, as the density has moved since `begin`: by `flux`, and by what `add_rest` adds to that.

        The rest must be small, as `early` tracers take it at first order.
        """
        if not self.flux:
            return
        with timers("tracers"):
            if self._bundles:
                add_rest(self.flux)
            for bundle in self._bundles or []:
                bundle.load()
                bundle.move(self._flows(bundle.space, self.flux, self._rho_before, self._rho.owned_columns))
                bundle.store()
            if early := self._early_bundle:
                self.flux.clear()
                add_rest(self.flux)
                early.move_roughly(self._flows(early.space, self.flux, self._rho_early, self._rho.owned_columns))
                early.store()

    def diagnostics(self) -> dict[str, float]:
        """The range of each tracer, and its mass ∫ρq."""
        if not self.fields:
            return {}
        in_layers = self._rho.owned_columns * volume_weights(self._mesh, "rho")
        masses = {"rho": in_layers, "theta": shifted(in_layers)}
        totals = np.array([np.sum(masses[field.space.name].ravel() * field.owned) for field in self.fields.values()])
        self._mesh.comm.Allreduce(MPI.IN_PLACE, totals, MPI.SUM)
        measures = ranges(self._mesh.comm, {name: field.owned for name, field in self.fields.items()})
        return measures | {f"{name}_mass": total for name, total in zip(self.fields, totals.tolist(), strict=True)}
