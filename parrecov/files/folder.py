"""A run's output folder: claiming it, and writing files that appear only when complete."""

import contextlib
import errno
import fcntl
import itertools
import os
import re
import struct
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ..runtime.console import warn
from ..runtime.ensembles import FIX
from ..runtime.errors import InputError, RunError, on_first_rank
from ..version import CHECKPOINTS, FORMAT_VERSION, MESH_FILE, SNAPSHOTS, STREAMS

MANIFEST = "manifest.txt"
_DISK_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_SIGNATURE = "# parrecov format "
_HEADER = f"{_SIGNATURE}{FORMAT_VERSION}: the files that parrecov wrote here, which --overwrite removes\n"
_RUN_FILES = ("summary.json", "timeseries.csv", "snapshots.xdmf", MESH_FILE, SNAPSHOTS, STREAMS, CHECKPOINTS)
_LOCK_WAIT = 3.0  # s; the ranks of a killed job take a moment to go


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into a RunError that names the file."""
    try:
        yield
    except OSError as error:
        full = error.errno in _DISK_FULL
        fix = "Free some space on that disk." if full else "Check that folder."
        raise RunError(f"cannot write '{path}': {error.strerror or error}. {fix}") from None


def flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class RunFolder:
    """A folder that this job alone may write to, until `close`. Construction is collective.

    With no `path` it is one of out/NAME, out/NAME-2, and so on: a new one, or to `resume` the last.
    All other methods are for rank 0 alone.
    """

    def __init__(
        self, comm: Any, path: str | os.PathLike[str] | None, name: str, *, overwrite: bool, resume: bool
    ) -> None:
        if overwrite and resume:
            raise InputError("--resume continues a run, and --overwrite removes it. Give only one of them.")
        if path == "":
            raise InputError("the output folder's name is empty. Name a folder, or leave --output out.")
        if comm.allreduce(str(path) != comm.bcast(str(path))) and comm.rank == 0:
            warn(f"the ranks name different folders, but share one run, which goes to '{path}'. {FIX}")
        self.comm = comm
        self._manifest: IO[str] | None = None
        self._listed: set[str] = set()
        self._is_locked = False
        self.path: Path = on_first_rank(comm, lambda: self._claim(path, name, overwrite, resume))

    def _claim(self, path: str | os.PathLike[str] | None, name: str, overwrite: bool, resume: bool) -> Path:
        """Make and lock the folder, and clear it unless the run is resumed."""
        self.path = Path("out" if path is None else path)
        with contextlib.ExitStack() as undo:
            undo.callback(self.close)
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                if path is None:
                    self.path = self._numbered_folder(name, resume)
                self._lock()
                self._read_manifest()
                if not (overwrite or resume) and any((self.path / name).exists() for name in self._listed):
                    raise InputError(
                        f"'{self.path}' already holds a run. Add --resume to continue it or --overwrite to "
                        "replace it, or choose another --output."
                    )
                if not resume:
                    self.clear()
            except OSError as error:
                cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
                raise InputError(
                    f"cannot write to the folder '{self.path}': {cause}. Choose another with --output."
                ) from None
            undo.pop_all()
        return self.path

    def _numbered_folder(self, name: str, last: bool) -> Path:
        """The next of NAME, NAME-2 and so on in `path`, or the `last` that is there."""
        pattern = re.escape(name) + r"(?:-(?P<number>\d+))?"
        matches = (re.fullmatch(pattern, entry.name) for entry in self.path.iterdir())
        taken = max((int(match["number"] or 1) for match in matches if match), default=0)
        for number in itertools.count(max(taken, 1) if last else taken + 1):
            folder = self.path / (name if number == 1 else f"{name}-{number}")
            with contextlib.suppress(FileExistsError):  # Another job may be starting too.
                folder.mkdir(exist_ok=last)
                break
        return folder

    def _lock(self) -> None:
        # The kernel drops this lock with the process, so a killed job leaves none behind. It is a record
        # lock, which more cluster file systems share between nodes than they do flock.
        self._manifest = (self.path / MANIFEST).open("a+", encoding="utf-8", errors="replace")
        deadline = time.monotonic() + _LOCK_WAIT
        while True:
            try:
                fcntl.fcntl(self._manifest, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, 0, 0, 0))
                self._is_locked = True
                return
            except (BlockingIOError, PermissionError):
                if time.monotonic() > deadline:
                    raise InputError(
                        f"another job is writing to '{self.path}'. Wait for it, or choose another --output."
                    ) from None
                time.sleep(0.1)
            except (AttributeError, OSError):
                warn(f"'{self.path}' is on a file system without locks. Run one job in it at a time.")
                return

    def _read_manifest(self) -> None:
        assert self._manifest
        self._manifest.seek(0)
        text = self._manifest.read()
        if text and not text.startswith(_SIGNATURE):
            raise InputError(self._in_the_way(MANIFEST))
        names = (Path(line) for line in text.splitlines()[1:] if line)
        self._listed = {str(name) for name in names if not name.is_absolute() and ".." not in name.parts}
        self._unfinished_line = "\n" if text and not text.endswith("\n") else ""

    def _run_files(self) -> set[str]:
        return {str(file.relative_to(self.path)) for pattern in _RUN_FILES for file in self.path.glob(pattern)}

    def _list(self, name: str) -> None:
        """Add `name` to the manifest, before the file is made."""
        assert self._manifest
        is_empty = self._manifest.seek(0, os.SEEK_END) == 0
        self._manifest.write(f"{_HEADER if is_empty else self._unfinished_line}{name}\n")
        self._manifest.flush()
        os.fsync(self._manifest.fileno())  # After the loss of a node, no file of ours may look like a user's.
        self._unfinished_line = ""
        self._listed.add(name)

    def clear(self) -> None:
        """Remove all that parrecov wrote here, and nothing else."""
        assert self._manifest
        if foreign := sorted(self._run_files() - self._listed):
            raise InputError(self._in_the_way(foreign[0]))
        # Checkpoints go first: a job killed now must not resume a run that has lost its other files.
        for name in sorted(self._listed, key=lambda name: not name.startswith("checkpoints")):
            self.remove(name)
        self._manifest.truncate(0)
        self._listed.clear()

    def adopt(self) -> None:
        """Take over the files of the run that is being resumed, and drop what it left half written."""
        for name in sorted(self._run_files() - self._listed):
            self._list(name)
        for name in self._listed:
            self.draft_path(name).unlink(missing_ok=True)

    def _in_the_way(self, name: str) -> str:
        return (
            f"'{self.path / name}' is in the way, and parrecov did not write it. Move it, or choose another --output."
        )

    def draft(self, name: str) -> Path:
        """Where to write the file `name` until `publish` shows it."""
        final = self.path / name
        if name not in self._listed:
            if final.exists():
                raise RunError(self._in_the_way(name))
            self._list(name)
        final.parent.mkdir(parents=True, exist_ok=True)
        return self.draft_path(name)

    def draft_path(self, name: str) -> Path:
        final = self.path / name
        return final.with_name(f".{final.name}.part")

    def publish(self, name: str) -> None:
        """Flush the draft of `name` to the disk, and put it in place in one step."""
        flush_to_disk(self.draft_path(name))
        self.draft_path(name).replace(self.path / name)
        with contextlib.suppress(OSError):  # Not every file system can flush a folder.
            flush_to_disk((self.path / name).parent)

    def remove(self, name: str) -> None:
        """Remove the file `name` and any draft of it, if parrecov wrote it."""
        if name not in self._listed:
            return
        self.draft_path(name).unlink(missing_ok=True)
        (self.path / name).unlink(missing_ok=True)

    @contextlib.contextmanager
    def replacing(self, name: str) -> Iterator[Path]:
        """Give a path to write, and publish it as `name` if the block succeeds."""
        with writing(self.path / name):
            draft = self.draft(name)
            try:
                yield draft
                self.publish(name)
            finally:
                draft.unlink(missing_ok=True)

    def close(self) -> None:
        """Release the lock. A manifest that lists nothing is removed."""
        if self._manifest:
            with contextlib.suppress(OSError):
                if self._manifest.seek(0, os.SEEK_END) == 0 and self._is_locked:
                    (self.path / MANIFEST).unlink()
            with contextlib.suppress(OSError):
                self._manifest.close()
            self._manifest = None
