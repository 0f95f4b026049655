"""The decorators that compile kernels and their parts."""

import contextlib
import hashlib
import inspect
from collections.abc import Callable
from operator import attrgetter
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from ..runtime.timers import timers
from .cache import SharedCache, ending_turn
from .constants import Switch

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
PART_OPTIONS = {"forceinline": True, **_OPTIONS}
_MACHINERY = b"".join(
    Path(__file__).with_stem(name).read_bytes() for name in ("kernel", "lanes", "spans", "constants", "elementary")
)
_VARIANTS: dict[Any, Any] = {np.ndarray: attrgetter("dtype"), bool: bool}  # by annotation
_OWN_VARIANT = attrgetter("variant")
_fingerprints: dict[Any, str] = {}  # of the parts


def _fingerprint(function: Callable[..., Any]) -> str:
    """numba checks only a kernel's own file for changes. This covers the parts and constants that it uses."""
    used = [function.__globals__.get(name) for name in function.__code__.co_names]
    facts = [_fingerprints.get(x) if inspect.isfunction(x) else x for x in used if not isinstance(x, type)]
    text = repr([fact for fact in facts if isinstance(fact, str | int | float | tuple)])
    return hashlib.sha256(_MACHINERY + Path(inspect.getfile(function)).read_bytes() + text.encode()).hexdigest()[:8]


class _DistinctArrays(Compiler):
    """Without this promise, every table is looked up again after each store."""

    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


def _type_of(value: Any, annotation: Any) -> Any:
    """A number is what its annotation says, and a bool is a Switch. Only floats on several axes may have strides."""
    if isinstance(value, np.ndarray):
        has_strides = value.ndim > 1 and value.dtype.kind == "f"
        assert has_strides or value.flags.c_contiguous, "a kernel needs this array in one piece"
        return numba.types.Array(numba.from_dtype(value.dtype), value.ndim, "A" if has_strides else "C")
    if hasattr(value, "_fields"):
        members = map(_type_of, value, type(value).__annotations__.values())
        return numba.types.BaseTuple.from_types(list(members), type(value))
    if annotation is bool:
        return Switch(bool(value))
    return numba.float64 if annotation is float else numba.typeof(value)


class Kernel:
    """A function that is compiled on its first call. It cannot allocate, and calls only parts.

    An array that it writes must not overlap any other argument. It is compiled anew for each precision of an array,
    each value of a bool, and each `variant` of a named tuple that has that property. All else about the types of the
    arguments must be the same in every call: looking them up each time would take a tenth of a step.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        function.__qualname__ += f"_{_fingerprint(function)}"
        self.function = function
        self._compiler = numba.njit(function, pipeline_class=_DistinctArrays, **_OPTIONS)
        with contextlib.suppress(RuntimeError):  # With no writable folder, every run compiles anew.
            self._compiler._cache = SharedCache(function)
        self._compiled: dict[Any, Callable[..., Any]] = {}
        kinds = list(function.__annotations__.values())[: function.__code__.co_argcount]
        self._variants = [
            (index, _VARIANTS.get(kind, _OWN_VARIANT))
            for index, kind in enumerate(kinds)
            if kind in _VARIANTS or hasattr(kind, "variant")
        ]

    def signature(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(map(_type_of, arguments, self.function.__annotations__.values()))

    def variant(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple([variant_of(arguments[index]) for index, variant_of in self._variants])

    def __call__(self, *arguments: Any) -> Any:
        if (variant := self.variant(arguments)) not in self._compiled:
            with timers("compiling"), ending_turn():
                self._compiled[variant] = self._compiler.compile(self.signature(arguments))
        return self._compiled[variant](*arguments)


kernel = Kernel


def part(function: Function) -> Function:
    """Let kernels call `function`, which is compiled into them. A formula still works on numpy arrays too."""
    _fingerprints[function] = _fingerprint(function)
    return register_jitable(**PART_OPTIONS)(function)
