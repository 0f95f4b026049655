"""A run: step a model to its end, and record it on the way."""

import contextlib
import json
import math
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import asdict
from fractions import Fraction
from typing import Any

from ..files.checkpoints import MAY_CHANGE, Checkpoints, Origin, require_known_format, require_same_run
from ..files.folder import writing
from ..files.snapshots import PRECISIONS
from ..models.selection import Selection
from ..runtime.ensembles import require_same_on_all
from ..runtime.errors import InputError, RunError, on_first_rank, real_number, require_choice, require_duration
from ..runtime.ranges import greatest
from ..runtime.rounding import apart
from ..runtime.timers import timers
from ..runtime.units import moment
from ..solvers.krylov import refuse_unused_options
from .callbacks import Callback
from .clock import Clock, exact
from .history import PICTURE, History, Snapshots
from .model import Model
from .progress import Pace, Progress
from .report import SUMMARY, Report
from .stepper import Stepper
from .stopping import EXIT_STOPPED, StopRequests
from .streams import Stream
from .summary import Tally, closing_text, mean_timers, opening_text

_MOST_WARNINGS = 10


class Simulation:
    """Steps `model` by `dt` from its time until `stop_time`, and writes its results. Times are in model seconds.

    With `cfl`, steps follow the flow: each is as long as that Courant number and `dt` allow, or a little
    shorter, so that they land on the times of snapshots, streams and callbacks.

    Snapshots are written at the start, at the end, and at the first step on or after each multiple of
    `output_every`; checkpoints likewise for `checkpoint_every`, but not at the start. Snapshots hold the usual or those
    `variables`, in "double" or "single" `precision`. `streams` has arguments for `add_stream`, by name.
    With `resume`, the run continues from its newest sound checkpoint. It stops early on SIGTERM, SIGUSR1 or Ctrl-C, or
    before `walltime` real seconds have passed. `output`, `overwrite`, `plot` and `case` are as for Report.
    """

    def __init__(
        self,
        model: Model,
        *,
        dt: float,
        stop_time: float,
        cfl: float | None = None,
        output: str | os.PathLike[str] | None = None,
        output_every: float | None = None,
        checkpoint_every: float | None = None,
        resume: bool = False,
        walltime: float | None = None,
        overwrite: bool = False,
        plot: bool = True,
        case: str | None = None,
        variables: Any = None,
        precision: str = "double",
        streams: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        optional = {
            "cfl": cfl,
            "output_every": output_every,
            "checkpoint_every": checkpoint_every,
            "walltime": walltime,
        }
        times = {"dt": require_duration("dt", dt), "stop_time": require_duration("stop_time", stop_time)}
        times |= {name: require_duration(name, value) for name, value in optional.items() if value is not None}
        require_choice("precision", precision, PRECISIONS)
        self.model, self._comm, self._resume = model, model.comm, resume
        self.stop_time = times["stop_time"]  # It may be raised, for another `run`.
        self._stop = StopRequests(model.comm, times.pop("walltime", None))
        self._report = Report(output, overwrite=overwrite, plot=plot, case=case, comm=model.comm)
        self._parameters: dict[str, Any] = {"case": self._report.case, **model.parameters, **times}
        require_same_on_all(self._comm, times, "the Simulation's")
        self._variables, self._precision = variables, precision
        self._streams: list[Stream] = []
        self._callbacks: list[Callback] = []
        self._clock = Clock(times["dt"], self.stop_time)
        self._status = "new"  # then "running", and "finished" or "stopped" unless it fails
        self._record: dict[str, Any] = {}  # of the checkpoint from which this job goes on, or that it wrote last
        self._checkpoints: Checkpoints  # once it runs
        self._is_ended = False  # by a callback
        for name, arguments in (streams or {}).items():
            self.add_stream(name, **arguments)

    def add_stream(
        self,
        name: str,
        variables: Any = None,
        *,
        every: float | None = None,
        average: Any = None,
        precision: str | None = None,
        grid: float | None = None,
        pressure: Any = None,
        **at: Any,
    ) -> None:
        """Write the snapshots' or those `variables` to streams/`name`, `every` so many seconds or after each step.

        Coordinates such as z=500 make it a section, or if none is left free, points. `pressure` lists levels in Pa,
        on which "height" is a variable too. On a sphere, `grid` is the spacing in degrees of latitudes and longitudes.
        `average` is "horizontal" for profiles, "zonal", "time" for the mean over each interval, or a list. Collective.
        """
        self._require_not_running("a stream")
        if any(stream.name == name for stream in self._streams):
            raise InputError(f"there is already a stream '{name}'. Choose another name.")
        variables = self._usual_variables() or list(self.model.variables) if variables is None else variables
        precision = precision or self._precision
        options = {"every": every, "average": average, "precision": precision, "grid": grid, "pressure": pressure}
        self._streams.append(Stream(self.model, name, variables, at=at, **options))

    def add_callback(
        self, function: Callable[..., Any], *, every: float | None = None, steps: int | None = None, at: Any = None
    ) -> None:
        """Call `function()` or `function(simulation)` on every rank, after a step and before its output.

        It is due `every` so many seconds, every so many `steps`, or `at` some times; by default, after each step.
        It may change the model's fields, or call `stop`.
        """
        self._require_not_running("a callback")
        callback = Callback(function, every, steps, at)
        require_same_on_all(self._comm, {"schedule": callback.schedule}, "a callback's")
        self._callbacks.append(callback)
        self.model.expect_changes()

    def stop(self) -> None:
        """In a callback, on any rank: end the run now, as if it had reached `stop_time`."""
        self._is_ended = True

    def run(self, finish: Callable[[Report], Any] | None = None) -> dict[str, Any]:
        """Run, and return the content of summary.json. Collective.

        At the end, every rank calls `finish(report)`, which may add figures and entries of the summary.
        A run that stops early raises SystemExit(75) after its checkpoint. Another call goes on from there.
        """
        report, timers_before = self._report, dict(timers.seconds)
        with self._stop, contextlib.ExitStack() as stack:
            with timers("set-up"):
                snapshots = self._prepare()
                stack.callback(report.claim(resume=self._resume or self._status != "new").close)
                notes = self._find_start()
            self._status, self._is_ended = "running", False
            self._progress = Progress(self._share_done(), speaks=self._comm.rank == 0)
            opening = opening_text(self.model, self._clock, self._parameters, report.folder.path, self._is_global)
            self._progress.say("\n".join([opening, *notes]))
            history = History(
                report.folder, self._clock, list(self._tally.initial), snapshots, self._streams, self._parameters
            )
            try:
                self._summarise()
                report.begin()
                reason = self._step_until_done(history)
                if not reason:
                    self._finish(history, finish)
            except BaseException as error:
                self._status = "failed"
                self._progress.say(end="")
                self._summarise()
                report.record_failure(error)
                with contextlib.suppress(RunError):
                    history.salvage()
                if isinstance(error, SystemExit):
                    sys.exit(error.code or 1)  # which, unlike a bare SystemExit, also ends the other ranks
                raise
            self._summarise()
            report.summary["timers"] = mean_timers(self._comm, timers_before)
            if reason:
                report.summary["stopped_by"] = reason
            self._status = status = "stopped" if reason else "finished"
            report.save(status)
        summary = self._comm.bcast(report.content(status))
        warnings = [f"warning: {text}" for text in self._warnings()]
        closing = closing_text(summary, self._is_global)
        self._progress.say("\n".join([closing, *warnings, f"results are in {report.folder.path}"]))
        if reason:
            self._progress.say(f"stopped by {reason}. To continue, run the same command with --resume.")
            raise SystemExit(EXIT_STOPPED)
        return summary

    # Before the first step

    def _require_not_running(self, what: str) -> None:
        if self._status == "running":
            raise InputError(f"the run is under way, so it cannot take {what}. Add that before run().")

    def _usual_variables(self) -> Any:
        return self.model.usual_output if self._variables is None else self._variables

    def _landings(self) -> tuple[list[float], list[float]]:
        scheduled: list[Stream | Callback] = [*self._streams, *self._callbacks]
        intervals = self._parameters.get("output_every"), *(each.every for each in scheduled)
        return [every for every in intervals if every], [time for each in self._callbacks for time in each.times]

    def _require_can_go_on(self, time: float) -> None:
        """From the model's `time`."""
        if self._status in ("running", "failed"):
            raise InputError(
                f"this Simulation's status is '{self._status}', so it cannot run again. "
                "To go on from its last checkpoint, make the model and a Simulation anew, with resume=True."
            )
        if not math.isfinite(time):
            raise InputError(f"the model's time must be a finite number, not {self.model.time!r}.")
        if time >= self.stop_time * (1 - 1e-13):
            raise InputError(
                f"the model is already at t = {time:.10g} s, and stop_time is {self.stop_time:.10g} s. "
                "Nothing was changed. To go on, give a later stop_time. To start again, make the model anew."
            )
        if self._status != "new":
            is_same = time == float(self._clock.time) and self.model.parameters.items() <= self._parameters.items()
            latest = self._checkpoints.latest
            if not (is_same and latest and on_first_rank(self._comm, latest.exists)):
                raise InputError(
                    "this Simulation cannot go on: the model's time or parts, or its files, have changed since it ran. "
                    "Make a new one, with another output."
                )

    def _prepare(self) -> Snapshots:
        """All that may refuse the run comes before the folder is touched."""
        model, clock, parameters, time = self.model, self._clock, self._parameters, real_number(self.model.time)
        self.stop_time = require_duration("stop_time", self.stop_time)
        parts: dict[str, Any] = {
            "time": str(time),
            "stop_time": self.stop_time,
            "number of callbacks": len(self._callbacks),
        }
        parts |= {"variables": str(self._variables), **{f"stream {each.name}": each.settings for each in self._streams}}
        require_same_on_all(self._comm, parts, "the run's")
        self._require_can_go_on(time)
        has_snapshots = self._variables is not None or model.usual_output
        selection = Selection(model.variables, self._usual_variables()) if has_snapshots else None
        parameters["stop_time"], clock.stop_time = self.stop_time, exact(self.stop_time)
        self._start_time = model.time = time
        self._is_global = all(field.mesh.on_sphere for field in model.state.values())  # Its times are shown in days.
        if self._status == "new":
            clock.restart(0, exact(time))
        self._stepper = Stepper(model, clock, parameters["dt"], parameters.get("cfl"), self._landings)
        self._stepper.prepare()
        refuse_unused_options()
        if self._status == "new":
            initial = model.diagnostics()
            self._tally, self._origin = Tally(initial, initial), Origin(self._comm, {**model.state, **model.givens()})
        return Snapshots(selection, self._precision)

    def _find_start(self) -> list[str]:
        """Load a checkpoint if the run resumes and there is one. Returns what the user should know."""
        folder, clock, model = self._report.folder, self._clock, self.model
        memory = {**model.memory, **{name: field for each in self._streams for name, field in each.memory.items()}}
        latest = None if self._status == "new" else self._checkpoints.latest
        self._checkpoints = Checkpoints(folder, model.state, memory, self._origin, self._parameters)
        self._checkpoints.latest = latest
        if self._status != "new" or not self._resume:
            return []
        notes: list[str] = []
        record = self._checkpoints.load_newest(float(clock.time), self._require_resumable, notes.append)
        if record is None:
            on_first_rank(self._comm, self._start_afresh)
            return [f"note: there is no checkpoint yet, so the run starts from t = {float(clock.time):g}."]
        clock.restart(record["step"], Fraction(record["exact_time"]))
        self._record, self._tally, model.time = record, Tally(**record["tally"]), record["time"]
        model.restore_totals(record.get("totals", {}))
        with writing(folder.path):
            on_first_rank(self._comm, folder.adopt)
        before, now = record["parameters"], self._parameters
        changed = (name for name in MAY_CHANGE if before.get(name) != now.get(name))
        notes += [
            f"note: {name} was {before.get(name, 'unset')}, and is now {now.get(name, 'unset')}." for name in changed
        ]
        return [*notes, f"resuming from step {clock.step}, {moment(record['time'], self._is_global, 6)}"]

    def _require_resumable(self, record: dict[str, Any]) -> None:
        path = self._report.folder.path
        if record["time"] > self.stop_time * (1 + 1e-13):
            reached, end = apart(record["time"], self.stop_time)
            raise InputError(
                f"cannot resume: '{path}' is already at t = {reached} s, which is past --tmax {end}. Give a later one."
            )
        for stream in self._streams:
            if before := record.get("streams", {}).get(stream.name):
                require_same_run(before["settings"], stream.settings, path, within=f"streams.{stream.name}.")

    def _start_afresh(self) -> None:
        """Clear what this same run wrote before its first checkpoint."""
        folder = self._report.folder
        with contextlib.suppress(OSError, json.JSONDecodeError, UnicodeError, KeyError, TypeError):
            summary = json.loads((folder.path / SUMMARY).read_text())
            require_known_format(summary["format_version"], folder.path / SUMMARY)
            before = summary.get("parameters", {"case": summary["case"]})
            require_same_run(before, json.loads(json.dumps(self._parameters)), folder.path / SUMMARY)
        with writing(folder.path):
            folder.clear()

    # From step to step

    def _share_done(self) -> float:
        return (float(self._clock.time) - self._start_time) / (self.stop_time - self._start_time)

    def _step_until_done(self, history: History) -> str:
        """Returns why the run stopped early, or ""."""
        clock = self._clock
        self._stop.start_timing()
        self._pace = Pace(float(clock.time))
        if clock.step == 0:
            history.add_row(self._tally.initial)
            history.snapshot()
        for stream in self._streams:
            before = self._record.get("streams", {}).get(stream.name, {})
            stream.begin(clock, before["since"] if before.get("step") == clock.step else None)
        is_last, reason = not clock.steps_left, ""
        while not (is_last or reason):
            self._step()
            is_last = self._is_ended or not clock.steps_left
            history.add_row(self._tally.latest)
            history.feed_streams()
            if is_last or clock.passed(self._parameters.get("output_every")):
                history.snapshot()
                history.write_streams()
            reason = "" if is_last else self._stop.reason()
            if reason or is_last or clock.passed(self._parameters.get("checkpoint_every")):
                history.write_streams()
                history.flush(to_disk=True)  # A checkpoint vouches for all that came before it.
                self._write_checkpoint()
        if self._is_global:
            self._report.summary["simulated_years_per_day"] = self._pace.years_per_day(float(clock.time))
        return reason

    def _step(self) -> None:
        clock, model = self._clock, self.model
        self._stepper.step()
        if due := [callback for callback in self._callbacks if callback.is_due(clock)]:
            self._call(due)
        with timers("diagnostics"):
            self._tally.add(model.diagnostics(), model.courant, self._stepper.seconds_per_step)
        status = f"{moment(float(clock.time), self._is_global, 6)}  Courant {model.courant:.2f}"
        if self._is_global:
            status += f"  {self._pace.years_per_day(float(clock.time)):.4g} years/day"
        self._progress.advance(self._share_done(), status)

    def _call(self, callbacks: list[Callback]) -> None:
        time, parts = self.model.time, self.model.parameters
        try:
            with timers("callbacks"), self.model.being_changed():
                for callback in callbacks:
                    callback(self)
        except RunError as error:
            raise RunError(
                f"in the callback {' or '.join(each.name for each in callbacks)}, at t = {time:g} s: {error}"
            ) from None
        if (self.model.time, self.stop_time, self.model.parameters) != (time, self._parameters["stop_time"], parts):
            raise InputError(
                "a callback may change the model's fields, but not its time or its parts, nor stop_time. "
                "Add tracers, forcings and diagnostics before the run, and end it with stop()."
            )
        self._is_ended = bool(greatest(self._comm, self._is_ended))

    def _write_checkpoint(self) -> None:
        clock = self._clock
        record: dict[str, Any] = {"step": clock.step, "time": float(clock.time), "exact_time": str(clock.time)}
        # A stream that this job leaves out keeps its entry, since its files are still there.
        streams = {
            each.name: {"settings": each.settings, "since": each.since, "step": clock.step} for each in self._streams
        }
        parts = {
            "tally": asdict(self._tally),
            "totals": self.model.totals,
            "warnings": self._warnings(),
            "streams": self._record.get("streams", {}) | streams,
        }
        self._record = record | {name: part for name, part in parts.items() if part}
        with timers("checkpoints"):
            self._checkpoints.write(clock.step, self._record)

    # At the end

    def _finish(self, history: History, finish: Callable[[Report], Any] | None) -> None:
        history.write_unfinished_means()
        if snapshot := history.snapshot():
            self._report.figure(PICTURE, _draw_snapshot, snapshot)
        if finish:
            finish(self._report)

    def _summarise(self) -> None:
        summary, clock = self._report.summary, self._clock
        summary.pop("stopped_by", None)
        summary |= {"time": float(clock.time), "steps": clock.step, "cells": self.model.cell_count}
        summary |= self._tally.entries(clock.step) | {"parameters": self._parameters}
        if warnings := self._warnings():
            summary["warnings"] = warnings

    def _warnings(self) -> list[str]:
        """Those of the whole run. A later job's often repeat them, so only the latest few are kept."""
        return list(dict.fromkeys([*self._record.get("warnings", []), *self.model.warnings]))[-_MOST_WARNINGS:]


def _draw_snapshot(*arguments: Any) -> None:
    from ..pictures.plot import draw_snapshot  # matplotlib is slow to import, and only rank 0 needs it.

    draw_snapshot(*arguments)
