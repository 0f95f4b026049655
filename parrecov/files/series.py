"""The time series: one line of CSV for each step."""

import os

from ..version import FORMAT_VERSION
from .folder import RunFolder, writing

NAME = "timeseries.csv"


class TimeSeries:
    """Collects rows, and appends them to the file at each `flush`. For rank 0.

    An existing file is cut back to `last_step`.
    """

    def __init__(self, folder: RunFolder, columns: list[str], last_step: int) -> None:
        self._path = folder.path / NAME
        self._lines: list[str] = []
        if not self._path.exists():
            with folder.replacing(NAME) as draft:
                draft.write_text(",".join(["step", "time", *columns, "format_version"]) + "\n")
        with writing(self._path), self._path.open("r+b") as stream:
            end = len(stream.readline())
            for line in stream:
                step, _, _ = line.partition(b",")
                if not (line.endswith(b"\n") and step.isdigit() and int(step) <= last_step):
                    break
                end += len(line)
            stream.truncate(end)

    def add(self, step: int, time: float, values: dict[str, float]) -> None:
        self._lines.append(",".join(map(str, [step, time, *values.values(), FORMAT_VERSION])) + "\n")

    def flush(self, *, to_disk: bool = False) -> None:
        """Append the rows so far: all of them, or on a full disk none."""
        text = "".join(self._lines).encode()
        self._lines = []
        with writing(self._path), self._path.open("ab", buffering=0) as stream:
            end = stream.tell()
            try:
                while text:
                    text = text[stream.write(text) :]
            except OSError:
                stream.truncate(end)
                raise
            if to_disk:
                os.fsync(stream.fileno())
