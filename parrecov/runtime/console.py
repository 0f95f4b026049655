"""Text for whoever watches a job, on a terminal or in a log."""

import contextlib
import functools
import os
import re
import sys
from pathlib import Path

from .launcher import launched_ranks

CLEAR_LINE = "\r\x1b[K"


def _launcher_output() -> str:
    """Where the mpiexec or srun above this process sends its output, if it runs on this node."""
    process = os.getppid()
    with contextlib.suppress(OSError):
        while process > 1:
            # The file reads "PID (NAME) STATE PARENT ...", and NAME may itself hold brackets.
            _, _, from_name = Path(f"/proc/{process}/stat").read_text().partition("(")
            name, _, rest = from_name.rpartition(")")
            if re.match(r"mpiexec|mpirun|orterun|prterun|srun", name):
                return str(Path(f"/proc/{process}/fd/1").readlink())
            _state, parent, *_others = rest.split()
            process = int(parent)
    return ""


def on_terminal() -> bool:
    """Whether a person is watching. Open MPI always gives a rank a terminal, and MPICH never does."""
    if not launched_ranks():
        return sys.stdout.isatty()
    return _launcher_output().startswith(("/dev/pts/", "/dev/tty"))


def say(text: str, end: str = "\n") -> None:
    """Print `text`. A log that cannot take it is no reason to lose a run."""
    with contextlib.suppress(OSError):
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "replace").decode(encoding), end=end, flush=True)


def warn(text: str) -> None:
    """Print a warning, in place of any progress bar."""
    say(f"{CLEAR_LINE if on_terminal() else ''}warning: {text}")


@functools.cache
def warn_once(text: str) -> None:
    warn(text)
