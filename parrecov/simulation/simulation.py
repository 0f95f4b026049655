"""A run: step a model to its end, and record it on the way."""

import contextlib
import json
import os
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass
from fractions import Fraction
from typing import Any

from ..files.checkpoints import MAY_CHANGE, Checkpoints, require_known_format, require_same_run
from ..files.folder import writing
from ..runtime.errors import InputError, RunError, StepTooLong, on_first_rank, require_duration
from ..runtime.rounding import apart
from ..runtime.timers import timers
from ..solvers.krylov import refuse_unused_options
from .clock import Clock
from .history import PICTURE, History
from .model import Model
from .progress import Progress
from .report import SUMMARY, Report
from .stopping import EXIT_STOPPED, StopRequests
from .summary import closing_text

_MOST_SHRINKING = 1e4  # of the step under `cfl`; beyond it a run would crawl for ever
_MOST_WARNINGS = 10


@dataclass
class _Tally:
    """What the summary needs from the steps so far. Checkpoints carry it from job to job."""

    initial: dict[str, float]
    latest: dict[str, float]
    largest_courant: float = 0.0
    iterations: float = 0
    seconds_per_step: float | None = None


class Simulation:
    """Steps `model` by `dt` until `stop_time`, and writes its results. Times are in seconds of the model.

    With `cfl`, steps follow the flow: each is as long as that Courant number and `dt` allow, or a little
    shorter, so that they land on the multiples of `output_every`.

    Snapshots are written at the start, at the end, and at the first step on or after each multiple of
    `output_every`; checkpoints likewise for `checkpoint_every`, but not at the start. With `resume`, the
    run continues from its newest sound checkpoint. It stops early on SIGTERM, SIGUSR1 or Ctrl-C, or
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
    ) -> None:
        optional = {
            "cfl": cfl,
            "output_every": output_every,
            "checkpoint_every": checkpoint_every,
            "walltime": walltime,
        }
        times = {"dt": require_duration("dt", dt), "stop_time": require_duration("stop_time", stop_time)}
        times |= {name: require_duration(name, value) for name, value in optional.items() if value is not None}
        self.model, self._comm, self._resume = model, model.comm, resume
        self._clock = Clock(times["dt"], times["stop_time"])
        self._cfl = times.get("cfl")
        self._stop = StopRequests(model.comm, times.pop("walltime", None))
        self._report = Report(output, overwrite=overwrite, plot=plot, case=case, comm=model.comm)
        self._parameters: dict[str, Any] = {"case": self._report.case, **model.parameters, **times}
        self._steps_taken, self._stepping_seconds = 0, 0.0
        self._earlier_warnings: list[str] = []  # of the jobs before this one

    def run(self, finish: Callable[[Report], Any] | None = None) -> dict[str, Any]:
        """Run, and return the content of summary.json. Collective.

        At `stop_time`, every rank calls `finish(report)`, which may add figures and entries of the summary.
        A run that stops early raises SystemExit(75) after its checkpoint.
        """
        report, timers_before = self._report, dict(timers.seconds)
        with self._stop, contextlib.ExitStack() as stack:
            with timers("set-up"):
                self._prepare()
                stack.callback(report.claim(resume=self._resume).close)
                notes = self._find_start()
            self._progress = Progress(float(self._clock.time / self._clock.stop_time), speaks=self._comm.rank == 0)
            self._progress.say("\n".join([self._opening_text(), *notes]))
            history = History(report.folder, self.model, self._clock, list(self._tally.initial), self._parameters)
            try:
                self._summarise()
                report.begin()
                reason = self._step_until_done(history)
                if not reason:
                    self._finish(history, finish)
            except BaseException as error:
                self._progress.say(end="")
                self._summarise()
                report.record_failure(error)
                with contextlib.suppress(RunError):
                    history.salvage()
                if isinstance(error, SystemExit):
                    sys.exit(error.code or 1)  # which, unlike a bare SystemExit, also ends the other ranks
                raise
            self._summarise()
            report.summary["timers"] = self._mean_timers(timers_before)
            if reason:
                report.summary["stopped_by"] = reason
            status = "stopped" if reason else "finished"
            report.save(status)
        summary = self._comm.bcast(report.content(status))
        warnings = [f"warning: {text}" for text in self._warnings()]
        self._progress.say("\n".join([closing_text(summary), *warnings, f"results are in {report.folder.path}"]))
        if reason:
            self._progress.say(f"stopped by {reason}. To continue, run the same command with --resume.")
            raise SystemExit(EXIT_STOPPED)
        return summary

    def _mean_timers(self, before: dict[str, float]) -> dict[str, float]:
        """The seconds of each activity since the timers stood at `before`, as a mean over the ranks."""
        spent = {name: seconds - before.get(name, 0) for name, seconds in timers.seconds.items()}
        by_rank = self._comm.allgather(spent)
        return {name: sum(rank.get(name, 0) for rank in by_rank) / len(by_rank) for name in by_rank[0]}

    def _prepare(self) -> None:
        """All that may refuse the run comes before the folder is touched."""
        self.model.require_end(float(self._clock.stop_time))
        self.model.time = 0.0
        if self._cfl:
            self._choose_step(self.model.longest_step(self._cfl))
        self.model.prepare(self._clock.next_dt)
        refuse_unused_options()
        initial = self.model.diagnostics()
        self._tally = _Tally(initial, initial)

    def _find_start(self) -> list[str]:
        """Load a checkpoint if the run resumes and there is one. Returns what the user should know."""
        folder, clock = self._report.folder, self._clock
        self._checkpoints = Checkpoints(
            folder, self.model.state, self.model.givens(), self.model.memory, self._parameters
        )
        if not self._resume:
            return []
        notes: list[str] = []
        record = self._checkpoints.load_newest(notes.append)
        if record is None:
            on_first_rank(self._comm, self._start_afresh)
            return ["note: there is no checkpoint yet, so the run starts from t = 0."]
        clock.restart(record["step"], Fraction(record["exact_time"]))
        if clock.time > clock.stop_time:
            reached, end = apart(record["time"], float(clock.stop_time))
            raise InputError(
                f"cannot resume: '{folder.path}' is already at t = {reached} s, which is past --tmax {end}. "
                "Give a later one."
            )
        self._tally, self.model.time = _Tally(**record["tally"]), record["time"]
        self.model.restore_totals(record.get("totals", {}))
        self._earlier_warnings = record.get("warnings", [])
        with writing(folder.path):
            on_first_rank(self._comm, folder.adopt)
        before, now = record["parameters"], self._parameters
        changed = (name for name in MAY_CHANGE if before.get(name) != now.get(name))
        notes += [
            f"note: {name} was {before.get(name, 'unset')}, and is now {now.get(name, 'unset')}." for name in changed
        ]
        return [*notes, f"resuming from step {clock.step}, t = {record['time']:g} s"]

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

    def _opening_text(self) -> str:
        clock, ranks = self._clock, self._comm.size
        if self._cfl:
            steps = f"steps of up to {self._parameters['dt']:g} s at a Courant number of {self._cfl:g}"
        else:
            steps = f"{clock.steps_left} steps of {float(clock.dt):.10g} s"
        lines = [
            f"{self._report.case}, on {ranks} {'rank' if ranks == 1 else 'ranks'}",
            *(f"  {line}" for line in repr(self.model).splitlines()),
            f"  {steps}, to t = {float(clock.stop_time):.10g} s",
            f"  output in {self._report.folder.path}",
        ]
        if self._cfl:
            return "\n".join(lines)
        if clock.steps_left and clock.last_dt != clock.dt:
            last, _ = apart(float(clock.last_dt), float(clock.dt))
            lines.append(f"note: --tmax is no multiple of --dt, so the last step is {last} s.")
        for name in "output_every", "checkpoint_every":
            every = self._parameters.get(name)
            if every and every < clock.stop_time and not clock.lands_on(every):
                flag = "--" + name.replace("_", "-")
                lines.append(f"note: {flag} {every:.15g} is no multiple of --dt, so each falls on the next step after.")
        return "\n".join(lines)

    def _step_until_done(self, history: History) -> str:
        """Returns why the run stopped early, or ""."""
        clock = self._clock
        self._stop.start_timing()
        if clock.step == 0:
            history.add_row(self._tally.initial)
            history.snapshot()
        while clock.steps_left:
            self._step()
            history.add_row(self._tally.latest)
            if not clock.steps_left or clock.passed(self._parameters.get("output_every")):
                history.snapshot()
            reason = self._stop.reason() if clock.steps_left else ""
            if reason or not clock.steps_left or clock.passed(self._parameters.get("checkpoint_every")):
                history.flush(to_disk=True)  # A checkpoint vouches for all that came before it.
                record: dict[str, Any] = {"step": clock.step, "time": float(clock.time), "exact_time": str(clock.time)}
                record["tally"] = asdict(self._tally)
                if totals := self.model.totals:
                    record["totals"] = totals
                if warnings := self._warnings():
                    record["warnings"] = warnings
                with timers("checkpoints"):
                    self._checkpoints.write(clock.step, record)
            if reason:
                return reason
        return ""

    def _choose_step(self, longest: float) -> None:
        """With `cfl`. The choice depends only on the state and the time, so restarts stay bitwise."""
        if not self._parameters["dt"] < _MOST_SHRINKING * longest:
            raise RunError(
                f"at t = {float(self._clock.time):g} s, --cfl asks for a step of {longest:.3g} s. "
                "If the flow has not blown up, give a --dt nearer to that."
            )
        self._clock.choose_step(min(self._parameters["dt"], longest), self._parameters.get("output_every"))

    def _follow_flow(self, cfl: float) -> None:
        """Take a step at about that Courant number, even if the flow only starts within it."""
        longest = self.model.longest_step(cfl)
        while True:
            self._choose_step(longest)
            try:
                with self.model.within(cfl):
                    return self._step_model()
            except StepTooLong as refusal:
                longest = refusal.longest

    def _step_model(self) -> None:
        clock, model = self._clock, self.model
        if self._steps_taken == 0 or clock.steps_left == 1:
            with timers("set-up"):
                model.prepare(clock.next_dt)
        start = timers.now()
        try:
            with timers("rest of step"):
                model.step(clock.next_dt)
        except RunError as error:
            fix = "a smaller --dt" + (", or other solver options" if "solver" in str(error) else "")
            raise RunError(
                f"step {clock.step + 1}, from t = {float(clock.time):g} s: {error}. The Courant number was "
                f"{model.courant:.3g}. Try {fix}."
            ) from None
        finally:
            self._stepping_seconds += timers.now() - start

    def _step(self) -> None:
        clock, model, tally = self._clock, self.model, self._tally
        if self._cfl:
            self._follow_flow(self._cfl)
        else:
            self._step_model()
        self._steps_taken += 1
        clock.advance()
        model.time = float(clock.time)
        with timers("diagnostics"):
            tally.latest = model.diagnostics()
        tally.largest_courant = max(tally.largest_courant, model.courant)
        tally.iterations += tally.latest.get("solver_iterations", 0)
        tally.seconds_per_step = self._stepping_seconds / self._steps_taken
        status = f"t = {float(clock.time):g} s  Courant {model.courant:.2f}"
        self._progress.advance(float(clock.time / clock.stop_time), status)

    def _finish(self, history: History, finish: Callable[[Report], Any] | None) -> None:
        if snapshot := history.snapshot():
            self._report.figure(PICTURE, _draw_snapshot, snapshot)
        if finish:
            finish(self._report)

    def _summarise(self) -> None:
        tally, steps = self._tally, self._clock.step
        totals = [name for name in tally.latest if name in ("mass", "energy", "water") or name.endswith("_mass")]
        self._report.summary |= {
            "time": float(self._clock.time),
            "steps": steps,
            "cells": self.model.cell_count,
            **{name: value for name, value in tally.latest.items() if name not in ("courant", "solver_iterations")},
            **{f"{name}_drift": _drift(tally.initial[name], tally.latest[name]) for name in totals},
            "largest_courant": tally.largest_courant,
            "iterations_per_step": tally.iterations / max(steps, 1),
            "seconds_per_step": tally.seconds_per_step,
            "parameters": self._parameters,
        }
        if warnings := self._warnings():
            self._report.summary["warnings"] = warnings

    def _warnings(self) -> list[str]:
        """Those of the whole run. A later job's often repeat them, so only the latest few are kept."""
        return [*self._earlier_warnings, *self.model.warnings][-_MOST_WARNINGS:]


def _drift(initial: float, latest: float) -> float:
    """The relative change, or from zero the change itself."""
    return latest / initial - 1 if initial else latest


def _draw_snapshot(*arguments: Any) -> None:
    from ..pictures.plot import draw_snapshot  # matplotlib is slow to import, and only rank 0 needs it.

    draw_snapshot(*arguments)
