"""Running and timing CM1, Bryan's Fortran cloud model, from an executable that the user has built.

CM1's namelist cannot describe our dry bubble, so it starts from its own, which is wider and 1 K warm. That is fair,
because the work in its dry step does not depend on the flow.
"""

import contextlib
import os
import pty
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from bubbles import Bubble
from runs import ENVIRONMENT, BenchmarkError

# Its values of `psolver` that split off the sound waves of the full equations. The others change the equations,
# or need a step as short as sound's.
SOLVERS = {2: "explicit", 3: "vertically implicit"}
SETTINGS = {"OMP_NUM_THREADS": "1", "GFORTRAN_ERROR_BACKTRACE": "0"}  # A backtrace would bury the cause.
WARM_UP_STEPS = 1  # which touches all its memory
FIFTH_ORDER = dict.fromkeys(["hadvordrs", "vadvordrs", "hadvordrv", "vadvordrv"], 5)
PERIODIC_WITH_FREE_SLIP = dict.fromkeys(["wbc", "ebc", "sbc", "nbc", "bbc", "tbc"], 1)
DAMPING_OF_SOUND = {"kdiv": 0.1, "alph": 0.6}  # as its manual advises
NEVER = 1e9  # s


class Line(NamedTuple):
    text: str
    seen: float  # s, by our clock


class Job(NamedTuple):
    lines: list[Line]
    wall: float  # s
    cpu: float  # s


class Run(NamedTuple):
    seconds_per_step: float
    precision: str


def check(executable: Path) -> None:
    if not (executable.is_file() and os.access(executable, os.X_OK)):
        raise BenchmarkError(f"{executable} is not an executable file. Give --cm1 the path of a serial build of CM1.")


def last_step(bubble: Bubble) -> int:
    """One step follows those that are timed, and prints the statistics."""
    return WARM_UP_STEPS + bubble.steps_in_turn + 1


def namelist(bubble: Bubble, solver: int) -> str:
    """CM1 takes what is left out as zero, which turns off moisture, turbulence, damping and the fields' output."""
    nx, nz = bubble.shape[0], bubble.shape[-1]
    ny = bubble.shape[1] if len(bubble.shape) == 3 else 1
    end = last_step(bubble) * bubble.dt
    bubble_in_isentropic_air = {"isnd": 1, "iinit": 1, "iorigin": 2}
    groups: dict[str, dict[str, Any]] = {
        "param0": {"nx": nx, "ny": ny, "nz": nz, "timeformat": 1, "timestats": 2},  # a line after each step
        "param1": {
            **dict.fromkeys(["dx", "dy", "dz"], bubble.dx),
            **{"dtl": bubble.dt, "timax": end, "run_time": -1.0},
            **{"statfrq": end, "tapfrq": NEVER, "rstfrq": -1.0, "prclfrq": NEVER},
        },
        # It insists on a value of `bcturbs`, even with no turbulence.
        "param2": {
            "psolver": solver,
            "bcturbs": 1,
            **FIFTH_ORDER,
            **PERIODIC_WITH_FREE_SLIP,
            **bubble_in_isentropic_air,
        },
        "param3": DAMPING_OF_SOUND,
        "param8": {},  # It insists on this group.
        "param9": {"output_format": 1, "output_filetype": 1},
        "param10": {"stat_w": 1},
    }
    return namelist_text(groups)


def namelist_text(groups: dict[str, dict[str, Any]]) -> str:
    lines = []
    for group, settings in groups.items():
        lines += [f"&{group}", *(f" {name} = {value}," for name, value in settings.items()), "/"]
    return "\n".join(lines) + "\n"


def watch(executable: Path, folder: Path) -> Job:
    """Run CM1, and note when it prints each line.

    Its own timers will not do: in single precision they round the system's clock, by up to a tenth of a second.
    """
    reading_end, writing_end = pty.openpty()  # Fortran may hold lines back, unless they go to a terminal.
    lines = []
    began = time.perf_counter()
    with os.fdopen(reading_end, errors="replace") as terminal:
        try:
            process = subprocess.Popen(
                [executable.absolute()],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=writing_end,
                stderr=writing_end,
                env=ENVIRONMENT | SETTINGS,
            )
        except OSError as error:
            raise BenchmarkError(f"{executable} does not start: {error.strerror}.") from None
        finally:
            os.close(writing_end)
        with process:
            with contextlib.suppress(OSError):  # On Linux, a terminal's end of file is an error.
                for text in terminal:
                    lines.append(Line(text.strip(), time.perf_counter()))
            _, status, usage = os.wait4(process.pid, 0)  # This gives the CPU time of that one child.
            process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise failure(executable, f"ended with code {process.returncode}", lines)
    return Job(lines, wall=time.perf_counter() - began, cpu=usage.ru_utime + usage.ru_stime)


def failure(executable: Path, reason: str, lines: list[Line]) -> BenchmarkError:
    last_words = [line.text for line in lines if line.text][-8:]
    return BenchmarkError("\n    ".join([f"{executable} {reason}, so it was not timed.", *last_words]))


def interpret(executable: Path, lines: list[Line], bubble: Bubble) -> Run:
    """CM1 ends with code 0 even when it gives up, so only what it printed shows that it succeeded."""
    output = "\n".join(line.text for line in lines)
    finished = {}
    for line in lines:
        if step := re.match(r"timing for time step\s+(\d+)", line.text):
            finished[int(step[1])] = line.seen
    if "Program terminated normally" not in output or not finished.keys() >= set(range(1, last_step(bubble) + 1)):
        raise failure(executable, "stopped early", lines)
    greatest_w = re.findall(r"^WMAX\s*:\s*(\S+)", output, re.MULTILINE)
    if not (greatest_w and is_rising(greatest_w[-1])):
        raise failure(executable, "computed no rising bubble", lines)
    seconds = finished[WARM_UP_STEPS + bubble.steps_in_turn] - finished[WARM_UP_STEPS]
    return Run(seconds / bubble.steps_in_turn, precision(executable, lines))


def precision(executable: Path, lines: list[Line]) -> str:
    """It prints a constant with all the digits of its type: 8 or 9 in single precision, 16 or 17 in double."""
    for line in lines:
        if constant := re.match(r"smeps\s*=\s*\d\.(\d+)", line.text):
            return "double" if len(constant[1]) > 12 else "single"
    raise failure(executable, "did not show its precision", lines)


def is_rising(greatest_w: str) -> bool:
    try:
        return 0 < float(greatest_w) < 50  # m/s
    except ValueError:  # Fortran prints stars for a number that is too large.
        return False


def run(executable: Path, bubble: Bubble, solver: int) -> Run:
    """A turn of CM1 on the bubble's mesh, with its Δt. The start-up is not timed."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "namelist.input").write_text(namelist(bubble, solver))
        return interpret(executable, watch(executable, Path(folder)).lines, bubble)
