"""A run: step a model to its end, and record it on the way."""

import contextlib
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..euler.model import CompressibleEuler
from ..runtime.errors import RunError, on_first_rank, require_positive
from ..runtime.solvers import refuse_unused_options
from ..runtime.timers import timers
from .clock import Clock
from .folder import RunFolder
from .progress import Progress
from .series import TimeSeries
from .snapshots import write_snapshot
from .summary import closing_text, library_versions
from .xdmf import extend_index

_STABLE_COURANT = 0.75  # of ρ's transport, the lowest of the model's fields
_STEPS_BETWEEN_FLUSHES = 20


class Simulation:
    """Steps `model` by `dt` until `stop_time`, and writes its results. Times are in seconds of the model.

    `output` is a folder; the default is a new one under out/. One that holds a run is refused, unless
    `overwrite` is set. Snapshots are written at the start, at the end, and at the first step on or after
    each multiple of `output_every`. With `plot`, the last one is drawn. `case` names the run in its
    files; the default is the script's name.
    """

    def __init__(
        self,
        model: CompressibleEuler,
        *,
        dt: float,
        stop_time: float,
        output: str | os.PathLike[str] | None = None,
        output_every: float | None = None,
        overwrite: bool = False,
        plot: bool = True,
        case: str | None = None,
    ) -> None:
        self.model = model
        self._comm = model.mesh.comm
        self._clock = Clock(require_positive("dt", dt), require_positive("stop_time", stop_time))
        self._output_every = None if output_every is None else require_positive("output_every", output_every)
        self._output, self._overwrite, self._plot = output, overwrite, plot
        self._parameters = {
            "case": case or script_name(),
            **model.mesh.parameters,
            **model.parameters,
            "dt": float(dt),
            "stop_time": float(stop_time),
            "output_every": self._output_every,
        }
        self._steps_taken, self._stepping_seconds = 0, 0.0
        self._most_courant = 0.0
        self._iterations = 0

    def run(self) -> dict[str, Any]:
        """Run to the end, and return the content of summary.json. Collective."""
        with timers("set-up"):
            self.model.prepare(float(self._clock.dt))
            refuse_unused_options()
            self._initial = self._latest = self.model.diagnostics()
        name = Path(self._parameters["case"]).name
        self._folder = RunFolder(self._comm, self._output, name, overwrite=self._overwrite)
        self._progress = Progress(self._clock.steps_left, speaks=self._comm.rank == 0)
        with contextlib.closing(self._folder):
            self._progress.say(self._opening_text())
            try:
                self._begin()
                while self._clock.steps_left:
                    self._step()
                    self._record()
                if self._plot:
                    self._write(self._draw)
            except Exception as error:
                self._record_failure(error)
                raise
            summary = self._summary("finished")
            self._write(lambda: self._folder.write_json("summary.json", summary))
        self._progress.say(f"{closing_text(summary)}\nresults are in {self._folder.path}")
        return summary

    def _opening_text(self) -> str:
        clock, ranks = self._clock, self._comm.size
        lines = [
            f"{self._parameters['case']}: {self.model.parameters['model']} on {ranks} rank{'s' * (ranks > 1)}",
            f"  mesh      {self.model.mesh}",
            "  model     " + ", ".join(f"{k}={v}" for k, v in self.model.parameters.items() if k != "model"),
            f"  time      {clock.steps_left} steps of {float(clock.dt):g} s, to t = {float(clock.stop_time):g} s",
            f"  output    {self._folder.path}",
        ]
        if clock.last_dt != clock.dt:
            lines.append(f"note: the end is no multiple of dt, so the last step is {float(clock.last_dt):g} s.")
        if self._output_every and self._output_every < clock.stop_time and not clock.lands_on(self._output_every):
            lines.append(
                f"note: {self._output_every:g} s is no multiple of dt, so each snapshot is of the first step after."
            )
        return "\n".join(lines)

    def _write(self, action: Callable[[], Any]) -> Any:
        with timers("output"):
            return on_first_rank(self._comm, action)

    def _begin(self) -> None:
        summary = self._summary("running")

        def create_files() -> None:
            self._folder.write_json("summary.json", summary)
            self._series = TimeSeries(self._folder, list(self._initial))

        self._write(create_files)
        self._record()

    def _step(self) -> None:
        clock, model = self._clock, self.model
        with timers("set-up"):
            model.prepare(clock.next_dt)
        start = time.perf_counter()
        try:
            with timers("rest of step"):
                model.step(clock.next_dt)
        except RunError as error:
            fix = "a smaller --dt" + (", or other solver options" if "solver" in str(error) else "")
            raise RunError(
                f"step {clock.step + 1}, from t = {float(clock.time):g} s: {error}. The Courant number was "
                f"{model.courant:.3g}, and transport is stable up to {_STABLE_COURANT}. Try {fix}."
            ) from None
        self._stepping_seconds += time.perf_counter() - start
        self._steps_taken += 1
        self._iterations += model.iterations
        clock.advance()
        if self._most_courant <= _STABLE_COURANT < model.courant:
            self._progress.say(
                f"warning: the Courant number is {model.courant:.3g} at step {clock.step}, above the stable "
                f"limit of {_STABLE_COURANT}. Use a smaller --dt."
            )
        self._most_courant = max(self._most_courant, model.courant)
        self._progress.advance(f"t = {float(clock.time):g} s  Courant {model.courant:.2f}")

    def _record(self) -> None:
        clock = self._clock
        with timers("diagnostics"):
            self._latest = self.model.diagnostics()
            if self._comm.rank == 0:
                self._series.add(clock.step, float(clock.time), self._latest)
        snapshot = clock.step == 0 or not clock.steps_left or clock.passed(self._output_every)
        if snapshot:
            with timers("output"):
                fields = self.model.output_fields()
                self._snapshot = write_snapshot(self._folder, clock.step, float(clock.time), fields, self._parameters)
            self._write(lambda: extend_index(self._folder, self._snapshot))
        if snapshot or clock.step % _STEPS_BETWEEN_FLUSHES == 0:
            self._write(lambda: self._series.flush())

    def _draw(self) -> None:
        from ..plot import draw_snapshot  # matplotlib is slow to import, and only rank 0 needs it.

        with self._folder.replacing("final.png") as draft:
            draw_snapshot(self._snapshot, draft)

    def _summary(self, status: str, *, collective: bool = True) -> dict[str, Any]:
        ranks = self._comm.allgather(dict(timers.seconds)) if collective else [timers.seconds]
        steps = self._steps_taken
        return {
            "status": status,
            "time": float(self._clock.time),
            "steps": self._clock.step,
            "ranks": self._comm.size,
            "cells": self.model.mesh.cell_count,
            **{name: value for name, value in self._latest.items() if name.endswith(("_min", "_max"))},
            **{f"{name}_drift": self._latest[name] / self._initial[name] - 1 for name in ("mass", "energy")},
            "largest_courant": self._most_courant,
            "iterations_per_step": self._iterations / steps if steps else None,
            "seconds_per_step": self._comm.bcast(self._stepping_seconds) / steps if steps and collective else None,
            "timers": {name: sum(t.get(name, 0) for t in ranks) / len(ranks) for name in ranks[0]},
            "output": str(self._folder.path),
            "parameters": self._parameters,
            "versions": library_versions(),
        }

    def _record_failure(self, error: Exception) -> None:
        """Save what can be saved. Not collective, since the other ranks may not have failed."""
        if self._comm.rank == 0:
            self._progress.say(end="")
            with contextlib.suppress(RunError):
                self._folder.write_json(
                    "summary.json", self._summary("failed", collective=False) | {"error": str(error)}
                )
                if hasattr(self, "_series"):
                    self._series.flush()


def script_name() -> str:
    """The name of the running script, as the default name of its case."""
    return Path(sys.argv[0]).stem.lstrip("-_") or "run"
