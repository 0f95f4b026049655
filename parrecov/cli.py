"""The flags that drivers share."""

import argparse
import difflib
import math
import sys
from typing import Any, NoReturn

from .euler.model import DEFAULT_SOLVER_RTOL
from .runtime.errors import InputError
from .runtime.startup import MPI, split_arguments


def positive(text: str) -> float:
    """An argparse type: a finite number above zero."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"must be a finite number above zero, not '{text}'")
    return value


def count(text: str) -> int:
    """An argparse type: a whole number of at least one."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not '{text}'")
    return int(text)


class Parser(argparse.ArgumentParser):
    """An ArgumentParser for any number of ranks, with the flags for the output folder."""

    def __init__(self, description: str | None) -> None:
        epilog = "Options with one dash and an underscore, such as -si_ksp_view, go to PETSc."
        super().__init__(description=description, epilog=epilog, allow_abbrev=False)
        self.add_argument("--output", metavar="DIR", help="folder for the results (default: a new one under out/)")
        self.add_argument("--overwrite", action="store_true", help="replace a run that DIR already holds")
        self.add_argument("--no-plot", action="store_true", help="draw no pictures")

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        arguments = split_arguments(sys.argv[1:] if args is None else list(args))[1]
        flags, unknown = self.parse_known_args(arguments, namespace)
        if unknown:
            known = [name for action in self._actions for name in action.option_strings]
            guess = difflib.get_close_matches(unknown[0].partition("=")[0], known, n=1)
            self.error(f"unknown argument '{unknown[0]}'" + (f"; did you mean {guess[0]}?" if guess else ""))
        return flags

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}{'' if message.endswith('?') else '.'} See --help.")

    def print_help(self, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super().print_help(file)


def _round_step(dt: float) -> float:
    """The largest step up to `dt` of those that divide round numbers of seconds."""
    exponent = math.floor(math.log10(dt) + 1e-9)
    steps = (float(f"{digits}e{exponent}") for digits in (1, 1.25, 2, 2.5, 4, 5))
    return max(step for step in steps if step <= dt * (1 + 1e-8))


class SliceParser(Parser):
    """The flags of an Euler case in a slice of `width` × `height` (m). Add your own with `add_argument`.

    The other arguments are the defaults: `dx` in m, and `dt` (the step that suits that `dx`), `tmax` and
    `output_every` in s. The result of `parse_args` also has the dictionaries `mesh`, `model` and
    `simulation`, of arguments for `slice_mesh`, `CompressibleEuler` and `Simulation`.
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
    ) -> None:
        super().__init__(description)
        self._width, self._height, self._dx, self._dt = width, height, dx, dt
        add = self.add_argument
        add("--dx", type=positive, metavar="METRES", help=f"width and height of a cell (default: {dx:g} m)")
        add("--nx", type=count, help="number of columns; with --nz, in place of --dx")
        add("--nz", type=count, help="number of layers; with --nx, in place of --dx")
        add("--dt", type=positive, metavar="SECONDS", help=f"time step (default: {dt:g} s per {dx:g} m of cell size)")
        seconds: dict[str, Any] = {"type": positive, "metavar": "SECONDS"}
        add("--tmax", default=tmax, help="model time at the end (default: %(default)g s)", **seconds)
        add(
            "--output-every",
            default=output_every,
            help="model time between snapshots (default: %(default)g s)",
            **seconds,
        )
        add(
            "--solver-rtol",
            type=positive,
            default=DEFAULT_SOLVER_RTOL,
            metavar="RATIO",
            help="tolerance of the linear solves, relative to a step's first residual (default: %(default)g)",
        )
        add("--outer", type=count, default=2, metavar="N", help="transport iterations in a step (default: 2)")
        add("--inner", type=count, default=2, metavar="N", help="solves in each outer iteration (default: 2)")

    def _cells(self, flags: argparse.Namespace) -> tuple[int, int]:
        if flags.nx or flags.nz:
            if flags.dx or not (flags.nx and flags.nz):
                self.error("give either --dx, or both --nx and --nz")
            return flags.nx, flags.nz
        dx = flags.dx or self._dx
        ratios = [min(length / dx, 1e18) for length in (self._width, self._height)]
        nx, nz = (max(round(ratio), 1) for ratio in ratios)
        if not (math.isclose(ratios[0], nx) and math.isclose(ratios[1], nz)):
            self.error(
                f"--dx {dx:g} does not divide the domain of {self._width:g} m by {self._height:g} m. "
                f"Choose a size that does, or give --nx {nx} --nz {nz}"
            )
        return nx, nz

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        flags = super().parse_args(args, namespace)
        nx, nz = self._cells(flags)
        dt = flags.dt or _round_step(self._dt * min(self._width / nx, self._height / nz) / self._dx)
        flags.mesh = {"width": self._width, "height": self._height, "nx": nx, "nz": nz}
        flags.model = {"outer": flags.outer, "inner": flags.inner, "solver_rtol": flags.solver_rtol}
        flags.simulation = {
            "dt": dt,
            "stop_time": flags.tmax,
            "output": flags.output,
            "output_every": flags.output_every,
            "overwrite": flags.overwrite,
            "plot": not flags.no_plot,
        }
        return flags
