"""Lanes of four numbers in double precision, such as the corners of a cell. Arrays are flat, in entries of four."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from .lanes import INDEX, WORD, Lanes

QUARTET = Lanes(types.float64, width=4)


def _address(context: Any, builder: Any, array_type: Any, array: Any, entry: Any, place: int = 0) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(data, [builder.add(builder.mul(entry, INDEX(4)), INDEX(place))])


@intrinsic
def load(typing: Any, array: Any, entry: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments)
        return builder.load(builder.bitcast(address, QUARTET.vector().as_pointer()), align=8)

    return QUARTET(array, types.int64), generate


@intrinsic
def store(typing: Any, array: Any, entry: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, *arguments[:2])
        builder.store(arguments[2], builder.bitcast(address, QUARTET.vector().as_pointer()), align=8)

    return types.none(array, types.int64, QUARTET), generate


@intrinsic
def gathered(typing: Any, array: Any, table: Any, entry: Any) -> Any:
    """The values of `array` at the four unsigned indices in that `entry` of `table`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, result = context.make_array(array)(context, builder, arguments[0]).data, QUARTET.vector()(None)
        for lane in range(4):
            index = builder.zext(
                builder.load(_address(context, builder, table, arguments[1], arguments[2], lane)), INDEX
            )
            result = builder.insert_element(result, builder.load(builder.gep(data, [index])), WORD(lane))
        return result

    return QUARTET(array, table, types.int64), generate


@intrinsic
def rearranged(typing: Any, value: Any, order: Any) -> Any:
    """The lanes of `value` that the four constants `order` name."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = QUARTET.vector()(None)
        for lane in range(4):
            chosen = builder.extract_element(arguments[0], builder.extract_value(arguments[1], lane))
            result = builder.insert_element(result, chosen, WORD(lane))
        return result

    return QUARTET(QUARTET, types.UniTuple(types.int64, 4)), generate


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = (builder.extract_element(arguments[0], WORD(lane)) for lane in range(4))
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return types.float64(QUARTET), generate
