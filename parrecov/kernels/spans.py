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
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .constants import begin_count, count_on
from .lanes import DOUBLE, HAS_AVX512, INDEX, WORD, Lanes, repeat


class Span(types.Type):
    """Consecutive indices for `lanes`, held as the first."""

    def __init__(self, lanes: Lanes, is_masked: bool) -> None:
        super().__init__(f"Span({lanes}, {is_masked})")
        self.lanes, self.is_masked = lanes, is_masked


class Layers(types.SimpleIteratorType):
    """The spans that cover a range, held as a pointer to (next, stop)."""

    def __init__(self, lanes: Lanes) -> None:
        super().__init__(f"Layers({lanes})", Span(lanes, is_masked=True))


for _type, _llvm in (Span, INDEX), (Layers, INDEX.as_pointer()):
    register_model(_type)(lambda manager, front, llvm=_llvm: models.PrimitiveModel(manager, front, llvm))


def layers(count: int, like: Any = None) -> Any:
    """Iterate over range(count), as many layers at a time as there are lanes."""
    raise TypeError("only a kernel can call this")


type_callable(layers)(lambda context: lambda count, like=None: Layers(Lanes(like.dtype) if like else DOUBLE))


lower_builtin(layers, types.VarArg(types.Any))(begin_count)


def paired_layers(count: int) -> Any:
    """The same in double precision, two registers at a time. In a long formula, one works while the other waits."""
    raise TypeError("only a kernel can call this")


type_callable(paired_layers)(lambda context: lambda count: Layers(Lanes(types.float64, 2 * DOUBLE.width)))
lower_builtin(paired_layers, types.Integer)(begin_count)


@lower_builtin("iternext", Layers)
@iternext_impl(RefType.UNTRACKED)
def _next_span(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    count_on(builder, arguments[0], signature.args[0].yield_type.lanes.width, result)


@intrinsic
def unmasked(typing: Any, span: Any) -> Any:
    """The same indices, with which lanes beyond the axis read, and overwrite, whatever lies there."""
    return Span(span.lanes, is_masked=False)(span), lambda context, builder, signature, arguments: arguments[0]


@intrinsic
def gathered(typing: Any, array: Any, indices: Any, span: Any) -> Any:
    """array[indices[span]], with no mask. Both are flat and contiguous, and the indices are unsigned."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = context.make_array(array)(context, builder, arguments[0]).data
        places = builder.gep(context.make_array(indices)(context, builder, arguments[1]).data, [arguments[2]])
        result = span.lanes.vector()(None)
        for lane in range(span.lanes.width):  # AVX2's own gather is no quicker.
            place = builder.zext(builder.load(builder.gep(places, [INDEX(lane)])), INDEX)
            result = builder.insert_element(result, builder.load(builder.gep(values, [place])), WORD(lane))
        return result

    return span.lanes(array, indices, span), generate


@intrinsic
def prefetch(typing: Any, array: Any) -> Any:
    """Ask for a small contiguous `array` to be brought into the cache, and go on without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        start = builder.bitcast(view.data, ir.IntType(8).as_pointer())
        prototype = ir.FunctionType(ir.VoidType(), [start.type, WORD, WORD, WORD])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        size = builder.mul(builder.extract_value(view.shape, 0), builder.extract_value(view.strides, 0))
        with cgutils.for_range_slice(builder, INDEX(0), size, INDEX(64)) as (offset, _):
            builder.call(function, [builder.gep(start, [offset]), WORD(0), WORD(2), WORD(1)])

    return types.none(array), generate


def _define_shift(operation: Any, instruction: str) -> None:
    def typer(span: Any, shift: Any) -> Any:
        return span if isinstance(span, Span) and isinstance(shift, types.Integer) else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shift = context.cast(builder, arguments[1], signature.args[1], types.int64)
        return getattr(builder, instruction)(arguments[0], shift)

    type_callable(operation)(lambda context: typer)
    lower_builtin(operation, Span, types.Integer)(lower)


_define_shift(operator.add, "add")
_define_shift(operator.sub, "sub")


class _Access(NamedTuple):
    """Where lanes lie: their address, their `first` index, and the `length` of their axis."""

    address: Any
    first: Any
    length: Any

    def mask(self, builder: Any, width: int) -> Any:
        """Of the lanes that lie on the axis."""
        first, length = (repeat(builder, builder.trunc(value, WORD), width) for value in (self.first, self.length))
        return builder.icmp_unsigned("<", builder.add(first, first.type(list(range(width)))), length)

    def is_inside(self, builder: Any, width: int) -> Any:
        """Whether all of them do."""
        starts = builder.sub(self.length, INDEX(width - 1))  # how many places there are for the first
        starts = builder.select(builder.icmp_signed(">", starts, INDEX(0)), starts, INDEX(0))
        return builder.icmp_unsigned("<", self.first, starts)


def _locate(context: Any, builder: Any, signature: Any, arguments: Any) -> _Access:
    """The lanes that an index selects."""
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
    return _Access(builder.bitcast(address, span.lanes.vector(array_type.dtype).as_pointer()), first, length)


def _call(builder: Any, name: str, vector: Any, result: Any, *arguments: Any) -> Any:
    """Call LLVM's intrinsic `name` for that `vector` type. Its result has the type `result`."""
    prototype = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, prototype, name), arguments)


def _convert(builder: Any, value: Any, vector: Any) -> Any:
    """To the precision of that `vector` type."""
    return (builder.fpext if vector.element == ir.DoubleType() else builder.fptrunc)(value, vector)


def _either(builder: Any, span: Span, access: _Access, plain: Callable[[], Any], masked: Callable[[Any], Any]) -> Any:
    """Emit the `plain` access, or the `masked` one where it is needed, and return the result.

    AVX2's masked instructions are slow, above all on AMD processors, so they are kept for the ends of a column.
    """
    if not span.is_masked:
        return plain()
    if HAS_AVX512:
        return masked(access.mask(builder, span.lanes.width))
    with builder.if_else(access.is_inside(builder, span.lanes.width), likely=True) as (all_inside, at_an_end):
        with all_inside:
            results = [(plain(), builder.block)]
        with at_an_end:
            results.append((masked(access.mask(builder, span.lanes.width)), builder.block))
    if isinstance(results[0][0].type, ir.VoidType):
        return None
    result = builder.phi(results[0][0].type)
    for value, block in results:
        result.add_incoming(value, block)
    return result


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    access, span = _locate(context, builder, signature, arguments), _span_of(signature.args[1])
    stored = span.lanes.vector(signature.args[0].dtype)
    value = _either(
        builder,
        span,
        access,
        lambda: builder.load(access.address, align=4),
        lambda mask: _call(builder, "masked.load", stored, stored, access.address, WORD(4), mask, stored(None)),
    )
    return _convert(builder, value, span.lanes.vector())


def _store(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    access, span = _locate(context, builder, signature, arguments), _span_of(signature.args[1])
    stored = span.lanes.vector(signature.args[0].dtype)
    value = _convert(builder, context.cast(builder, arguments[2], signature.args[2], span.lanes), stored)
    _either(
        builder,
        span,
        access,
        lambda: builder.store(value, access.address, align=4),
        lambda mask: _call(builder, "masked.store", stored, ir.VoidType(), value, access.address, WORD(4), mask),
    )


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
