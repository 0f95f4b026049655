"""Explicit SIMD along a column, for numba kernels.

A kernel loops with ``for k in layers(n)`` and otherwise reads as scalar code. ``k`` stands for
WIDTH consecutive layers, and ``q[cell, k]`` is their values, on which arithmetic acts lane by lane.

* ``k`` (or ``k + 1``, ``k - 1``) indexes the last axis of a float64 array, which must be contiguous.
* Lanes beyond either end of that axis read as zero and are not written.
* ``unmasked(k)`` leaves out that check, which costs as much as arithmetic. It is for reading `padded_zeros`.
* A first axis of length one serves for any index, as in numpy's broadcasting.

LLVM's own vectoriser gives up on these kernels, because it cannot tell their many arrays apart.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

_HAS_AVX512 = bool(binding.get_host_cpu_features().get("avx512f"))
WIDTH = 8 if _HAS_AVX512 else 4
_INDEX, _INT32 = ir.IntType(64), ir.IntType(32)
_VECTOR, _BITS, _WORDS = (ir.VectorType(kind, WIDTH) for kind in (ir.DoubleType(), _INDEX, _INT32))


class Lanes(types.Type):
    """WIDTH float64 values."""


class Span(types.Type):
    """WIDTH consecutive indices, held as the first."""


class Layers(types.SimpleIteratorType):
    """The spans that cover a range, held as a pointer to (next, stop)."""


_lanes = Lanes("Lanes")
_span = Span("Span")
_open_span = Span("OpenSpan")  # what `unmasked` gives
_layers = Layers("Layers", _span)
for _type, _llvm in (Lanes, _VECTOR), (Span, _INDEX), (Layers, _INDEX.as_pointer()):
    register_model(_type)(lambda manager, front, llvm=_llvm: models.PrimitiveModel(manager, front, llvm))


@intrinsic
def layers(typing: Any, count: Any) -> Any:
    """Iterate over range(count), WIDTH layers at a time."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        state = cgutils.alloca_once(builder, _INDEX, size=2)
        builder.store(_INDEX(0), state)
        builder.store(arguments[0], builder.gep(state, [_INDEX(1)]))
        return state

    return _layers(types.int64), generate


