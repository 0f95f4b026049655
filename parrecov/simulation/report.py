"""A folder of results: summary.json and pictures."""

import contextlib
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..files.folder import RunFolder
from ..pictures.sections import Section, nearest_snapshot, read_section
from ..runtime.console import say
from ..runtime.errors import InputError, RunError, on_first_rank
from ..runtime.rounding import unwrapped
from ..runtime.startup import MPI
from ..runtime.timers import timers
from ..version import FORMAT_VERSION
from .summary import library_versions

SUMMARY = "summary.json"


def script_name() -> str:
    """The name of the running script, as the default name of its case."""
    return Path(sys.argv[0]).stem.lstrip("-_") or "run"


def _plain(value: Any) -> Any:
    """What JSON can hold of a user's `value`."""
    return np.asanyarray(value).tolist() if hasattr(value, "__array__") else str(value)


class Report:
    """Holds the folder `output` for a `with` block, and writes the dictionary `summary` to it at the end.

    `output` defaults to a new folder under out/, named after `case`, which defaults to the script's name.
    A folder that holds a run is refused unless `overwrite` is set. Without `plot`, no figure is drawn.
    Every method is collective over `comm`, by default all ranks.
    """

    def __init__(
        self,
        output: str | os.PathLike[str] | None = None,
        *,
        overwrite: bool = False,
        plot: bool = True,
        case: str | None = None,
        comm: Any = None,
    ) -> None:
        self.comm = MPI.COMM_WORLD if comm is None else comm
        self.case = case or script_name()
        self.plot = plot
        self.summary: dict[str, Any] = {}
        self._output = output
        self._overwrite = overwrite
        self._has_begun = False
        self.folder: RunFolder  # once it is claimed

    def claim(self, *, resume: bool = False) -> RunFolder:
        """Take the folder. With `resume`, nothing in it changes until `begin`, and a folder once used is kept."""
        if resume and self._has_begun:
            self._output, self._overwrite = self.folder.path, False
        name = Path(self.case).name
        self.folder = RunFolder(self.comm, self._output, name, overwrite=self._overwrite, resume=resume)
        return self.folder

    def begin(self) -> None:
        """Record that the run is under way."""
        self.save("running")
        self._has_begun = True

    def __enter__(self) -> "Report":
        self.claim()
        self.begin()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, trace: Any) -> None:
        with contextlib.closing(self.folder):
            if error is None:
                self.save("finished")
                self.say(f"results are in {self.folder.path}")
            else:
                self.record_failure(error)

    def say(self, text: str) -> None:
        """Print `text` once."""
        if self.comm.rank == 0:
            say(text)

    def figure(self, name: str, draw: Callable[..., Any], *arguments: Any) -> None:
        """Write the PNG file `name`. One rank calls `draw(figure, *arguments)` with a matplotlib Figure."""

        def draw_and_save() -> None:
            from ..pictures.plot import new_figure, save  # matplotlib is slow to import.

            figure = new_figure()
            try:
                draw(figure, *arguments)
            except TypeError as error:
                if "(2, 2)" not in str(error):
                    raise
                say(f"note: the mesh is too small for contours, so there is no {name}.")
                return
            with self.folder.replacing(name) as draft:
                save(figure, draft)

        if self.plot:
            with timers("pictures"):
                on_first_rank(self.comm, draw_and_save)

    def section(self, name: str, time: float) -> Section:
        """The variable `name` in the snapshot nearest to `time` (s), as `read_section` gives it."""

        def read() -> Section:
            try:
                return read_section(nearest_snapshot(self.folder.path, unwrapped(time)), name)
            except (OSError, KeyError, ValueError) as error:
                raise InputError(f"no snapshot in '{self.folder.path}' gives '{name}': {error}") from None

        return on_first_rank(self.comm, read)

    def content(self, status: str) -> dict[str, Any]:
        """What summary.json holds."""
        head = {"format_version": FORMAT_VERSION, "status": status, "case": self.case, "ranks": self.comm.size}
        return head | self.summary | {"output": str(self.folder.path), "versions": library_versions()}

    def _text(self, status: str) -> str:
        # JSON has no NaN or infinity, so those become null.
        content = json.loads(json.dumps(self.content(status), default=_plain), parse_constant=lambda _: None)
        return json.dumps(content, indent=2) + "\n"

    def save(self, status: str) -> None:
        """Write summary.json."""

        def write() -> None:
            with self.folder.replacing(SUMMARY) as draft:
                draft.write_text(self._text(status))

        on_first_rank(self.comm, write)

    def record_failure(self, error: BaseException) -> None:
        """Set the status to "failed", if the disk allows. Not collective: other ranks may be none the wiser."""
        if not self._has_begun or (isinstance(error, InputError | RunError) and self.comm.rank > 0):
            return
        self.summary["error"] = str(error) or type(error).__name__
        draft = self.folder.draft_path(SUMMARY)
        final = self.folder.path / SUMMARY
        with contextlib.suppress(OSError, TypeError):
            text = self._text("failed")
            try:
                with draft.open("x") as stream:  # The first rank to fail writes.
                    stream.write(text)
                draft.replace(final)
            except FileExistsError:
                pass
            except OSError:  # The disk is full, but the old summary's block may hold the new one.
                draft.unlink(missing_ok=True)
                if len(text) <= 512 * final.stat().st_blocks:
                    with final.open("r+") as stream:
                        stream.write(text)
                        stream.truncate()
