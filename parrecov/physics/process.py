"""The interface of a physical process, and the checks that a model makes of one."""

import functools
import hashlib
import inspect
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..runtime.errors import InputError, together
from ..runtime.names import require_new_name
from ..runtime.rounding import unwrapped
from ..spaces.arithmetic import require_same_mesh
from ..spaces.field import SCALARS, Field


class Process:
    """Something that changes a model's state after each step of its dynamics. Subclass it, and write `apply`.

    All that a process remembers from step to step must be in its `fields` and `totals`, which it declares in
    `start`. They then appear in the output and in checkpoints. Every rank calls each method.
    """

    @functools.cached_property
    def fields(self) -> dict[str, Field]:
        """Fields in the space "rho", "theta" or "ground", by name. Change them in place."""
        return {}

    @functools.cached_property
    def totals(self) -> dict[str, float]:
        """Numbers by name, which are the same on every rank."""
        return {}

    def start(self, model: Any) -> None:
        """Declare `fields` and `totals`. It is called once, when `model` is made."""

    def check(self, model: Any, dt: float) -> None:
        """Raise InputError if a step of `dt` seconds cannot work. It is called before the run, and before each step."""

    def apply(self, model: Any, dt: float) -> None:
        """Change the state of `model` by what happens in the `dt` seconds from `model.time`."""

    def _formulas(self) -> dict[str, tuple[Any, str]]:
        """A built-in process's settings that may be formulas, and their spaces. A resumed run must match them."""
        return {}

    def __repr__(self) -> str:
        """Its name and settings. A run resumes only if this is the same, so it has no address in it."""
        settings = {name: _setting(value) for name, value in vars(self).items() if not name.startswith("_")}
        return f"{type(self).__name__}({', '.join(f'{name}={text}' for name, text in settings.items() if text)})"


def _setting(value: Any) -> str | None:
    """A number, a string, a function, or a sequence or an array of them, as short text; None for anything else."""
    if isinstance(value, str | numbers.Real):
        return str(value)
    if inspect.isfunction(value):
        return value.__name__
    if not isinstance(value, tuple | list | np.ndarray):
        return None
    items = value.tolist() if isinstance(value, np.ndarray) else list(value)
    text = f"[{', '.join(str(_setting(item)) for item in items)}]" if isinstance(items, list) else str(items)
    return text if len(text) <= 60 else f"checksum {hashlib.sha256(text.encode()).hexdigest()[:12]}"


def checked_processes(physics: Any) -> list[Process]:
    """A user's list of processes."""
    if not isinstance(physics, Iterable):
        raise InputError(f"physics must be a list of processes, not {physics!r}. Put it in brackets.")
    processes = list(physics)
    for index, process in enumerate(processes):
        if not isinstance(process, Process):
            raise InputError(f"physics holds {process!r}. Each member must be an instance of a subclass of Process.")
        if type(process).apply is Process.apply:
            raise InputError(f"the process {process!r} does nothing. Give it a method apply(self, model, dt).")
        if any(process is earlier for earlier in processes[:index]):
            raise InputError(f"physics lists {process!r} twice. List it once.")
        is_built_in = type(process).__module__.startswith(__package__)
        if is_built_in and any(type(process) is type(earlier) for earlier in processes[:index]):
            raise InputError(f"physics lists {type(process).__name__} twice. List it once.")
    return processes


class StartedProcess:
    """A process that has been started on `model`, and what it declared then. Collective.

    The names in `taken` are refused.
    """

    def __init__(self, process: Process, model: Any, taken: Iterable[str]) -> None:
        self.process, self._model, self._name = process, model, type(process).__name__
        vars(process)["_started_as"] = self._token = object()
        process.start(model)
        if not (isinstance(process.fields, Mapping) and isinstance(process.totals, Mapping)):
            raise InputError(f"the fields and the totals of {self._name} must be dictionaries, with names as keys.")
        self.fields, self._total_names = dict(process.fields), list(process.totals)
        names = list(taken)
        for name in *self.fields, *self._total_names:
            require_new_name(name, names)
            names.append(name)
        for name, field in self.fields.items():
            if not isinstance(field, Field) or field.space.name not in SCALARS:
                raise InputError(f"the field {name} of {self._name} must be a Field in the space 'rho' or 'theta'.")
            require_same_mesh(model.rho, field)
        self._require_as_declared()

    @property
    def totals(self) -> dict[str, float]:
        return {name: float(unwrapped(self.process.totals[name])) for name in self._total_names}

    def restore(self, totals: Mapping[str, float]) -> None:
        """Take its own from `totals`."""
        for name in self._total_names:
            self.process.totals[name] = totals[name]

    def apply(self, dt: float) -> None:
        if vars(self.process)["_started_as"] is not self._token:
            raise InputError(f"another model has started the process {self._name}. Give each model one of its own.")
        self.process.apply(self._model, dt)
        self._require_as_declared()

    def _require_as_declared(self) -> None:
        """Otherwise a checkpoint would silently miss something."""
        fields, totals = self.process.fields, self.process.totals
        if fields.keys() != self.fields.keys() or any(fields[name] is not self.fields[name] for name in fields):
            raise InputError(
                f"the fields of {self._name} are not those that it declared in start(). Change them in place, "
                "with += or assign(). -= makes a new field."
            )
        if set(totals) != set(self._total_names):
            raise InputError(f"the totals of {self._name} are not those that it declared. Declare all in start().")
        if totals:
            with together(self._model.comm):
                for name, value in totals.items():
                    if not isinstance(number := unwrapped(value), numbers.Real) or not math.isfinite(number):
                        raise InputError(
                            f"the total {name} of {self._name} must be a finite number, not {value!r:.60}."
                        )
