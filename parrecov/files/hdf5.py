"""HDF5 files that all ranks write together, and whose content does not depend on the partition.

Rank 0 lays the file out with h5py, leaving a gap for each distributed array. All ranks then fill the
gaps with collective MPI-IO. That needs no parallel HDF5, and a full disk shows itself on one rank,
before any collective write has begun.
"""

import contextlib
import io
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..mesh.plex import Points, block_forest, block_starts, send_rows
from ..runtime.errors import RunError, on_first_rank, together
from ..runtime.startup import MPI
from .folder import DISK_FULL, RunFolder, writing


@dataclass(frozen=True)
class Distributed:
    """A dataset of float64 or int64 with one row for each base point, in the order of their global numbers."""

    name: str
    points: Points
    rows: np.ndarray  # (local points, ...); only the owned ones are read
    shape: tuple[int, ...]  # in the file
    points_last: bool = False  # whether the file holds the points after the rows' next axis

    @property
    def owned_rows(self) -> np.ndarray:
        return self.rows[self.points.owned]


def set_attributes(target: Any, attributes: dict[str, Any]) -> None:
    """Set attributes. Text has a fixed length, which netCDF reads as characters and HDF5 checksums."""
    for name, value in attributes.items():
        if isinstance(value, str):
            text = value.encode(errors="replace")
            value = np.array(text, h5py.string_dtype("utf-8", max(len(text), 1)))
        target.attrs[name] = value


def _reserve(file: Any, dataset: Distributed) -> int:
    """Make a dataset without writing it, and return its offset in the file."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_attr_creation_order(h5py.h5p.CRT_ORDER_TRACKED | h5py.h5p.CRT_ORDER_INDEXED)  # as netCDF wants
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    space = h5py.h5s.create_simple(dataset.shape)
    kind = h5py.h5t.py_create(dataset.rows.dtype)
    return h5py.h5d.create(file.id, dataset.name.encode(), kind, space, layout).get_offset()


class _Sketch(io.RawIOBase):
    """A file in memory that keeps only what is written, not the gaps. HDF5 cannot survive a failed write."""

    def __init__(self) -> None:
        self.pieces: list[tuple[int, bytes]] = []
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}
        self._position = origins[whence] + offset
        return self._position

    def write(self, data: Any) -> int:
        self.pieces.append((self._position, bytes(data)))
        self.size = max(self.size, self.seek(len(data), os.SEEK_CUR))
        return len(data)

    def readinto(self, buffer: Any) -> int:
        content = bytearray(len(buffer))
        start = self._position
        for offset, piece in self.pieces:
            low = max(offset, start)
            high = min(offset + len(piece), start + len(buffer))
            if low < high:
                content[low - start : high - start] = piece[low - offset : high - offset]
        memoryview(buffer)[:] = content
        return self.seek(len(buffer), os.SEEK_CUR) - start

    def truncate(self, size: Any = None) -> int:
        self.size = size
        return size


def _lay_out(draft: Path, datasets: Sequence[Distributed], describe: Callable[[Any], None]) -> list[int]:
    """Write all of `draft` but the values of `datasets`, and return the offset in bytes of each gap. For rank 0."""
    sketch = _Sketch()
    # The format of HDF5 1.8 is the oldest that checksums its metadata.
    with h5py.File(sketch, "w", libver=("v108", "v108"), track_order=True) as file:
        offsets = [_reserve(file, dataset) for dataset in datasets]
        describe(file)
    with draft.open("wb") as stream:
        try:
            os.posix_fallocate(stream.fileno(), 0, sketch.size)
        except (AttributeError, OSError) as error:  # Not every system can claim space in advance.
            if getattr(error, "errno", None) in DISK_FULL:
                raise
        for offset, piece in sketch.pieces:
            stream.seek(offset)
            stream.write(piece)
        stream.truncate(sketch.size)
    return offsets


@contextlib.contextmanager
def _inside(folder: Path) -> Iterator[None]:
    """Make `folder` the working directory for a `with` block."""
    before = os.open(".", os.O_RDONLY)
    try:
        os.chdir(folder)
        yield
    finally:
        os.fchdir(before)
        os.close(before)


def _blocks(comm: Any, points: Points) -> tuple[Any, int, int]:
    """Even blocks of global numbers: the PetscSF from the owned points, and this rank's start and length."""
    starts = block_starts(points.total, comm.size)
    first, last = starts[comm.rank : comm.rank + 2].tolist()
    return block_forest(comm, points.numbers[points.owned], starts), first, last - first


