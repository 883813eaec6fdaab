"""The one vector operation from which the complex kernels are built.

Their loops are a few dozen entries long, which is too short for a compiler to vectorise well. So
this one is spelt out in LLVM's portable vectors, and keeps its sums in registers. It loads Numba:
import it only when a kernel is about to run. After changing it, clear the kernels' cache.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16
"""Complex numbers that ``gemv`` gives at a time."""

_FUSED = ("contract",)


def _declare(conjugate: bool) -> Any:
    def gemv(_: Any, y: Any, keep: Any, scale: Any, a: Any, x: Any, count: Any) -> Any:
        real = y[0].dtype.underlying_float
        if not y[0].dtype == a[0].dtype == x[0].dtype:
            return None
        target, source = (
            [types.Tuple([part[0], *[types.intp] * (len(part) - 1)]) for part in parts]
            for parts in ([y], [a, x])
        )
        signature = types.none(*target, real, real, *source, types.intp)
        return signature, lambda *arguments: _emit(*arguments, conjugate)

    return intrinsic(gemv)


def _emit(context: Any, builder: Any, signature: Any, values: Any, conjugate: bool) -> Any:
    real, int32 = context.get_value_type(signature.args[1]), ir.IntType(32)
    vector = ir.VectorType(real, 2 * LANES)
    zero = ir.Constant(vector, None)

    def address(argument: int, turn: Any = None) -> Any:
        """Of the real part of an operand's entry, in this ``turn`` of the loop."""
        array, index, *stride = cgutils.unpack_tuple(builder, values[argument])
        if stride:
            index = builder.add(index, builder.mul(turn, stride[0]))
        data = context.make_array(signature.args[argument][0])(context, builder, array).data
        return builder.bitcast(builder.gep(data, [index]), real.as_pointer())

    def load(pointer: Any) -> Any:
        return builder.load(builder.bitcast(pointer, vector.as_pointer()), align=4)

    def shuffled(value: Any, order: list[int]) -> Any:
        mask = ir.Constant(ir.VectorType(int32, 2 * LANES), order)
        return builder.shuffle_vector(value, value, mask)

    def spread(scalar: Any) -> Any:
        return shuffled(builder.insert_element(zero, scalar, int32(0)), [0] * 2 * LANES)

    def fused(first: Any, second: Any, addend: Any) -> Any:
        return builder.fadd(builder.fmul(first, second, flags=_FUSED), addend, flags=_FUSED)

    # The products with the real and imaginary parts of x are summed apart, and meet only once.
    sums = [cgutils.alloca_once_value(builder, zero) for _ in range(2)]
    with cgutils.for_range(builder, values[5]) as loop:
        column, weight = load(address(3, loop.index)), address(4, loop.index)
        for part, total in enumerate(sums):
            factor = spread(builder.load(builder.gep(weight, [int32(part)])))
            builder.store(fused(column, factor, builder.load(total)), total)
    swapped = shuffled(builder.load(sums[1]), [i ^ 1 for i in range(2 * LANES)])
    signs = ir.Constant(vector, ([1.0, -1.0] if conjugate else [-1.0, 1.0]) * LANES)
    product = fused(swapped, signs, builder.load(sums[0]))

    keep, target = values[1], address(0)
    kept = builder.fmul(load(target), spread(keep))
    kept = builder.select(builder.fcmp_ordered("==", keep, real(0)), zero, kept)
    result = fused(product, spread(values[2]), kept)
    builder.store(result, builder.bitcast(target, vector.as_pointer()), align=4)
    return context.get_dummy_value()


gemv = _declare(conjugate=False)
"""``gemv((y, at), keep, scale, (a, first, stride), (x, start, step), count)`` sets, for i < LANES::

    y[at + i] = keep · y[at + i] + scale · Σₖ a[first + k·stride + i] · x[start + k·step]

The sum has ``count`` terms. The arrays are contiguous, are indexed as if flat, and share a complex
type. ``keep`` and ``scale`` are real, and a ``keep`` of zero ignores ``y``. No bound is checked.
"""

gemv_conj = _declare(conjugate=True)
"""``gemv`` with the conjugate of ``x``."""
