"""Checkpoints: the state in HDF5, independent of the partition, and guarded by checksums."""

import contextlib
import dataclasses
import json
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..mesh.plex import block_forest, block_starts, send_rows
from ..mesh.spheres import facets_by_middle
from ..runtime.errors import InputError, RunError, on_first_rank, together
from ..runtime.reading import cause, is_damage, open_hdf5
from ..runtime.rounding import in_one_spelling
from ..spaces.layout import Distributed
from ..spaces.local import LocalArray
from ..version import CHECKPOINTS, FORMAT_VERSION, __version__
from .checksums import Fingerprint, checksum, fingerprint
from .folder import RunFolder, writing
from .hdf5 import set_attributes, write_file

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


def _datasets(arrays: Mapping[str, LocalArray | Distributed]) -> dict[str, Distributed]:
    """A dataset for each scalar and two for a velocity, as views of the arrays."""
    datasets = {}
    for name, array in arrays.items():
        if isinstance(array, Distributed):
            datasets[name] = array
            continue
        parts = [".sides", ".levels"] if array.space.name == "velocity" else [""]
        for part, (points, shape), rows in zip(parts, array.space.blocks, array.views, strict=True):
            datasets[name + part] = Distributed(points, rows, (points.total, *shape))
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


def _read_rows(comm: Any, path: Path, name: str, dataset: Distributed) -> None:
    """Fill the owned rows of `dataset`. Each rank reads an even block, and hands its rows on. Collective."""
    points = dataset.points
    starts = block_starts(points.total, comm.size)
    with together(comm), _reading(path) as file:
        block = np.asarray(file[name][starts[comm.rank] : starts[comm.rank + 1]], float)
    forest = block_forest(comm, points.numbers[points.owned], starts)
    send_rows(forest, block, dataset.owned_rows)
    forest.destroy()


class Origin:
    """What tells one case from another: fingerprints of its `initial` fields, as they are now. Collective."""

    def __init__(self, comm: Any, initial: Mapping[str, LocalArray]) -> None:
        self.fingerprints: dict[str, Fingerprint] = {}
        self._chances: dict[str, float] = {}  # the standard deviation of their sums, where a user drew random numbers
        for field_name, array in initial.items():
            for name, dataset in _datasets({field_name: array}).items():
                if array.mesh.on_sphere and dataset.points is array.mesh.facets:  # The format knows them so.
                    dataset = dataclasses.replace(dataset, points=facets_by_middle(array.mesh))
                self.fingerprints[name] = fingerprint(comm, dataset)
                self._chances[name] = getattr(array, "chance", 0.0) * math.sqrt(math.prod(dataset.shape))

    def require_same(self, before: Mapping[str, Any], path: Path) -> None:
        """Not collective."""
        for name, now in self.fingerprints.items():
            if name not in before or now.differs_from(Fingerprint(*before[name]), self._chances[name]):
                raise InputError(
                    f"cannot resume: the initial state of {name} differs from that of '{path}', so this is another "
                    "case. Use that run's driver, or another --output. Random numbers must come from parrecov.Noise."
                )


class Checkpoints:
    """The checkpoints of the fields `state`. All is collective.

    A run resumes only from a checkpoint with the same `parameters`, and the same `origin` or the very state of now.
    The arrays in `memory` are saved too. They start at zero, and stay so if a checkpoint lacks them.
    """

    def __init__(
        self,
        folder: RunFolder,
        state: Mapping[str, LocalArray],
        memory: Mapping[str, LocalArray | Distributed],
        origin: Origin,
        parameters: dict[str, Any],
    ) -> None:
        self._folder, self._comm, self._origin = folder, folder.comm, origin
        self._parameters = json.loads(json.dumps(parameters))
        self._datasets, self._optional = _datasets({**state, **memory}), set(_datasets(memory))
        self.latest: Path | None = None  # that was written or read

    def _checksums(self) -> dict[str, int]:
        return {name: checksum(self._comm, dataset) for name, dataset in self._datasets.items()}

    def write(self, step: int, record: dict[str, Any]) -> None:
        """Save the state with the JSON `record`, then remove all older checkpoints but one."""
        for name, dataset in self._datasets.items():
            if self._comm.allreduce(not np.isfinite(dataset.owned_rows).all()):
                raise RunError(f"{name} is not finite at step {step}, so no checkpoint was written.")
        checksums = self._checksums()

        def describe(file: Any) -> None:
            texts = map(json.dumps, [self._parameters, self._origin.fingerprints, record])
            set_attributes(file, {"format_version": np.int32(FORMAT_VERSION), "step": step, "time": record["time"]})
            set_attributes(file, dict(zip(_JSON_ATTRIBUTES, texts, strict=True)))
            for name, value in checksums.items():
                set_attributes(file[name], {"checksum": np.uint64(value)})

        name = f"checkpoints/step_{step:09d}.h5"
        write_file(self._folder, name, self._datasets, describe)
        newest = self._folder.path / name
        kept = self.latest, newest
        self.latest = newest

        def prune() -> None:
            for path in self._folder.path.glob(CHECKPOINTS):
                if path not in kept:
                    with writing(path):
                        path.unlink()

        on_first_rank(self._comm, prune)

    def _read_header(self, path: Path) -> tuple[dict[str, Any], dict[str, Any], dict[str, int]]:
        """The record, the fingerprints and the checksums in `path`. HDF5 itself checks the metadata."""
        with _reading(path) as file:
            require_known_format(int(file.attrs["format_version"]), path)
            parameters, initial, record = (json.loads(file.attrs[name]) for name in _JSON_ATTRIBUTES)
            checksums = {name: int(file[name].attrs["checksum"]) for name in file}
        require_same_run(parameters, self._parameters, path)
        return record | {"parameters": parameters}, initial, checksums

    def _load(self, path: Path, time: float, accept: Callable[[dict[str, Any]], None]) -> dict[str, Any]:
        """Read `path` into the state and return its record. If it is damaged, that may spoil the state."""
        record, initial, checksums = on_first_rank(self._comm, lambda: self._read_header(path))
        state = self._checksums().items() if record["time"] == time else []
        if state and all(checksums.get(name) == value for name, value in state if name not in self._optional):
            self._origin.fingerprints = initial  # This very model wrote it.
        else:
            self._origin.require_same(initial, path)
        accept(record)
        for name, dataset in self._datasets.items():
            if name in self._optional and name not in checksums:
                dataset.owned_rows.fill(0.0)
                continue
            _read_rows(self._comm, path, name, dataset)
            if checksum(self._comm, dataset) != checksums[name]:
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

    def load_newest(
        self, time: float, accept: Callable[[dict[str, Any]], None], warn: Callable[[str], None]
    ) -> dict[str, Any] | None:
        """Load the newest sound checkpoint into the state of that `time`. Returns its record, or None if there is none.

        `accept` sees the record first, and may refuse it.
        """
        paths = on_first_rank(self._comm, self._list)
        for index, path in enumerate(paths):
            with contextlib.suppress(_Damaged):
                record = self._load(path, time, accept)
                for damaged in paths[:index]:
                    warn(f"warning: '{damaged}' is damaged. Resuming from '{path}'.")
                self.latest = path
                return record
        if paths:
            names = " and ".join(f"'{path}'" for path in paths)
            raise InputError(
                f"cannot resume: every checkpoint is damaged ({names}). Nothing was changed. "
                "Restore one from a copy, or start again with another --output."
            )
        return None
