"""The vector operations from which the complex kernels are built.

Their loops are a few dozen entries long, which is too short for a compiler to vectorise well. So
these are spelt out in LLVM's portable vectors, and keep their sums in registers. Arrays are
contiguous and indexed as if flat, and no bound is checked. This module loads Numba: import it only
when a kernel is about to run.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16
"""Complex numbers that an operation gives at a time."""

Array: TypeAlias = np.ndarray[Any, Any]


class _Vectors:
    """Writes the code of one operation. An operand is ``(array, index, stride, ...)``."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder, self.kinds, self.values = (
            context,
            builder,
            signature.args,
            values,
        )
        self.real = context.get_value_type(signature.args[1])

    def address(self, operand: int, turn: Any = None, imaginary: bool = False) -> Any:
        """Of an operand's entry in this ``turn`` of the loop, as a pointer to reals."""
        builder = self.builder
        array, index, *steps = cgutils.unpack_tuple(builder, self.values[operand])
        if steps:
            index = builder.add(index, builder.mul(turn, steps[0]))
        if imaginary:
            index = builder.add(index, steps[1])
        data = self.context.make_array(self.kinds[operand][0])(self.context, builder, array).data
        return builder.bitcast(builder.gep(data, [index]), self.real.as_pointer())

    def constant(self, numbers: Sequence[float]) -> Any:
        return ir.Constant(ir.VectorType(self.real, len(numbers)), list(numbers))

    def load(self, pointer: Any, size: int = 2 * LANES) -> Any:
        kind = ir.VectorType(self.real, size).as_pointer()
        return self.builder.load(self.builder.bitcast(pointer, kind), align=4)

    def shuffled(self, first: Any, second: Any, order: Sequence[int]) -> Any:
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
        return self.builder.shuffle_vector(first, second, mask)

    def spread(self, scalar: Any) -> Any:
        single = self.builder.insert_element(self.constant([0.0]), scalar, ir.IntType(32)(0))
        return self.shuffled(single, single, [0] * 2 * LANES)

    def fused(self, first: Any, second: Any, addend: Any) -> Any:
        product = self.builder.fmul(first, second, flags=["contract"])
        return self.builder.fadd(product, addend, flags=["contract"])

    def sums(self, count: int, size: int, terms: Callable[[Any], list[Any]]) -> list[Any]:
        """Sum the ``count`` products that ``terms`` names in each turn of the loop."""
        builder, zero = self.builder, self.constant([0.0] * size)
        totals = [cgutils.alloca_once_value(builder, zero) for _ in range(count)]
        with cgutils.for_range(builder, self.values[5]) as loop:
            for total, (first, second) in zip(totals, terms(loop.index), strict=True):
                builder.store(self.fused(first, second, builder.load(total)), total)
        return [builder.load(total) for total in totals]

    def update(self, total: Any) -> None:
        """``y = keep · y + scale · total``."""
        builder, (keep, scale), target = self.builder, self.values[1:3], self.address(0)
        kept = builder.fmul(self.load(target), self.spread(keep))
        ignored = builder.fcmp_ordered("==", keep, self.real(0))
        kept = builder.select(ignored, self.constant([0.0] * 2 * LANES), kept)
        result = self.fused(total, self.spread(scale), kept)
        builder.store(result, builder.bitcast(target, result.type.as_pointer()), align=4)


def _by_scalars(code: _Vectors, sign: float) -> Any:
    def terms(turn: Any) -> list[Any]:
        column, weight = code.load(code.address(3, turn)), code.address(4, turn)
        parts = weight, code.builder.gep(weight, [ir.IntType(32)(1)])
        return [(column, code.spread(code.builder.load(part))) for part in parts]

    by_real, by_imag = code.sums(2, 2 * LANES, terms)
    swapped = code.shuffled(by_imag, by_imag, [i ^ 1 for i in range(2 * LANES)])
    return code.fused(swapped, code.constant([-sign, sign] * LANES), by_real)


def _by_vectors(code: _Vectors, sign: float) -> Any:
    def terms(turn: Any) -> list[Any]:
        first, second = (
            [code.load(code.address(operand, turn, part), LANES) for part in (False, True)]
            for operand in (3, 4)
        )
        return [(a, b) for a in first for b in second]

    rr, ri, ir_, ii = code.sums(4, LANES, terms)
    real = code.fused(ii, code.constant([-sign] * LANES), rr)
    imag = code.fused(ri, code.constant([sign] * LANES), ir_)
    return code.shuffled(real, imag, [i // 2 + i % 2 * LANES for i in range(2 * LANES)])


def _declare(total: Callable[[_Vectors, float], Any], conjugate: bool) -> Any:
    def emit(context: Any, *arguments: Any) -> Any:
        code = _Vectors(context, *arguments)
        code.update(total(code, -1.0 if conjugate else 1.0))
        return context.get_dummy_value()

    def operation(_: Any, y: Any, keep: Any, scale: Any, a: Any, x: Any, count: Any) -> Any:
        real = y[0].dtype.underlying_float
        if not a[0].dtype == x[0].dtype == (real if total is _by_vectors else y[0].dtype):
            return None
        y, a, x = (types.Tuple([part[0], *[types.intp] * (len(part) - 1)]) for part in (y, a, x))
        return types.none(y, real, real, a, x, types.intp), emit

    return intrinsic(operation)


gemv = _declare(_by_scalars, conjugate=False)
"""``gemv((y, at), keep, scale, (a, first, stride), (x, start, step), count)`` sets, for i < LANES::

    y[at + i] = keep · y[at + i] + scale · Σₖ a[first + k·stride + i] · x[start + k·step]

The sum has ``count`` terms. The arrays share a complex type. ``keep`` and ``scale`` are real, and
a ``keep`` of zero ignores what ``y`` held.
"""

dots = _declare(_by_vectors, conjugate=False)
"""``gemv`` with ``x[start + k·step + i]``, a weight for each lane.

Here ``a`` and ``x`` are real arrays. A fourth member of each operand says how far the imaginary
parts lie behind the real ones.
"""

gemv_conj, dots_conj = (_declare(total, conjugate=True) for total in (_by_scalars, _by_vectors))
"""The same two, with the conjugate of ``x``."""
