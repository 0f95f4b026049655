"""Loops along a column, and the indices with which a kernel reads and writes Lanes.

A kernel loops with ``for k in layers(n)`` and otherwise reads as scalar code. ``k`` stands for as many consecutive
layers as there are lanes, and ``q[cell, k]`` is their values.

* ``k`` (or ``k + 1``, ``k - 1``) indexes the last axis of an array of floats, which must be contiguous.
* ``layers(n, like)`` works in the precision of the array ``like``, and not in double. Other arrays are converted.
* Lanes beyond either end of that axis read as zero and are not written.
* ``unmasked(k)`` leaves out that check, which costs as much as arithmetic. It is for `padded_zeros`.
* A first axis of length one serves for any index, as in numpy's broadcasting.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .constants import begin_count, count_on
from .lanes import DOUBLE, HAS_AVX512, INDEX, WORD, Lanes, repeat


class Span(types.Type):
    """Consecutive indices for `lanes`, held as the first. `ends` says which ends of an axis they may pass."""

    def __init__(self, lanes: Lanes, ends: str) -> None:
        super().__init__(f"Span({lanes}, {ends})")
        self.lanes, self.ends = lanes, ends  # "top", "both" or "none"


class Layers(types.SimpleIteratorType):
    """The spans that cover a range, held as a pointer to (next, stop)."""

    def __init__(self, lanes: Lanes) -> None:
        super().__init__(f"Layers({lanes})", Span(lanes, "top"))


for _type, _llvm in (Span, INDEX), (Layers, INDEX.as_pointer()):
    register_model(_type)(lambda manager, front, llvm=_llvm: models.PrimitiveModel(manager, front, llvm))


def layers(count: int, like: Any = None) -> Any:
    """Iterate over range(count), as many layers at a time as there are lanes."""
    raise NotImplementedError("for kernels only")


type_callable(layers)(lambda context: lambda count, like=None: Layers(Lanes(like.dtype) if like else DOUBLE))


lower_builtin(layers, types.VarArg(types.Any))(begin_count)


@lower_builtin("iternext", Layers)
@iternext_impl(RefType.UNTRACKED)
def _next_span(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    count_on(builder, arguments[0], signature.args[0].yield_type.lanes.width, result)


@intrinsic
def unmasked(typing: Any, span: Any) -> Any:
    """The same indices, with which lanes beyond the axis read, and overwrite, whatever lies there."""
    return Span(span.lanes, "none")(span), lambda context, builder, signature, arguments: arguments[0]


def _define_shift(operation: Any, instruction: str) -> None:
    def typer(span: Any, shift: Any) -> Any:
        if isinstance(span, Span) and isinstance(shift, types.Integer):
            return span if span.ends == "none" else Span(span.lanes, "both")
        return None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shift = context.cast(builder, arguments[1], signature.args[1], types.int64)
        return getattr(builder, instruction)(arguments[0], shift)

    type_callable(operation)(lambda context: typer)
    lower_builtin(operation, Span, types.Integer)(lower)


_define_shift(operator.add, "add")
_define_shift(operator.sub, "sub")


def _inside(builder: Any, span: Span, first: Any, length: Any) -> Any:
    """The mask of the lanes that lie on an axis of that `length`. AVX2 needs only signs, and compares slowly."""
    width, whole = span.lanes.width, ir.IntType(span.lanes.number.bitwidth)
    first, length = (repeat(builder, builder.trunc(value, whole), width) for value in (first, length))
    lane = first.type(list(range(width)))
    beyond = builder.add(first, builder.sub(lane, length))
    if span.ends == "both":
        beyond = builder.and_(beyond, builder.not_(builder.add(first, lane)))
    return builder.icmp_signed("<", beyond, first.type(None))


def _locate(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """The address of the lanes that an index selects, and the mask of those inside the array, or None for all."""
    array_type, index_type = signature.args[:2]
    array_value, index_value = arguments[:2]
    array, span = context.make_array(array_type)(context, builder, array_value), _span_of(index_type)
    *leading, first = [index_value] if isinstance(index_type, Span) else cgutils.unpack_tuple(builder, index_value)
    address = builder.bitcast(array.data, ir.IntType(8).as_pointer())
    for axis, index in enumerate(leading):
        position = context.cast(builder, index, index_type[axis], types.int64)
        stride = builder.extract_value(array.strides, axis)
        if axis == 0:
            is_single = builder.icmp_signed("==", builder.extract_value(array.shape, 0), INDEX(1))
            stride = builder.select(is_single, INDEX(0), stride)
        address = builder.gep(address, [builder.mul(position, stride)])
    address = builder.gep(address, [builder.mul(first, INDEX(array_type.dtype.bitwidth // 8))])
    length = builder.extract_value(array.shape, len(leading))
    inside = None if span.ends == "none" else _inside(builder, span, first, length)
    return builder.bitcast(address, span.lanes.vector(array_type.dtype).as_pointer()), inside


def _call(builder: Any, name: str, vector: Any, result: Any, *arguments: Any) -> Any:
    """Call LLVM's intrinsic `name` for that `vector` type. Its result has the type `result`."""
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def _convert(builder: Any, value: Any, vector: Any) -> Any:
    """To the precision of that `vector` type."""
    return (builder.fpext if vector.element == ir.DoubleType() else builder.fptrunc)(value, vector)


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    address, inside = _locate(context, builder, signature, arguments)
    stored = signature.return_type.vector(signature.args[0].dtype)
    if inside is None:
        value = builder.load(address, align=4)
    else:
        value = _call(builder, "masked.load", stored, stored, address, WORD(4), inside, stored(None))
    return _convert(builder, value, signature.return_type.vector())


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    address, inside = _locate(context, builder, signature, arguments)
    lanes = _span_of(signature.args[1]).lanes
    stored = lanes.vector(signature.args[0].dtype)
    value = _convert(builder, context.cast(builder, arguments[2], signature.args[2], lanes), stored)
    masked_store = "masked.store", stored, ir.VoidType(), value, address, WORD(4), inside
    if inside is None:
        builder.store(value, address, align=4)
    elif HAS_AVX512:
        _call(builder, *masked_store)
    else:  # AVX2's masked store is very slow on AMD processors, so it is kept for the ends of a column.
        mask = builder.bitcast(inside, ir.IntType(lanes.width))
        with builder.if_else(builder.icmp_signed("==", mask, mask.type(-1)), likely=True) as (all_inside, at_an_end):
            with all_inside:
                builder.store(value, address, align=4)
            with at_an_end:
                _call(builder, *masked_store)


def _span_of(index: Any) -> Any:
    """The numba type of an index's last part."""
    return index[-1] if isinstance(index, types.BaseTuple) else index


def _selects_lanes(array: Any, index: Any) -> bool:
    """Whether these numba types are those of an array of floats and of a full index that ends in a Span."""
    parts = list(index) if isinstance(index, types.BaseTuple) else [index]
    is_float = isinstance(array, types.Array) and isinstance(array.dtype, types.Float)
    return is_float and len(parts) == array.ndim and isinstance(parts[-1], Span)


def _define_indexing(operation: Any, result: Callable[[Span], Any], lower: Callable[..., Any]) -> None:
    """An `overload` would do too, but numba would compile it anew for each kind of index."""

    @infer_global(operation)
    class Indexing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            return result(_span_of(arguments[1]))(*arguments) if _selects_lanes(*arguments[:2]) else None

        def get_impl_key(self, signature: Any) -> Any:
            return lower

    lower_builtin(lower, types.VarArg(types.Any))(lower)


_define_indexing(operator.getitem, lambda span: span.lanes, _load)
_define_indexing(operator.setitem, lambda span: types.none, _store)
