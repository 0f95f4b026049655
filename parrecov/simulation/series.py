"""The time series: one line of CSV for each step."""

from ..version import FORMAT_VERSION
from .folder import RunFolder, writing

NAME = "timeseries.csv"


class TimeSeries:
    """Collects rows, and appends them to the file at each `flush`. For rank 0."""

    def __init__(self, folder: RunFolder, columns: list[str]) -> None:
        self._path = folder.path / NAME
        self._lines: list[str] = []
        with folder.replacing(NAME) as draft:
            draft.write_text(",".join(["step", "time", *columns, "format_version"]) + "\n")

    def add(self, step: int, time: float, values: dict[str, float]) -> None:
        self._lines.append(",".join(map(str, [step, time, *values.values(), FORMAT_VERSION])) + "\n")

    def flush(self) -> None:
        lines, self._lines = self._lines, []
        with writing(self._path), self._path.open("a") as stream:
            stream.writelines(lines)
