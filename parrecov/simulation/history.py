"""The files that follow a run step by step: time series, snapshots, their index, and streams."""

from pathlib import Path
from typing import Any, NamedTuple

from ..files import xdmf
from ..files.folder import RunFolder, writing
from ..files.mesh_file import write_mesh_file
from ..files.series import TimeSeries
from ..files.snapshots import snapshot_name, write_netcdf
from ..models.selection import Selection
from ..runtime.errors import on_first_rank
from ..runtime.timers import timers
from ..version import MESH_FILE, SNAPSHOTS, STREAMS
from .clock import Clock
from .streams import Stream

PICTURE = "final.png"
_STEPS_BETWEEN_FLUSHES = 20


class Snapshots(NamedTuple):
    """What they hold. With no `selection` there are none."""

    selection: Selection | None
    precision: str


class History:
    """Records a model at the time of `clock`. Every method but `salvage` is collective.

    Construction drops whatever lies beyond the clock's step, so that a resumed run has no duplicates.
    """

    def __init__(
        self,
        folder: RunFolder,
        clock: Clock,
        columns: list[str],
        snapshots: Snapshots,
        streams: list[Stream],
        parameters: dict[str, Any],
    ) -> None:
        self._folder = folder
        self._clock = clock
        self._snapshots = snapshots
        self._streams = streams
        self._parameters = parameters
        self._series: TimeSeries | None = None  # Only rank 0 has one.
        self._on_first_rank(lambda: self._rewind(columns))

    def _on_first_rank(self, action: Any) -> Any:
        with timers("output"):
            return on_first_rank(self._folder.comm, action)

    def _rewind(self, columns: list[str]) -> None:
        """Cut the files back to the clock's step. For rank 0."""
        folder = self._folder
        snapshots = sorted(folder.path.glob(SNAPSHOTS))
        last = folder.path / snapshot_name(self._clock.step)
        with writing(folder.path):
            for name in xdmf.NAME, PICTURE:
                folder.remove(name)
            for path in *snapshots, *folder.path.glob(STREAMS):
                if path.name > last.name:
                    path.unlink()
        if kept := [path for path in snapshots if path <= last]:
            xdmf.write_index(folder, kept, append=False)
        self._series = TimeSeries(folder, columns, self._clock.step)

    def add_row(self, values: dict[str, float]) -> None:
        if self._series:
            self._series.add(self._clock.step, float(self._clock.time), values)
        if self._clock.step % _STEPS_BETWEEN_FLUSHES == 0:
            self.flush()

    def feed_streams(self) -> None:
        """After each step."""
        with timers("output"):
            for stream in self._streams:
                stream.after_step(self._clock)
                if stream.is_full():
                    stream.write(self._folder, self._clock.step, self._parameters)

    def write_streams(self) -> None:
        """All that they hold. It must be called before each checkpoint."""
        with timers("output"):
            for stream in self._streams:
                stream.write(self._folder, self._clock.step, self._parameters)

    def write_unfinished_means(self) -> None:
        """Their files are named for the next step, so that a longer run replaces them."""
        with timers("output"):
            for stream in self._streams:
                stream.hold_unfinished_mean(self._clock)
                stream.write(self._folder, self._clock.step + 1, self._parameters)

    def flush(self, *, to_disk: bool = False) -> None:
        self._on_first_rank(lambda: self._series.flush(to_disk=to_disk) if self._series else None)

    def salvage(self) -> None:
        """Write the rows that rank 0 still holds."""
        if self._series:
            self._series.flush()

    def snapshot(self) -> Path | None:
        """The snapshot of this step, written now if need be; None if the model has none."""
        (selection, precision), step = self._snapshots, self._clock.step
        if selection is None:
            return None
        path = self._folder.path / snapshot_name(step)
        if not self._on_first_rank(path.exists):
            with timers("output"):
                if not self._on_first_rank((self._folder.path / MESH_FILE).exists):
                    write_mesh_file(self._folder, selection.mesh)
                variables = selection.snapshot(float(self._clock.time))
                write_netcdf(self._folder, snapshot_name(step), variables, precision, step, self._parameters)
            self._on_first_rank(lambda: xdmf.write_index(self._folder, [path], append=True))
        return path
