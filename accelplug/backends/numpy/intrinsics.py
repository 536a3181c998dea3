"""Single instructions that Numba's Python has no spelling for.

Kernels work on pointers. Numba compiles those several times as fast as slices of arrays.
"""

from collections.abc import Callable
from typing import Any, cast

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

type Pointer = Any


def inlined[F: Callable[..., Any]](function: F) -> F:
    """It becomes part of each kernel that calls it, and is not compiled by itself."""
    return cast(F, numba.njit(inline="always")(function))


def _instruction(define: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(define))


@_instruction
def accumulate(context: Any, total: Any, term: Any) -> Any:
    """total + term, in a sum whose terms may be added in any order."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        widened = context.cast(builder, args[1], term, total)
        return builder.fadd(args[0], widened, flags=("reassoc", "contract"))

    return total(total, term), generate


@_instruction
def at(context: Any, array: Any, index: Any) -> Any:
    """A pointer to this entry of an array, or this far from another pointer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = args[0]
        if isinstance(array, types.Array):
            start = context.make_array(array)(context, builder, start).data
        return builder.gep(start, [context.cast(builder, args[1], index, types.intp)])

    return types.CPointer(array.dtype)(array, index), generate


@_instruction
def pointer(context: Any, address: Any, dtype: Any) -> Any:
    """A pointer to numbers of this dtype."""
    result = types.CPointer(dtype.instance_type)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(result))

    return result(address, dtype), generate


@_instruction
def on_stack(context: Any, count: Any, dtype: Any) -> Any:
    """A pointer to room for a constant count of numbers, which lasts until the kernel returns."""
    if not isinstance(count, types.IntegerLiteral):
        return None  # Numba then tries again with the constant.

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with builder.goto_entry_block():
            return builder.alloca(context.get_value_type(dtype.instance_type), count.literal_value)

    return types.CPointer(dtype.instance_type)(count, dtype), generate


@_instruction
def call(context: Any, address: Any, arguments: Any) -> Any:
    """Call the `cfunc` at this address. The tuple's types must be its signature."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.extract_value(args[1], i) for i in range(len(arguments))]
        kind = ir.FunctionType(context.get_value_type(types.none), [v.type for v in values])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    return types.none(address, arguments), generate


@_instruction
def reinterpret(context: Any, value: Any) -> Any:
    """The bits of a double as an integer, or the reverse."""
    target = types.int64 if value == types.float64 else types.float64

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(target))

    return target(value), generate


@_instruction
def smaller(context: Any, a: Any, b: Any) -> Any:
    """`min` for two indices. Numba's own is a function that it must compile first."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.icmp_signed("<", *args), *args)

    return types.intp(types.intp, types.intp), generate


@_instruction
def polynomial(context: Any, coefficients: Any, x: Any) -> Any:
    """Two interleaved Horner schemes, for an even number of coefficients, highest first."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=("contract",)), c, flags=("contract",))

        c = [builder.extract_value(args[0], i) for i in range(len(coefficients))]
        odd, even, square = c[0], c[1], builder.fmul(args[1], args[1])
        for i in range(2, len(c), 2):
            odd, even = multiply_add(odd, square, c[i]), multiply_add(even, square, c[i + 1])
        return multiply_add(odd, args[1], even)

    return x(coefficients, x), generate


@_instruction
def exchange(context: Any, flag: Any, old: Any, new: Any) -> Any:
    """If the flag is `old`, make it `new`, as one step for all threads. Returns whether it was."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(*args, "seq_cst"), 1)

    return types.boolean(flag, types.intp, types.intp), generate


@_instruction
def peek(context: Any, flag: Any) -> Any:
    """The value of a flag that another thread sets. What that wrote before is then visible."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(args[0], "acquire", types.intp.bitwidth // 8)

    return types.intp(flag), generate