@lower_builtin("iternext", Layers)
@iternext_impl(RefType.UNTRACKED)
def _next_span(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    (state,) = arguments
    first = builder.load(state)
    result.set_valid(builder.icmp_signed("<", first, builder.load(builder.gep(state, [_INDEX(1)]))))
    result.yield_(first)
    builder.store(builder.add(first, _INDEX(WIDTH)), state)


@intrinsic
def scratch(typing: Any) -> Any:
    """Room on the stack for eight Lanes: one for each node, or each face, of a cell."""
    return types.CPointer(_lanes)(), lambda context, builder, *_: cgutils.alloca_once(builder, _VECTOR, size=8)


@intrinsic
def unmasked(typing: Any, span: Any) -> Any:
    """The same indices, with which lanes beyond the axis read whatever lies there."""
    return _open_span(_span), lambda context, builder, signature, arguments: arguments[0]


def _repeat(builder: Any, value: Any) -> Any:
    """An LLVM vector with `value` in every lane."""
    vector = builder.insert_element(ir.VectorType(value.type, WIDTH)(None), value, _INT32(0))
    return builder.shuffle_vector(vector, vector, _WORDS(None))


@lower_cast(types.Number, Lanes)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    return _repeat(builder, context.cast(builder, value, source, types.float64))


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _lanes(value), lambda context, builder, _, arguments: context.cast(builder, arguments[0], value, _lanes)


@intrinsic
def where_positive(typing: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `test` is above zero, and `otherwise` in the rest."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x, a, b = (context.cast(builder, v, t, _lanes) for v, t in zip(arguments, signature.args, strict=True))
        return builder.select(builder.fcmp_ordered(">", x, _VECTOR(None)), a, b)

    return _lanes(test, then, otherwise), generate


@intrinsic
def exponent(typing: Any, value: Any) -> Any:
    """The whole part of log₂ of a positive number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.lshr(builder.bitcast(arguments[0], _BITS), _BITS([52] * WIDTH))
        return builder.sitofp(builder.trunc(builder.sub(biased, _BITS([1023] * WIDTH)), _WORDS), _VECTOR)

    return _lanes(_lanes), generate


@intrinsic
def power_of_two(typing: Any, value: Any) -> Any:
    """2ⁿ, for Lanes that hold whole numbers n from -1022 to 1023. That is not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        biased = builder.fadd(arguments[0], _VECTOR([2.0**52 + 1023] * WIDTH))  # Its last bits are n + 1023.
        return builder.bitcast(builder.shl(builder.bitcast(biased, _BITS), _BITS([52] * WIDTH)), _VECTOR)

    return _lanes(_lanes), generate


def _define(operations: list[Any], result: Any, patterns: list[tuple[Any, ...]], emit: Callable[..., Any]) -> None:
    """Teach numba `operations` on operands of the types in `patterns`."""

    def typer(a: Any, b: Any = None) -> Any:
        operands = (a,) if b is None else (a, b)
        fits = (len(p) == len(operands) and all(map(isinstance, operands, p)) for p in patterns)
        return result if any(fits) else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target = _lanes if result is _lanes else types.int64
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(v if t is result else context.cast(builder, v, t, target) for v, t in pairs))

    for operation in operations:
        type_callable(operation)(lambda context: typer)
        for pattern in patterns:
            lower_builtin(operation, *pattern)(lower)


def larger(a: Any, b: Any) -> Any:
    """The maximum, lane by lane."""
    return np.maximum(a, b)


def smaller(a: Any, b: Any) -> Any:
    """The minimum, lane by lane."""
    return np.minimum(a, b)


_MIXED = [(Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)]
_FUSE = ("contract",)  # Allows fused multiply-add, and no other change to the order of operations.
_define([operator.add, operator.iadd], _lanes, _MIXED, lambda b, x, y: b.fadd(x, y, flags=_FUSE))
_define([operator.sub, operator.isub], _lanes, _MIXED, lambda b, x, y: b.fsub(x, y, flags=_FUSE))
_define([operator.mul, operator.imul], _lanes, _MIXED, lambda b, x, y: b.fmul(x, y, flags=_FUSE))
_define([operator.truediv], _lanes, _MIXED, lambda b, x, y: b.fdiv(x, y))
_define([operator.neg], _lanes, [(Lanes,)], lambda b, x: b.fneg(x))
_define([larger], _lanes, _MIXED, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
_define([smaller], _lanes, _MIXED, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
_define([operator.add], _span, [(Span, types.Integer)], lambda b, k, n: b.add(k, n))
_define([operator.sub], _span, [(Span, types.Integer)], lambda b, k, n: b.sub(k, n))


def _locate(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """The address of the lanes that an index selects, and the mask of those inside the array."""
    array_type, index_type = signature.args[:2]
    array_value, index_value = arguments[:2]
    array = context.make_array(array_type)(context, builder, array_value)
    *leading, first = [index_value] if isinstance(index_type, Span) else cgutils.unpack_tuple(builder, index_value)
    address = builder.bitcast(array.data, ir.IntType(8).as_pointer())
    for axis, index in enumerate(leading):
        position = context.cast(builder, index, index_type[axis], types.int64)
        stride = builder.extract_value(array.strides, axis)
        if axis == 0:
            is_single = builder.icmp_signed("==", builder.extract_value(array.shape, 0), _INDEX(1))
            stride = builder.select(is_single, _INDEX(0), stride)
        address = builder.gep(address, [builder.mul(position, stride)])
    address = builder.gep(address, [builder.mul(first, _INDEX(8))])
    indices = builder.add(_repeat(builder, first), _BITS(list(range(WIDTH))))
    inside = builder.icmp_unsigned("<", indices, _repeat(builder, builder.extract_value(array.shape, len(leading))))
    if (index_type[-1] if leading else index_type) is _open_span:
        inside = inside.type([1] * WIDTH)
    return builder.bitcast(address, _VECTOR.as_pointer()), inside


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call LLVM's intrinsic `name`, whose result has the type `result`."""
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def _selects_lanes(array: Any, index: Any) -> bool:
    """Whether these numba types are those of a float64 array and of a full index that ends in a Span."""
    parts = list(index) if isinstance(index, types.BaseTuple) else [index]
    is_float = isinstance(array, types.Array) and array.dtype == types.float64
    return is_float and len(parts) == array.ndim and isinstance(parts[-1], Span)


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, inside = _locate(context, builder, signature, arguments)
    return _call(builder, f"llvm.masked.load.v{WIDTH}f64.p0", _VECTOR, address, _INT32(8), inside, _VECTOR(None))


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    address, inside = _locate(context, builder, signature, arguments)
    lanes = context.cast(builder, arguments[2], signature.args[2], _lanes)
    masked_store = f"llvm.masked.store.v{WIDTH}f64.p0", ir.VoidType(), lanes, address, _INT32(8), inside
    if _HAS_AVX512:
        _call(builder, *masked_store)
        return
    # AVX2's masked store is very slow on AMD processors, so it is kept for the ends of a column.
    mask = builder.bitcast(inside, ir.IntType(WIDTH))
    with builder.if_else(builder.icmp_signed("==", mask, mask.type(-1)), likely=True) as (all_inside, at_an_end):
        with all_inside:
            builder.store(lanes, address, align=8)
        with at_an_end:
            _call(builder, *masked_store)


def _define_indexing(operation: Any, result: Any, lower: Callable[..., Any]) -> None:
    """An `overload` would do too, but numba would compile it anew for each kind of index."""

    @infer_global(operation)
    class Indexing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            return result(*arguments) if _selects_lanes(*arguments[:2]) else None

        def get_impl_key(self, signature: Any) -> Any:
            return lower

    lower_builtin(lower, types.VarArg(types.Any))(lower)


_define_indexing(operator.getitem, _lanes, _load)
_define_indexing(operator.setitem, types.none, _store)
