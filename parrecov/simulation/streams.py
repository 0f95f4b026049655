"""A stream: some variables, in some view, at an interval of their own. All is collective.

Records are held until there are enough for a file, or until a snapshot or a checkpoint. So each file lies wholly before
or wholly after any checkpoint, and a resumed run need only remove the later ones.
"""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..files.folder import RunFolder
from ..files.snapshots import PRECISIONS, snapshot_name, write_netcdf
from ..models.selection import Selection
from ..runtime.errors import InputError, require_choice, require_duration
from ..spaces import layout
from ..spaces.field import Field
from ..spaces.layout import Distributed, Variable
from .clock import Clock
from .model import Model
from .views import make_view

_MOST_HELD = 2**19  # values on a rank


class Stream:
    """The arguments are those of `Simulation.add_stream`. `settings` is all that a resumed run must keep of them."""

    def __init__(
        self, model: Model, name: Any, variables: Any, every: Any, average: Any, precision: str, at: Mapping[str, Any]
    ) -> None:
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]{0,99}", name, re.ASCII):
            raise InputError(f"{name!r} cannot name a stream's folder. Use up to 100 letters, digits, '_' or '-'.")
        averages = [] if average is None else np.ravel(average).tolist()
        for each in averages:
            require_choice("average", each, ["time", "horizontal"])
        require_choice("precision", precision, PRECISIONS)
        self.name, self.every = name, None if every is None else require_duration("every", every)
        if "time" in averages and self.every is None:
            raise InputError(f"the time means of the stream '{name}' need their length. Give it as every=SECONDS.")
        self._selection = Selection(model.variables, variables)
        self._view = make_view(self._selection.mesh, at, is_profile="horizontal" in averages)
        self._precision, self._is_mean = precision, "time" in averages
        self.settings = {"variables": self._selection.names, "every": self.every, "average": sorted(averages)}
        self.settings |= {key: np.asarray(values, float).tolist() for key, values in at.items()}

        self.since = 0.0  # s: the start of the current mean
        self._integrals: dict[str, Field] = {}  # over time, since then
        self._latest: dict[str, np.ndarray] = {}  # the owned values after the latest step
        for key, field in self._selection.fields().items() if self._is_mean else []:
            self._integrals[key] = Field(field.mesh, field.space.name)
            self._integrals[key].description = field.description
        self._held: list[
            tuple[float, float, dict[str, Variable]]
        ] = []  # each with the times at which it starts and ends

    @property
    def memory(self) -> dict[str, Field]:
        """What a checkpoint must hold."""
        return {f"stream.{self.name}.{key}": field for key, field in self._integrals.items()}

    def begin(self, clock: Clock, since: float | None) -> None:
        """As a job starts. `since` is as the stream left it, or None if that is new."""
        self.since = float(clock.time) if since is None else since
        if self._is_mean:
            self._latest = {key: field.owned.copy() for key, field in self._selection.fields().items()}
        elif clock.step == 0:
            self._hold(clock, self._selection.fields())

    def after_step(self, clock: Clock) -> None:
        is_due = self.every is None or clock.passed(self.every)
        if self._is_mean:  # by the trapezoidal rule
            for key, field in self._selection.fields().items():
                self._integrals[key].owned += clock.latest_dt / 2 * (self._latest[key] + field.owned)
                self._latest[key][:] = field.owned
            if is_due:
                self._hold_mean(clock)
                for integral in self._integrals.values():
                    integral.data.fill(0.0)
                self.since = float(clock.time)
        elif is_due:
            self._hold(clock, self._selection.fields())

    def _hold(self, clock: Clock, fields: Mapping[str, Field]) -> None:
        copies = {key: field.copy() for key, field in fields.items()}  # A view may share their arrays.
        for key, copy in copies.items():
            copy.description = fields[key].description
        self._held.append((self.since, float(clock.time), self._view(copies, self._selection.names)))

    def _hold_mean(self, clock: Clock) -> None:
        means = {key: integral / (float(clock.time) - self.since) for key, integral in self._integrals.items()}
        for key, mean in means.items():
            mean.description = self._integrals[key].description
        self._hold(clock, means)

    def hold_unfinished_mean(self, clock: Clock) -> None:
        """At the end of a run. The mean itself goes on, if the run does."""
        if self._is_mean and self.since < float(clock.time):
            self._hold_mean(clock)

    def is_full(self) -> bool:
        if not self._held:
            return False
        (*_, record), ranks = self._held[0], self._selection.mesh.comm.size
        sizes = (math.prod(x.shape) / (ranks if isinstance(x, Distributed) else 1) for _, x, _ in record.values())
        return len(self._held) * (sum(sizes) + 100) > _MOST_HELD

    def write(self, folder: RunFolder, step: int, parameters: dict[str, Any]) -> None:
        """All records that are held, if there are any, in the file of that `step`."""
        if not self._held:
            return
        (starts, ends, records), self._held = zip(*self._held, strict=True), []
        variables = layout.over_time(self._selection.mesh, list(ends), list(records))
        if self._is_mean:
            for name in records[0]:
                methods = variables[name].attributes.get("cell_methods", "")
                variables[name].attributes["cell_methods"] = f"{methods} time: mean".strip()
            variables["time"].attributes["bounds"] = "time_bounds"
            variables["time_bounds"] = Variable(("time", "time_end"), np.column_stack([starts, ends]), {})
            variables["time_end"] = Variable(("time_end",), np.arange(2, dtype=np.int32), {"long_name": "start or end"})
        name = snapshot_name(step, f"streams/{self.name}")
        write_netcdf(folder, name, variables | self._view.frame, self._precision, step, parameters)
