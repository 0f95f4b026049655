"""Arithmetic on fields, node by node."""

import math
import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime.console import warn_once
from ..runtime.errors import InputError, real_number
from ..runtime.rounding import unwrapped

if TYPE_CHECKING:
    from .field import Field

_IN_WORDS = {np.add: "added to", np.subtract: "subtracted from"}


def require_same_mesh(first: Any, second: Any) -> None:
    """Check that two fields or winds were made on one mesh."""
    if first.mesh is not second.mesh:
        raise InputError(
            f"these are on different meshes: a {first} and a {second}. Make both from one and the same mesh."
        )


def require_alike(first: "Field", second: "Field", action: str) -> None:
    """Check that they have one mesh and one space."""
    require_same_mesh(first, second)
    if first.space is not second.space:
        raise InputError(
            f"a {second.space.name} field cannot be {action} a {first.space.name} field. "
            "A model's evaluate brings its variables into one space."
        )


def _require_linear(operation: Any, is_field: list[bool]) -> None:
    """A velocity holds fluxes, of which other operations would make nonsense."""
    allowed = {np.add: [[True, True]], np.subtract: [[True, True]], np.multiply: [[True, False], [False, True]]}
    if is_field not in (allowed | {np.divide: [[True, False]], np.negative: [[True]]}).get(operation, []):
        raise InputError(
            "velocities can only be added, subtracted, or scaled by a number. "
            "For more, use their components, as in model.evaluate(lambda u, w: u * w)."
        )


def _combine(operation: Any, *operands: Any, out: "Field | None" = None) -> Any:
    """`operation` of fields and numbers."""
    is_field = [isinstance(operand, Arithmetic) for operand in operands]
    fields = [operand for operand, flag in zip(operands, is_field, strict=True) if flag]
    values = [x.owned if flag else real_number(x) for x, flag in zip(operands, is_field, strict=True)]
    for operand, value, flag in zip(operands, values, is_field, strict=True):
        if not flag and math.isnan(value):
            raise InputError(f"a field combines with fields and finite numbers, not with {unwrapped(operand)!r:.40}.")
    require_alike(fields[0], fields[-1], _IN_WORDS.get(operation, "combined with"))
    if fields[0].space.name == "velocity":
        _require_linear(operation, is_field)
    result, chance = operation(*values), 0.0
    for index, operand in enumerate(operands):
        if is_field[index] and operand.chance:
            changed = operation(*values[:index], values[index] + operand.chance, *values[index + 1 :]) - result
            chance += math.sqrt(operand.mesh.comm.allreduce(np.mean(changed**2)) / operand.mesh.comm.size)
    out = out or fields[0].copy()
    out.owned[:], out.chance = result, chance
    out.note_change()
    return out


def _operators(operation: Any) -> tuple[Callable[..., "Field"], ...]:
    """With the field on the left, on the right, and in place."""
    return (
        lambda self, other: _combine(operation, self, other),
        lambda self, other: _combine(operation, other, self),
        lambda self, other: _combine(operation, self, other, out=self),
    )


class Arithmetic:
    """The operators of a Field."""

    is_held = False  # by a model, as part of its state
    unassigned: Any = None  # a warning that waits for this result of -= to be dropped

    __add__, __radd__, __iadd__ = _operators(np.add)
    __sub__, __rsub__, _subtract_in_place = _operators(np.subtract)
    __mul__, __rmul__, __imul__ = _operators(np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _operators(np.divide)
    __pow__, __rpow__, __ipow__ = _operators(np.power)

    def __isub__(self, other: Any) -> "Field":  # type: ignore[misc]
        """Of two fields it has always made a new one, and programs may rely on that."""
        if not isinstance(other, Arithmetic):
            return self._subtract_in_place(other)
        difference = self - other
        if self.is_held and difference.mesh.comm.rank == 0:
            text = "q -= field made a new field, and left the model's own as it was. To change that, write q += -field."
            difference.unassigned = weakref.finalize(difference, warn_once, text)
        return difference

    def __array_ufunc__(self, operation: Any, method: str, *operands: Any, **options: Any) -> Any:
        """Such as np.sqrt(field) and np.maximum(field, 0)."""
        return _combine(operation, *operands) if method == "__call__" and not options else NotImplemented

    def __neg__(self) -> "Field":
        return _combine(np.negative, self)

    def __abs__(self) -> "Field":
        return _combine(np.abs, self)
