"""A run's output folder: claiming it, and writing files that appear only when complete."""

import contextlib
import errno
import fcntl
import itertools
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from ..runtime.errors import InputError, RunError, on_first_rank
from ..version import FORMAT_VERSION

MANIFEST = "manifest.txt"
DISK_FULL = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_HEADER = f"# parrecov format {FORMAT_VERSION}: the files that parrecov wrote here, which --overwrite removes\n"
_RUN_FILES = ("summary.json", "timeseries.csv", "snapshots.xdmf", "snapshots/step_*.nc", "checkpoints/step_*.h5")
_LOCK_WAIT = 3.0  # s; the ranks of a killed job take a moment to go


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into a RunError that names the file."""
    try:
        yield
    except OSError as error:
        full = error.errno in DISK_FULL
        fix = "Free some space on that disk." if full else "Check that folder."
        raise RunError(f"cannot write '{path}': {error.strerror or error}. {fix}") from None


def _flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class RunFolder:
    """A folder that this job alone may write to, until `close`. Construction is collective.

    With no `path`, it is the first free one of out/NAME, out/NAME-2, and so on.
    All other methods are for rank 0 alone.
    """

    def __init__(self, comm: Any, path: str | os.PathLike[str] | None, name: str, *, overwrite: bool) -> None:
        self.comm = comm
        self._manifest: IO[str] | None = None
        self._listed: set[str] = set()
        self.path: Path = on_first_rank(comm, lambda: self._claim(path, name, overwrite))

    def _claim(self, path: str | os.PathLike[str] | None, name: str, overwrite: bool) -> Path:
        if path == "":
            raise InputError("the output folder's name is empty. Name a folder, or leave --output out.")
        self.path = Path("out" if path is None else path)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            if path is None:
                self.path = self._new_folder(name)
            self._lock()
            self._clear(overwrite)
        except OSError as error:
            self.close()
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(
                f"cannot write to the folder '{self.path}': {cause}. Choose another with --output."
            ) from None
        except InputError:
            self.close()
            raise
        return self.path

    def _new_folder(self, name: str) -> Path:
        for number in itertools.count(1):
            folder = self.path / (name if number == 1 else f"{name}-{number}")
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                break
        return folder

    def _lock(self) -> None:
        # The kernel drops this lock with the process, so a killed job leaves none behind.
        self._manifest = (self.path / MANIFEST).open("a+", encoding="utf-8", errors="replace")
        deadline = time.monotonic() + _LOCK_WAIT
        while True:
            try:
                fcntl.flock(self._manifest, fcntl.LOCK_EX | fcntl.LOCK_NB)
                return
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise InputError(
                        f"another job is writing to '{self.path}'. Wait for it, or choose another --output."
                    ) from None
                time.sleep(0.1)
            except OSError:
                print(f"warning: '{self.path}' is on a file system without locks. Run one job in it at a time.")
                return

    def _clear(self, overwrite: bool) -> None:
        assert self._manifest
        self._manifest.seek(0)
        header, *names = self._manifest.read().splitlines() or [_HEADER]
        is_ours = header.startswith("# parrecov format")
        present = {str(file.relative_to(self.path)) for pattern in _RUN_FILES for file in self.path.glob(pattern)}
        if not overwrite and is_ours and (present or any((self.path / name).exists() for name in names)):
            raise InputError(
                f"'{self.path}' already holds a run. Add --overwrite to replace it, or choose another --output."
            )
        if foreign := sorted(present - set(names)) if is_ours else [MANIFEST]:
            raise InputError(self._in_the_way(foreign[0]))
        for name in names:
            if name and not Path(name).is_absolute() and ".." not in Path(name).parts:
                self.remove(name)
        self._manifest.truncate(0)
        self._manifest.write(_HEADER)
        self._manifest.flush()

    def _in_the_way(self, name: str) -> str:
        return (
            f"'{self.path / name}' is in the way, and parrecov did not write it. Move it, or choose another --output."
        )

    def draft(self, name: str) -> Path:
        """Where to write the file `name` until `publish` shows it."""
        assert self._manifest
        final = self.path / name
        if name not in self._listed:
            if final.exists():
                raise RunError(self._in_the_way(name))
            final.parent.mkdir(exist_ok=True)
            self._manifest.write(f"{name}\n")
            self._manifest.flush()
            self._listed.add(name)
        return self.draft_path(name)

    def draft_path(self, name: str) -> Path:
        final = self.path / name
        return final.with_name(f".{final.name}.part")

    def publish(self, name: str) -> None:
        """Flush the draft of `name` to the disk, and put it in place in one step."""
        _flush_to_disk(self.draft_path(name))
        self.draft_path(name).replace(self.path / name)
        with contextlib.suppress(OSError):  # Not every file system can flush a folder.
            _flush_to_disk((self.path / name).parent)

    def remove(self, name: str) -> None:
        """Remove the file `name` and any draft of it."""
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

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        """Write `content`, headed by the format's version."""
        with self.replacing(name) as draft:
            draft.write_text(json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2) + "\n")

    def close(self) -> None:
        if self._manifest:
            with contextlib.suppress(OSError):
                self._manifest.close()
            self._manifest = None