def read_rows(comm: Any, path: Path, name: str, points: Points, out: np.ndarray) -> bool:
    """Read the dataset `name` into `out`, a row for each owned point. False if any rank cannot. Collective."""
    forest, first, count = _blocks(comm, points)
    block = np.zeros((count, *out.shape[1:]))
    failed = False
    try:
        with h5py.File(path, "r", locking=False) as file:
            block[:] = file[name][first : first + count]
    except Exception:  # h5py reports damage as almost any exception.
        failed = True
    send_rows(forest, block, out)
    forest.destroy()
    return not comm.allreduce(failed)


def _succeeds(call: Callable[..., Any], *arguments: Any) -> bool:
    """Make a collective MPI-IO call. A rank on which one fails must still make the next."""
    try:
        call(*arguments)
    except MPI.Exception:
        return False
    return True


def _write_rows(comm: Any, file: Any, offset: int, dataset: Distributed) -> bool:
    """Move the rows into blocks, and write one on each rank. Returns whether this rank's arrived. Collective."""
    points = dataset.points
    forest, first, count = _blocks(comm, points)
    block = np.empty((count, int(np.prod(dataset.rows.shape[1:]))))  # Integers travel as the same eight bytes.
    send_rows(forest, dataset.owned_rows, block, to_roots=True)
    forest.destroy()
    outer = dataset.rows.shape[1] if dataset.points_last else 1
    inner = block.shape[1] // outer
    block = np.ascontiguousarray(block.reshape(count, outer, inner).swapaxes(0, 1))
    if count:
        whole, own, corner = [outer, points.total, inner], [outer, count, inner], [0, first, 0]
        piece = MPI.DOUBLE.Create_subarray(whole, own, corner).Commit()
    else:  # MPI has no empty subarrays.
        piece = MPI.DOUBLE.Dup().Commit()
    file.Set_view(offset, MPI.DOUBLE, piece)
    piece.Free()
    # Some MPI libraries only log a failed write, so read it back.
    echo = np.zeros_like(block)
    was_written = _succeeds(file.Write_at_all, 0, block)
    was_read = _succeeds(file.Read_at_all, 0, echo)
    return was_written and was_read and np.array_equal(block.view(np.uint64), echo.view(np.uint64))


def write_file(folder: RunFolder, name: str, datasets: Sequence[Distributed], describe: Callable[[Any], None]) -> None:
    """Write the file `name`, which appears only when complete. Collective.

    On rank 0, `describe` gets the open h5py file, to add attributes and small datasets.
    """
    comm = folder.comm
    final = folder.path / name
    draft = folder.draft_path(name)

    def begin() -> list[int]:
        with writing(final):
            return _lay_out(folder.draft(name), datasets, describe)

    try:
        offsets = on_first_rank(comm, begin)
        # MPI libraries misread long paths and those with colons, so they get the bare name.
        with contextlib.ExitStack() as stack:
            with together(comm), writing(final):
                stack.enter_context(_inside(draft.parent))
            with writing(final, MPI.Exception):
                file = MPI.File.Open(comm, draft.name, MPI.MODE_RDWR)
            results = [
                _write_rows(comm, file, offset, dataset) for offset, dataset in zip(offsets, datasets, strict=True)
            ]
            results += [_succeeds(file.Sync), _succeeds(file.Close)]
        if comm.allreduce(not all(results)):
            raise RunError(f"cannot write '{final}': the data did not reach the file. Free some space on that disk.")
        with together(comm), writing(final):
            if comm.rank == 0:
                folder.publish(name)
    finally:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                draft.unlink()
