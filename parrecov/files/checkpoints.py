"""Checkpoints: the state in HDF5, independent of the partition, and guarded by checksums."""

import contextlib
import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..mesh.plex import block_forest, block_starts, send_rows
from ..runtime.errors import InputError, RunError, on_first_rank, together
from ..runtime.reading import cause, is_damage, open_hdf5
from ..runtime.rounding import in_one_spelling
from ..spaces.local import LocalArray
from ..version import CHECKPOINTS, FORMAT_VERSION, __version__
from .checksums import Fingerprint, checksum, fingerprint
from .folder import RunFolder, writing
from .hdf5 import Distributed, set_attributes, write_file

# These say how far, how finely and how often; any other parameter makes it another run.
MAY_CHANGE = "dt", "cfl", "stop_time", "output_every", "checkpoint_every", "solver_rtol", "paper_iteration"
_JSON_ATTRIBUTES = "parameters", "initial_state", "record"


def require_known_format(version: int, path: Path) -> None:
    """Refuse a file that a later parrecov wrote."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"'{path}' has format version {version}, and parrecov {__version__} reads up to {FORMAT_VERSION}. "
            "Upgrade parrecov."
        )


def _in_words(parameter: Any) -> Any:
    if parameter is None:
        return "absent"
    return "present" if isinstance(parameter, dict) else parameter


def require_same_run(before: dict[str, Any], now: dict[str, Any], path: Path, within: str = "") -> None:
    """Refuse to continue the run in `path`, whose parameters were `before`, if it is another one."""
    for name in before | now:
        old, new = before.get(name), now.get(name)
        if isinstance(old, dict) and isinstance(new, dict):
            require_same_run(old, new, path, f"{within}{name}.")
        elif in_one_spelling(old) != in_one_spelling(new) and within + name not in MAY_CHANGE:
            raise InputError(
                f"cannot resume: {within}{name} is {_in_words(new)} now, but {_in_words(old)} in '{path}'. "
                "Use that run's settings, or another --output."
            )


def _datasets(arrays: Mapping[str, LocalArray]) -> list[Distributed]:
    """A dataset for each scalar and two for a velocity, as views of the arrays."""
    datasets = []
    for name, array in arrays.items():
        parts = [".sides", ".levels"] if array.space.name == "velocity" else [""]
        for part, (points, shape), rows in zip(parts, array.space.blocks, array.views, strict=True):
            datasets.append(Distributed(name + part, points, rows, (points.total, *shape)))
    return datasets


class _Damaged(RunError):
    """A checkpoint's bytes are not those that were written."""


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[Any]:
    """The open checkpoint. One that may be sound is never passed over, since the run would then delete it."""
    try:
        with open_hdf5(path) as file:
            yield file
    except InputError:
        raise
    except Exception as error:
        if is_damage(error):
            raise _Damaged from None
        raise InputError(
            f"cannot resume: cannot read '{path}' ({cause(error)}). The file may well be sound, and nothing was "
            "changed. Mend that cause and resume again. To resume without this checkpoint, move it elsewhere."
        ) from None


def _read_rows(comm: Any, path: Path, dataset: Distributed) -> None:
    """Fill the owned rows of `dataset`. Each rank reads an even block, and hands its rows on. Collective."""
    points = dataset.points
    starts = block_starts(points.total, comm.size)
    with together(comm), _reading(path) as file:
        block = np.asarray(file[dataset.name][starts[comm.rank] : starts[comm.rank + 1]], float)
    forest = block_forest(comm, points.numbers[points.owned], starts)
    send_rows(forest, block, dataset.owned_rows)
    forest.destroy()


