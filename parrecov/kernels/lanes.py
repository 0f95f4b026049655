"""Explicit SIMD for numba kernels: the type Lanes, and arithmetic on it.

Lanes are as many numbers as one instruction acts on, in double or in single precision. Arithmetic acts lane by lane,
and a plain number counts in every lane. `spans.py` has the loops and indices that read and write them.

LLVM's own vectoriser gives up on these kernels, because it cannot tell their many arrays apart.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

# Ranks on different processors differ in these, so no message's length and no sum's order may depend on them.
HAS_AVX512 = "+avx512f" in (codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES)
WIDTH = 8 if HAS_AVX512 else 4  # in double precision, and twice that in single
INDEX, WORD = ir.IntType(64), ir.IntType(32)


class Lanes(types.Type):
    """So many numbers of the numba type `number`: by default, a register full."""

    def __init__(self, number: Any, width: int | None = None) -> None:
        self.number, self.width = number, width or WIDTH * 64 // number.bitwidth
        super().__init__(f"Lanes({number}, {self.width})")

    def vector(self, number: Any = None) -> Any:
        """Its LLVM type, or that of as many lanes of another `number`."""
        is_double = (number or self.number) == types.float64
        return ir.VectorType(ir.DoubleType() if is_double else ir.FloatType(), self.width)

    def unify(self, typing: Any, other: Any) -> Any:
        """A sum may begin as a plain 0.0."""
        return self if isinstance(other, types.Number) else None


DOUBLE = Lanes(types.float64)
register_model(Lanes)(lambda manager, lanes: models.PrimitiveModel(manager, lanes, lanes.vector()))


def repeat(builder: Any, value: Any, width: int) -> Any:
    """An LLVM vector with `value` in every lane."""
    vector = builder.insert_element(ir.VectorType(value.type, width)(None), value, WORD(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(WORD, width)(None))


@lower_cast(types.Number, Lanes)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return repeat(builder, context.cast(builder, value, source, target.number), target.width)


def scratch(like: Any = None) -> Any:
    """Room on the stack for nine Lanes, in double precision or in that of the array `like`."""
    raise TypeError("only a kernel can call this")


type_callable(scratch)(lambda context: lambda like=None: types.CPointer(Lanes(like.dtype) if like else DOUBLE))


@lower_builtin(scratch, types.VarArg(types.Any))
def _allocate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return cgutils.alloca_once(builder, signature.return_type.dtype.vector(), size=9)


@intrinsic
def exponent(typing: Any, value: Any) -> Any:
    """The whole part of log₂ of positive Lanes in double precision."""
    bits, words = ir.VectorType(INDEX, value.width), ir.VectorType(WORD, value.width)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.lshr(builder.bitcast(arguments[0], bits), bits([52] * value.width))
        return builder.sitofp(builder.trunc(builder.sub(biased, bits([1023] * value.width)), words), value.vector())

    return value(value), generate


@intrinsic
def power_of_two(typing: Any, value: Any) -> Any:
    """2ⁿ, for Lanes in double precision that hold whole numbers n from -1022 to 1023. That is not checked."""
    bits, vector = ir.VectorType(INDEX, value.width), value.vector()

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.fadd(arguments[0], vector([2.0**52 + 1023] * value.width))  # Its last bits are n + 1023.
        return builder.bitcast(builder.shl(builder.bitcast(biased, bits), bits([52] * value.width)), vector)

    return value(value), generate


def _define(operations: list[Any], arity: int, emit: Callable[..., Any]) -> None:
    """Teach numba `operations` on so many operands, of which some are Lanes of one kind and the rest numbers."""

    def typer(a: Any, b: Any = None, c: Any = None) -> Any:
        operands = [operand for operand in (a, b, c) if operand is not None]
        kinds = {operand for operand in operands if not isinstance(operand, types.Number)}
        fits = len(operands) == arity and len(kinds) == 1 and all(isinstance(kind, Lanes) for kind in kinds)
        return kinds.pop() if fits else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(context.cast(builder, value, kind, signature.return_type) for value, kind in pairs))

    for operation in operations:
        type_callable(operation)(lambda context: typer)
        for first in range(arity):  # the first operand that is Lanes
            lower_builtin(operation, *[types.Number] * first, Lanes, *[types.Any] * (arity - first - 1))(lower)


def larger(a: Any, b: Any) -> Any:
    """The maximum, lane by lane."""
    return np.maximum(a, b)


def smaller(a: Any, b: Any) -> Any:
    """The minimum, lane by lane."""
    return np.minimum(a, b)


def where_positive(test: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `test` is above zero, and `otherwise` in the rest."""
    return np.where(test > 0, then, otherwise)


_FUSE = ("contract",)  # Allows fused multiply-add, and no other change to the order of operations.
_define([operator.add, operator.iadd], 2, lambda b, x, y: b.fadd(x, y, flags=_FUSE))
_define([operator.sub, operator.isub], 2, lambda b, x, y: b.fsub(x, y, flags=_FUSE))
_define([operator.mul, operator.imul], 2, lambda b, x, y: b.fmul(x, y, flags=_FUSE))
_define([operator.truediv], 2, lambda b, x, y: b.fdiv(x, y))
_define([operator.neg], 1, lambda b, x: b.fneg(x))
_define([larger], 2, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
_define([smaller], 2, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
_define([where_positive], 3, lambda b, x, y, z: b.select(b.fcmp_ordered(">", x, x.type(None)), y, z))
