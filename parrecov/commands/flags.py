"""The flags that drivers share."""

import argparse
import difflib
import functools
import math
import re
import sys
from typing import Any, NoReturn

import numpy as np

from ..dynamics.semi_implicit import DEFAULT_SOLVER_RTOL
from ..mesh.boxes import box_mesh, slice_mesh
from ..mesh.mesh import Mesh
from ..mesh.unstructured import gmsh_mesh
from ..runtime.errors import InputError, require_count, require_duration, require_positive
from ..runtime.names import unknown_name
from ..runtime.rounding import ROUNDING, unwrapped
from ..runtime.startup import MPI, split_arguments

_SECONDS = {"d": 86400, "h": 3600, "min": 60, "s": 1, "": 1}
_STREAM_NUMBERS = "x", "y", "z", "longitude", "latitude", "grid", "pressure"


def positive(text: str) -> float:
    """An argparse type: a finite number above zero."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"must be a finite number above zero, not '{text}'")
    return value


def duration(text: str) -> float:
    """An argparse type: seconds, or a number with a unit, as in 10d, 6h, 30min or 45s."""
    match = re.fullmatch(r"(.*?) ?(d|h|min|s|)", text, re.DOTALL)
    assert match
    try:
        return positive(str(positive(match[1]) * _SECONDS[match[2]]))
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(
            f"must be a finite number above zero, in seconds or as in 10d, 6h or 30min, not '{text}'"
        ) from None


def count(text: str) -> int:
    """An argparse type: a whole number of at least one."""
    try:
        return require_count("it", float(text))
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not '{text}'") from None


def walltime(text: str) -> float:
    """An argparse type: seconds, from any of Slurm's ways to write a time limit."""
    seconds = 0
    if match := re.fullmatch(r"(?:(?P<days>\d+)-)?(?P<clock>\d+(?::\d+){0,2})", text):
        parts = [int(part) for part in match["clock"].split(":")]
        starts_with_hours = match["days"] is not None or len(parts) == 3
        units = (3600, 60, 1) if starts_with_hours else (60, 1)
        seconds = 86400 * int(match["days"] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))
    if seconds == 0:
        raise argparse.ArgumentTypeError(
            f"must be a time above zero, as MM, MM:SS, HH:MM:SS, D-HH, D-HH:MM or D-HH:MM:SS, not '{text}'"
        )
    return float(seconds)


def names(text: str) -> list[str]:
    """An argparse type: words between commas."""
    return [name.strip() for name in text.split(",") if name.strip()]


def stream(words: list[str]) -> dict[str, Any]:
    """The arguments for `Simulation.add_stream` that the words KEY=VALUE give."""
    arguments: dict[str, Any] = {}
    for word in words:
        key, _, text = word.partition("=")
        if not text:
            raise InputError(
                f"after its name, --stream takes settings such as every=60 or variables=u,w, not '{word}'."
            )
        if key in ("variables", "average"):
            arguments[key] = names(text)
        elif key == "precision":
            arguments[key] = text
        elif key == "every":
            try:
                arguments[key] = duration(text)
            except argparse.ArgumentTypeError as error:
                raise InputError(f"every of --stream {error}.") from None
        elif key in _STREAM_NUMBERS:
            try:
                numbers = np.squeeze([float(number) for number in names(text)])
                arguments[key] = (np.radians(numbers) if key in ("longitude", "latitude") else numbers).tolist()
            except ValueError:
                raise InputError(f"{key} of --stream must be numbers between commas, not '{text}'.") from None
        else:
            known = "variables", "average", "precision", "every", *_STREAM_NUMBERS
            raise InputError(unknown_name("setting of --stream", key, known))
    return arguments


