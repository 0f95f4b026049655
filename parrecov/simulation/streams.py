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
from ..spaces.layout import Distributed, Variable
from ..spaces.local import LocalArray
from .clock import Clock
from .levels import OnPressures, OwnLevels, PressureLevels, Sample, height_field
from .model import Model
from .views import make_view

_MOST_HELD = 2**19  # values on a rank


def _on_pressures(model: Model, variables: Any, pressures: Any) -> tuple[Selection, PressureLevels]:
    """There, "height" is a variable, and "pressure" is the coordinate."""
    known = model.variables
    height = height_field(next(iter(model.state.values())).mesh)
    known = known | {"height": known.get("height", lambda: height)}
    chosen = Selection(known, variables)
    levels = PressureLevels(chosen.mesh, known, pressures)
    if chosen.names == ["pressure"]:
        raise InputError("on pressure levels, pressure is the coordinate. Choose other variables, such as height.")
    return Selection(known, [name for name in chosen.names if name != "pressure"]), levels


def _copy(sample: Sample) -> Sample:
    copies = {key: part.copy() for key, part in sample.items()}
    for key, copy in copies.items():
        copy.description = sample[key].description
    return copies


class Stream:
    """The arguments are those of `Simulation.add_stream`. `settings` is all that a resumed run must keep of them."""

    def __init__(
        self,
        model: Model,
        name: Any,
        variables: Any,
        *,
        every: Any,
        average: Any,
        precision: str,
        grid: Any,
        pressure: Any,
        at: Mapping[str, Any],
    ) -> None:
        if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]{0,99}", name, re.ASCII):
            raise InputError(f"{name!r} cannot name a stream's folder. Use up to 100 letters, digits, '_' or '-'.")
        averages = [] if average is None else np.ravel(average).tolist()
        for each in averages:
            require_choice("average", each, ["time", "horizontal", "zonal"])
        require_choice("precision", precision, PRECISIONS)
        self.name, self.every = name, None if every is None else require_duration("every", every)
        if "time" in averages and self.every is None:
            raise InputError(f"the time means of the stream '{name}' need their length. Give it as every=SECONDS.")
        self._levels: OwnLevels
        if pressure is None:
            self._selection = Selection(model.variables, variables)
            self._levels = OwnLevels(self._selection.mesh)
        else:
            self._selection, self._levels = _on_pressures(model, variables, pressure)
        self._view = make_view(self._selection.mesh, self._levels, at, averages, grid)
        self._precision, self._is_mean = precision, "time" in averages
        self.settings = {"variables": self._selection.names, "every": self.every, "average": sorted(averages)}
        places = {**at, "grid": grid, "pressure": pressure}
        self.settings |= {key: np.asarray(given, float).tolist() for key, given in places.items() if given is not None}

        self.since = 0.0  # s: the start of the current mean
        self._integrals = _copy(self._sample()) if self._is_mean else {}  # over time, since then
        self._clear_integrals()
        self._latest: dict[str, np.ndarray] = {}  # the owned values after the latest step
        # Each record comes with the times at which it starts and ends.
        self._held: list[tuple[float, float, dict[str, Variable]]] = []

    @property
    def memory(self) -> dict[str, LocalArray | Distributed]:
        """What a checkpoint must hold."""
        cells = self._selection.mesh.cells
        return {
            f"stream.{self.name}.{key}": (
                Distributed(cells, part.owned, (cells.total, part.owned.shape[1]))
                if isinstance(part, OnPressures)
                else part
            )
            for key, part in self._integrals.items()
        }

    def _sample(self) -> Sample:
        return self._levels.sample(self._selection.fields(), self._selection.names)

    def _clear_integrals(self) -> None:
        for integral in self._integrals.values():
            integral.owned.fill(0.0)

    def begin(self, clock: Clock, since: float | None) -> None:
        """As a job starts. `since` is as the stream left it, or None if that is new."""
        self.since = float(clock.time) if since is None else since
        if self._is_mean:
            self._latest = {key: part.owned.copy() for key, part in self._sample().items()}
        elif clock.step == 0:
            self._hold(clock, self._sample())

    def after_step(self, clock: Clock) -> None:
        is_due = self.every is None or clock.passed(self.every)
        if self._is_mean:  # by the trapezoidal rule
            for key, part in self._sample().items():
                self._integrals[key].owned += clock.latest_dt / 2 * (self._latest[key] + part.owned)
                self._latest[key][:] = part.owned
            if is_due:
                self._hold_mean(clock)
                self._clear_integrals()
                self.since = float(clock.time)
        elif is_due:
            self._hold(clock, self._sample())

    def _hold(self, clock: Clock, sample: Sample) -> None:
        record = self._view(_copy(sample), self._selection.names)  # A view may share the arrays that it is given.
        self._held.append((self.since, float(clock.time), record))

    def _hold_mean(self, clock: Clock) -> None:
        means = _copy(self._integrals)
        for mean in means.values():
            mean.owned[:] /= float(clock.time) - self.since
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
