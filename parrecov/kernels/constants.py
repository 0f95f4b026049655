"""What is settled as a kernel is compiled: its switches, and the loops that are unrolled whole.

Only in an unrolled loop do `scratch` values stay in registers. LLVM unrolls short loops by itself, but no long ones.
"""

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import RefType, iternext_impl
from numba.extending import NativeValue, lower_builtin, models, register_model, type_callable, unbox

from .lanes import INDEX


class Switch(types.Dummy):
    """A bool whose value is part of its type, so that the branch which it rules out leaves no trace."""

    def __init__(self, is_on: bool) -> None:
        super().__init__(f"Switch({is_on})")
        self.is_on = is_on


register_model(Switch)(models.OpaqueModel)
unbox(Switch)(lambda switch, value, unboxing: NativeValue(unboxing.context.get_dummy_value()))


def _define_test(operation: Any) -> None:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.boolean, operation(signature.args[0].is_on))

    type_callable(operation)(lambda context: lambda switch: types.boolean if isinstance(switch, Switch) else None)
    lower_builtin(operation, Switch)(lower)


_define_test(bool)
_define_test(operator.not_)


class Counter(types.SimpleIteratorType):
    """Held as a pointer to (next, stop)."""


register_model(Counter)(lambda manager, counter: models.PrimitiveModel(manager, counter, INDEX.as_pointer()))


def unrolled(count: int) -> Any:
    """range(count), for a `count` that is known when the kernel is compiled."""
    return range(count)


type_callable(unrolled)(lambda context: lambda count: Counter("Unrolled", types.int64))


def begin_count(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """The state of a Counter that stops at the first argument."""
    state = cgutils.alloca_once(builder, INDEX, size=2)
    builder.store(INDEX(0), state)
    builder.store(context.cast(builder, arguments[0], signature.args[0], types.int64), builder.gep(state, [INDEX(1)]))
    return state


def count_on(builder: Any, state: Any, step: int, result: Any) -> None:
    first = builder.load(state)
    result.set_valid(builder.icmp_signed("<", first, builder.load(builder.gep(state, [INDEX(1)]))))
    result.yield_(first)
    builder.store(builder.add(first, INDEX(step)), state)


lower_builtin(unrolled, types.Integer)(begin_count)


@lower_builtin("iternext", Counter)
@iternext_impl(RefType.UNTRACKED)
def _next(context: Any, builder: Any, signature: Any, arguments: Any, result: Any) -> None:
    """LLVM wants its hint on the jumps back to the loop's head, which numba has yet to make."""
    module, head, branch = builder.module, builder.block, builder.branch
    hint = module.add_metadata([f"loop {len(module.metadata)}"])
    hint.operands = hint, module.add_metadata(["llvm.loop.unroll.full"])

    def branch_with_hint(target: Any) -> Any:
        jump = branch(target)
        if target is head:
            jump.set_metadata("llvm.loop", hint)
        return jump

    builder.branch = branch_with_hint
    count_on(builder, arguments[0], 1, result)