class Parser(argparse.ArgumentParser):
    """An ArgumentParser for any number of ranks, with the flags that all drivers share.

    The result of `parse_args` also has the dictionaries `report` and `simulation`, of arguments for
    `Report` and `Simulation`. A driver that has no `steps` in time gets no flags for checkpoints.
    The argument types `Parser.positive` and `Parser.count` check numbers, and `Parser.duration` reads times like 6h.
    """

    positive, count, duration = staticmethod(positive), staticmethod(count), staticmethod(duration)

    def __init__(self, description: str | None, *, steps: bool = True) -> None:
        epilog = "Options with one dash and an underscore, such as -si_ksp_view, go to PETSc."
        # A driver's own flag replaces one of ours, which may be newer than the driver.
        super().__init__(description=description, epilog=epilog, allow_abbrev=False, conflict_handler="resolve")
        add = self.add_argument_group("output").add_argument
        add("--output", metavar="DIR", help="folder for the results (default: a new one under out/)")
        add("--overwrite", action="store_true", help="replace a run that DIR already holds")
        add("--no-plot", action="store_true", help="draw no pictures")
        if steps:
            chosen: dict[str, Any] = {"default": argparse.SUPPRESS}
            which = "the variables of the snapshots, such as w,pressure (default: the state)"
            add("--variables", dest="chosen_variables", type=names, metavar="NAMES", help=which, **chosen)
            single = "write snapshots and streams in single precision"
            add(
                "--single-precision",
                dest="chosen_precision",
                action="store_const",
                const="single",
                help=single,
                **chosen,
            )
            more = "more output, such as: --stream low every=10 variables=u,w z=500; or with average=horizontal,time"
            more += "; or with pressure=85000,50000; or on a sphere with grid=2.5 or average=zonal"
            shown: dict[str, Any] = {"nargs": "+", "metavar": ("NAME", "KEY=VALUE")}
            add("--stream", dest="chosen_streams", action="append", help=more, **shown, **chosen)
            add = self.add_argument_group("batch jobs").add_argument
            every = "model time between checkpoints (default: only at the end, or when stopped)"
            add("--checkpoint-every", type=duration, metavar="SECONDS", help=every)
            add("--resume", action="store_true", help="continue from DIR's newest sound checkpoint, if there is one")
            limit = "checkpoint and stop within this time, written as for Slurm: MM, MM:SS, HH:MM:SS, D-HH[:MM[:SS]]"
            add("--walltime", type=walltime, metavar="TIME", help=limit + " (default: no limit)")

    def _add_time_flags(self, usual_step: str, tmax: float, output_every: float) -> None:
        add = self.add_argument
        seconds: dict[str, Any] = {"type": duration, "metavar": "SECONDS"}
        add("--dt", help=f"time step (default: {usual_step})", **seconds)
        follows = "follow the flow at this Courant number, in steps of up to --dt, then by default 10 times as long"
        add("--cfl", type=positive, metavar="C", help=follows)
        end = "model time at the end; any time may also be written as in 10d or 6h (default: %(default).10g s)"
        add("--tmax", default=tmax, help=end, **seconds)
        every = "model time between snapshots (default: %(default).10g s)"
        add("--output-every", default=output_every, help=every, **seconds)

    def _add_solver_flags(self, usual_alpha: str, rtol: float) -> None:
        add = self.add_argument
        tolerance = "tolerance of the linear solves, relative to a step's first residual (default: %(default)g)"
        add("--solver-rtol", type=positive, default=rtol, metavar="RATIO", help=tolerance)
        add("--outer", type=count, default=2, metavar="N", help="transport iterations in a step (default: 2)")
        add("--inner", type=count, default=2, metavar="N", help="solves in each outer iteration (default: 2)")
        alpha = f"weight of the new time, from 0.5 to 1; above 0.5 it damps sound (default: {usual_alpha})"
        add("--off-centring", type=positive, metavar="ALPHA", help=alpha)

    @staticmethod
    def _gather(flags: argparse.Namespace, dt: float) -> None:
        """Put those two kinds of flags in the dictionaries `simulation` and `model`."""
        names = "outer", "inner", "off_centring", "solver_rtol", "paper_iteration"
        flags.model = {name: getattr(flags, name) for name in names if name in flags}
        flags.simulation |= {"dt": dt, "cfl": flags.cfl, "stop_time": flags.tmax, "output_every": flags.output_every}

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        arguments = split_arguments(sys.argv[1:] if args is None else list(args)).others
        flags, unknown = self.parse_known_args(arguments, namespace)
        if unknown:
            known = [name for action in self._actions for name in action.option_strings]
            guess = difflib.get_close_matches(unknown[0].partition("=")[0], known, n=1)
            self.error(f"unknown argument '{unknown[0]}'" + (f"; did you mean {guess[0]}?" if guess else ""))
        flags.report = {"output": flags.output, "overwrite": flags.overwrite, "plot": not flags.no_plot}
        batch = {name: getattr(flags, name) for name in ("checkpoint_every", "resume", "walltime") if name in flags}
        flags.simulation = flags.report | batch
        for name in "variables", "precision":
            if f"chosen_{name}" in flags:
                flags.simulation[name] = getattr(flags, f"chosen_{name}")
        for name, *settings in getattr(flags, "chosen_streams", []):
            if "=" in name or name in flags.simulation.setdefault("streams", {}):
                self.error(f"each --stream begins with a name of its own, not '{name}'")
            flags.simulation["streams"][name] = stream(settings)
        return flags

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}{'' if message.endswith('?') else '.'} See --help.")

    def print_help(self, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super().print_help(file)


def _round_step(dt: float) -> float:
    """The largest step up to `dt` of those that divide round numbers of seconds."""
    exponent = math.floor(math.log10(dt * (1 + ROUNDING / 2)))
    steps = (float(f"{digits}e{exponent}") for digits in (1, 1.25, 2, 2.5, 4, 5))
    return max(step for step in steps if step <= dt * (1 + ROUNDING))


class CaseParser(Parser):
    """The flags of a case in a slice of `width` × `height` (m). Add your own with `add_argument`.

    The other arguments are the defaults: `dx` and `dz` in m, and `dt` (the step that suits them), `tmax` and
    `output_every` in s. A case that is `three_dimensional` also gets flags for boxes and Gmsh meshes. So does a
    `box`, which is square by default. One that is not `euler` gets none for the solver.

    The result of `parse_args` has the dictionaries `model` and
    `simulation`, of arguments for `CompressibleEuler` and `Simulation`, and `make_mesh(levels=, terrain=)`.
    """

    def __init__(
        self,
        description: str | None,
        *,
        width: float,
        height: float,
        dx: float,
        dt: float,
        tmax: float,
        output_every: float,
        dz: float | None = None,
        three_dimensional: bool = False,
        euler: bool = True,
        box: bool = False,
    ) -> None:
        super().__init__(description)
        self._is_box = box
        self._width = require_positive("width", width)
        self._height = require_positive("height", height)
        self._dx = dx = require_positive("dx", dx)
        dz = require_positive("dz", dz) if dz else None
        self._dz = dz or dx
        self._dt = dt = require_duration("dt", dt)
        tmax, output_every = unwrapped(tmax), unwrapped(output_every)
        add = self.add_argument
        size = f"width of a cell, which is {dz / dx:g} times as high" if dz else "width and height of a cell"
        add("--dx", type=positive, metavar="METRES", help=f"{size} (default: {dx:g} m)")
        add("--nx", type=count, help="number of columns along x; with --nz, in place of --dx")
        add("--nz", type=count, help="number of layers; with --nx, in place of --dx")
        add("--walls", action="store_true", help="rigid side walls (default: periodic)")
        if three_dimensional or box:
            usual = "as many as along x" if box else "a slice"
            add("--ny", type=count, help=f"number of columns along y, each as deep as it is wide (default: {usual})")
            add("--mesh", metavar="FILE", help="a Gmsh mesh for the ground plan; --dx or --nz then sets the layers")
            add("--split-triangles", action="store_true", help="split the triangles of --mesh into quadrilaterals")
        self._add_time_flags(f"{dt:g} s per {dx:g} m of cell size", tmax, output_every)
        if euler:
            self._add_solver_flags("0.5; over terrain 0.52", DEFAULT_SOLVER_RTOL)
            paper = "iterate as in the paper, which is unstable in a steady wind"
            add("--paper-iteration", action="store_true", default=argparse.SUPPRESS, help=paper)

    def _cells(self, flags: argparse.Namespace) -> tuple[int, int]:
        """nx and nz. With --mesh, nx is not used."""
        if flags.nx or flags.nz:
            if flags.dx or not (flags.nz and (flags.nx or flags.mesh)):
                self.error("give either --dx, or both --nx and --nz")
            return flags.nx or 1, flags.nz
        dx = flags.dx or self._dx
        columns = min(self._width / dx, 1e18)
        layers = min(self._height * self._dx / self._dz / dx, 1e18)
        nx = max(round(columns), 1)
        nz = max(round(layers), 1)
        if not (math.isclose(columns, nx, rel_tol=ROUNDING) and math.isclose(layers, nz, rel_tol=ROUNDING)):
            self.error(
                f"--dx {dx:.9g} does not divide the domain of {self._width:.9g} m by {self._height:.9g} m. "
                f"Choose a size that does, or give --nx {nx} --nz {nz}"
            )
        return nx, nz

    def _step(self, flags: argparse.Namespace, dx: float, nz: int) -> float:
        """--dt, or else the case's own step, scaled to cells that are `dx` wide in `nz` layers."""
        refinement = min(dx / self._dx, self._height / nz / self._dz)
        usual = self._dt if math.isclose(refinement, 1, rel_tol=ROUNDING) else _round_step(self._dt * refinement)
        return flags.dt or (10 * usual if flags.cfl else usual)

    def _read_mesh(self, flags: argparse.Namespace, nz: int, **options: Any) -> Mesh:
        """The default step is known only now, from the file's narrowest cell."""
        mesh = gmsh_mesh(flags.mesh, self._height, nz, **{"split_triangles": flags.split_triangles} | options)
        widths = mesh.geometry.area[:, None] / np.linalg.norm(mesh.geometry.normals, axis=2)
        flags.simulation["dt"] = self._step(flags, mesh.comm.allreduce(float(widths.min()), MPI.MIN), nz)
        return mesh

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        flags = super().parse_args(args, namespace)
        flags.ny = getattr(flags, "ny", None)
        flags.mesh = getattr(flags, "mesh", None)
        if flags.mesh is not None and (flags.nx or flags.ny):
            self.error("--mesh gives the columns, so leave out --nx and --ny")
        if flags.mesh is None and getattr(flags, "split_triangles", False):
            self.error("--split-triangles needs --mesh")
        nx, nz = self._cells(flags)
        width, height = self._width, self._height
        if self._is_box and flags.mesh is None:
            flags.ny = flags.ny or nx
        if flags.mesh is not None:
            flags.make_mesh = functools.partial(self._read_mesh, flags, nz)
        elif flags.ny:
            depth = width * flags.ny / nx
            flags.make_mesh = functools.partial(box_mesh, width, depth, height, nx, flags.ny, nz, walls=flags.walls)
        else:
            flags.make_mesh = functools.partial(slice_mesh, width, height, nx, nz, walls=flags.walls)
        self._gather(flags, self._step(flags, width / nx, nz))
        return flags