class Checkpoints:
    """The checkpoints of the fields `state`, which have their initial values now. All is collective.

    A run resumes only from a checkpoint with the same `parameters`, initial state and `givens`.
    The arrays in `memory` are saved too. They start at zero, and stay so if an earlier release did not save them.
    """

    def __init__(
        self,
        folder: RunFolder,
        state: Mapping[str, LocalArray],
        givens: Mapping[str, LocalArray],
        memory: Mapping[str, LocalArray],
        parameters: dict[str, Any],
    ) -> None:
        self._folder = folder
        self._comm = folder.comm
        self._parameters = json.loads(json.dumps(parameters))
        self._datasets, self._optional = _datasets({**state, **memory}), set(memory)
        defining = _datasets({**state, **givens})
        self._initial = {dataset.name: fingerprint(self._comm, dataset) for dataset in defining}
        self._previous: Path | None = None

    def write(self, step: int, record: dict[str, Any]) -> None:
        """Save the state with the JSON `record`, then remove all older checkpoints but one."""
        for dataset in self._datasets:
            if self._comm.allreduce(not np.isfinite(dataset.owned_rows).all()):
                raise RunError(f"{dataset.name} is not finite at step {step}, so no checkpoint was written.")
        checksums = [checksum(self._comm, dataset) for dataset in self._datasets]

        def describe(file: Any) -> None:
            texts = map(json.dumps, [self._parameters, self._initial, record])
            set_attributes(file, {"format_version": np.int32(FORMAT_VERSION), "step": step, "time": record["time"]})
            set_attributes(file, dict(zip(_JSON_ATTRIBUTES, texts, strict=True)))
            for dataset, value in zip(self._datasets, checksums, strict=True):
                set_attributes(file[dataset.name], {"checksum": np.uint64(value)})

        name = f"checkpoints/step_{step:09d}.h5"
        write_file(self._folder, name, self._datasets, describe)
        newest = self._folder.path / name
        kept = self._previous, newest
        self._previous = newest

        def prune() -> None:
            for path in self._folder.path.glob(CHECKPOINTS):
                if path not in kept:
                    with writing(path):
                        path.unlink()

        on_first_rank(self._comm, prune)

    def _read_header(self, path: Path) -> tuple[dict[str, Any], dict[str, int]]:
        """The record and the checksums in `path`, if it belongs to this run. HDF5 itself checks the metadata."""
        with _reading(path) as file:
            require_known_format(int(file.attrs["format_version"]), path)
            parameters, initial, record = (json.loads(file.attrs[name]) for name in _JSON_ATTRIBUTES)
            checksums = {name: int(file[name].attrs["checksum"]) for name in file}
        require_same_run(parameters, self._parameters, path)
        for name, now in self._initial.items():
            if name not in initial or now.differs_from(Fingerprint(*initial[name])):
                raise InputError(
                    f"cannot resume: the initial state of {name} differs from that of '{path}', so this is "
                    "another case. Use that run's driver, or another --output."
                )
        return record | {"parameters": parameters}, checksums

    def _load(self, path: Path) -> dict[str, Any]:
        """Read `path` into the state and return its record. If it is damaged, that may spoil the state."""
        record, checksums = on_first_rank(self._comm, lambda: self._read_header(path))
        for dataset in self._datasets:
            if dataset.name in self._optional and dataset.name not in checksums:
                dataset.owned_rows.fill(0.0)
                continue
            _read_rows(self._comm, path, dataset)
            if checksum(self._comm, dataset) != checksums[dataset.name]:
                raise _Damaged
        return record

    def _list(self) -> list[Path]:
        """The checkpoints, the newest first. `glob` would find none in a folder that it may not read."""
        folder = self._folder.path / Path(CHECKPOINTS).parent
        try:
            return sorted((path for path in folder.iterdir() if path.match(CHECKPOINTS)), reverse=True)
        except FileNotFoundError:
            return []
        except OSError as error:
            raise InputError(
                f"cannot resume: cannot read '{folder}' ({cause(error)}). Nothing was changed. "
                "Mend that cause and resume again."
            ) from None

    def load_newest(self, warn: Callable[[str], None]) -> dict[str, Any] | None:
        """Load the newest sound checkpoint into the state and return its record; None if there are none."""
        paths = on_first_rank(self._comm, self._list)
        for index, path in enumerate(paths):
            with contextlib.suppress(_Damaged):
                record = self._load(path)
                for damaged in paths[:index]:
                    warn(f"warning: '{damaged}' is damaged. Resuming from '{path}'.")
                self._previous = path
                return record
        if paths:
            names = " and ".join(f"'{path}'" for path in paths)
            raise InputError(
                f"cannot resume: every checkpoint is damaged ({names}). Nothing was changed. "
                "Restore one from a copy, or start again with another --output."
            )
        return None
