"""The `parrecov` command: run a case from drivers/, draw or compare runs, or check the installation."""

import ast
import json
import runpy
import sys
from pathlib import Path
from typing import NamedTuple

from ..runtime.launcher import launcher_rank
from ..version import FORMAT_VERSION, SNAPSHOTS, __version__
from .doctor import examine

_TOOLS = {
    "plot DIR": "Draw the pictures and an animation of a finished or running job, in DIR/plots.",
    "plot DIR --height METRES": "The same, with horizontal sections or maps at that height.",
    "scaling DIR...": "Print a CSV table of the time per step and parallel efficiency of finished runs.",
    "doctor": "Check the installation, and name the fix for what is wrong.",
}


def _cases() -> dict[str, Path]:
    """A wheel holds drivers/ inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "drivers" if (package / "drivers").is_dir() else package.parent / "drivers"
    return {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}


def _headline(text: str) -> str:
    """The first line of `text`, up to any colon, as a sentence."""
    first_line, _, _ = text.partition("\n")
    subject, _, _ = first_line.partition(":")
    return subject.rstrip(".") + "."


def _usage() -> str:
    cases = {name: ast.get_docstring(ast.parse(path.read_bytes())) or name for name, path in _cases().items()}
    lines = [f"  {name:<26}{_headline(text)}" for name, text in (cases | _TOOLS).items()]
    return "\n".join(["usage: [mpiexec -n N] parrecov COMMAND [--help]", "", *lines])


def _is_global(folder: Path) -> bool:
    """Whether the summary says that the run is on a sphere. A run of transport alone has a mesh for each field."""
    try:
        parameters = json.loads((folder / "summary.json").read_text())["parameters"]
        return all("radius" in each for each in parameters.get("fields", {"": parameters}).values())
    except (OSError, KeyError, TypeError, ValueError, AttributeError):
        return False


def _plot(folder: Path, height: float | None) -> str | None:
    """Draw what `folder` holds, with any horizontal sections at that `height`. Returns what is wrong, if anything."""
    from ..pictures import plot
    from ..pictures.series import draw_series
    from ..runtime.reading import open_hdf5

    snapshots = sorted(folder.glob(SNAPSHOTS))
    series = folder / "timeseries.csv"
    if not snapshots and not series.exists():
        return f"'{folder}' holds no snapshots and no time series. Name the --output folder of a run."
    pictures = folder / "plots"  # The run never writes here, so a running job is undisturbed.
    try:
        for snapshot in snapshots:
            with open_hdf5(snapshot) as file:
                if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                    return f"'{snapshot}' has the newer format version {version}. Upgrade parrecov."
        pictures.mkdir(exist_ok=True)
        if series.exists():
            figure = plot.new_figure()
            draw_series(figure, series, _is_global(folder))
            plot.save(figure, pictures / "timeseries.png")
        if snapshots:
            figure = plot.new_figure()
            ending = "" if height is None else f"-{height:g}m"
            plot.draw_snapshot(figure, snapshots[-1], height)
            plot.save(figure, pictures / f"latest{ending}.png")
            plot.animate(snapshots, pictures / f"animation{ending}.gif", height)
    except (OSError, KeyError, ValueError) as error:
        if "--height" in str(error):
            return f"{error}."
        return f"cannot draw '{folder}': {error}. Check that its files are whole, and that you may write to it."
    print(f"pictures are in {pictures}")
    return None


class _TimedRun(NamedTuple):
    ranks: int
    cells: int
    seconds_per_step: float

    @property
    def cost(self) -> float:
        """In seconds of one rank, for a step of one cell."""
        return self.ranks * self.seconds_per_step / self.cells


def _scaling(folders: list[Path]) -> str | None:
    """Print the table. Returns what is wrong, if anything."""
    runs = []
    for folder in folders:
        try:
            summary = json.loads((folder / "summary.json").read_text())
            runs.append(_TimedRun(summary["ranks"], summary["cells"], float(summary["seconds_per_step"])))
        except (OSError, KeyError, TypeError, ValueError):
            return f"'{folder}' holds no timed run. Name the --output folders of finished runs."
    smallest = min(runs)
    print("ranks,cells,seconds_per_step,efficiency,format_version")
    for run in sorted(runs):
        print(f"{run.ranks},{run.cells},{run.seconds_per_step:.4g},{smallest.cost / run.cost:.2f},{FORMAT_VERSION}")
    return None


def main() -> int:
    """Returns the exit code."""
    name, *arguments = sys.argv[1:] or ["--help"]
    if name in _cases():
        sys.argv = [str(_cases()[name]), *arguments]
        runpy.run_path(sys.argv[0], run_name="__main__")
        return 0
    if launcher_rank() > 0:  # All else is work for one process.
        return 0
    fault = None
    if name == "--version":
        print(f"parrecov {__version__}")
    elif {name, *arguments} & {"-h", "--help"}:
        print(_usage())
    elif name == "doctor" and not arguments:
        return examine()
    elif name == "plot" and len(arguments) == 1:
        fault = _plot(Path(arguments[0]), None)
    elif name == "plot" and len(arguments) == 3 and arguments[1] == "--height":
        try:
            fault = _plot(Path(arguments[0]), float(arguments[2]))
        except ValueError:
            fault = f"--height must be a number of metres, not '{arguments[2]}'."
    elif name == "scaling" and arguments:
        fault = _scaling([Path(argument) for argument in arguments])
    else:
        fault = f"'{' '.join(sys.argv[1:])}' is no command of parrecov.\n{_usage()}"
    if fault:
        print(f"error: {fault}", file=sys.stderr)
        return 2
    return 0
