"""HDF5 files that all ranks write together, and whose content does not depend on the partition.

Rank 0 lays the file out with h5py, leaving a gap for each distributed array. All ranks then fill the
gaps, as `stripes.py` describes. That needs no parallel HDF5.
"""

import contextlib
import io
import math
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..runtime.errors import on_first_rank, together
from ..spaces.layout import Distributed
from .folder import RunFolder, writing
from .stripes import Share, write_shares


def set_attributes(target: Any, attributes: dict[str, Any]) -> None:
    """Set attributes. Text has a fixed length, which netCDF reads as characters and HDF5 checksums."""
    for name, value in attributes.items():
        if isinstance(value, str):
            text = value.encode(errors="replace")
            value = np.array(text, h5py.string_dtype("utf-8", max(len(text), 1)))
        target.attrs[name] = value


def _reserve(file: Any, name: str, dataset: Distributed) -> int:
    """Make a dataset without writing it, and return its offset in the file."""
    layout = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    layout.set_attr_creation_order(h5py.h5p.CRT_ORDER_TRACKED | h5py.h5p.CRT_ORDER_INDEXED)  # as netCDF wants
    layout.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    layout.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    space = h5py.h5s.create_simple(dataset.shape)
    kind = h5py.h5t.py_create(dataset.rows.dtype)
    return h5py.h5d.create(file.id, name.encode(), kind, space, layout).get_offset()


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


def _lay_out(draft: Path, datasets: Mapping[str, Distributed], describe: Callable[[Any], None]) -> list[int]:
    """Write all of `draft` but the values of `datasets`, and return the offset in bytes of each gap. For rank 0."""
    sketch = _Sketch()
    # The format of HDF5 1.8 is the oldest that checksums its metadata.
    with h5py.File(sketch, "w", libver=("v108", "v108"), track_order=True, alignment_interval=8) as file:
        offsets = [_reserve(file, name, dataset) for name, dataset in datasets.items()]
        describe(file)
    with draft.open("wb") as stream:
        # No space is claimed for the gaps: where a file system cannot do that, glibc would write to all their pages.
        for offset, piece in sketch.pieces:
            stream.seek(offset)
            stream.write(piece)
        stream.truncate(sketch.size)
    return offsets


def _share(offset: int, dataset: Distributed) -> Share:
    """This rank's values of a dataset that lies at `offset` bytes."""
    places, values = dataset.owned_values()
    first, misalignment = divmod(offset, values.itemsize)
    assert not misalignment
    return Share(first, first + math.prod(dataset.shape), first + places, values.view(f"i{values.itemsize}"))


def write_file(
    folder: RunFolder, name: str, datasets: Mapping[str, Distributed], describe: Callable[[Any], None]
) -> None:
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
        with together(comm), writing(final):
            write_shares(comm, draft, map(_share, offsets, datasets.values()))
        with together(comm), writing(final):
            if comm.rank == 0:
                folder.publish(name)
    finally:
        if comm.rank == 0:
            with contextlib.suppress(OSError):
                draft.unlink()
