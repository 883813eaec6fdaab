"""QAM in float32: bits to symbols, symbols to LLRs, and LLRs to soft symbols.

An item is a tile of symbols, which stays in the processor's first cache. The exponential and the
logarithm are series, since calls to the C library do not vectorise.
"""

from typing import Any

import numpy as np
from numpy import float32, uint64

from torchotfs._support.kernels import kernel, step

TILE = 128
# Tiles that are worth a thread.
GRAIN = 512
_ONE, _TWO = float32(1), float32(2)
# e^−30 is lost beside 1, and its square is still a normal number.
_FAR = float32(30)


@step
def _expm1(x: Any) -> Any:
    """e^x − 1 for x ≥ 0: the series at x/32, and five doublings."""
    x = min(x, _FAR) * float32(1 / 32)
    high = float32(1 / 6) + x * (float32(1 / 24) + x * float32(1 / 120))
    x += x * x * (float32(1 / 2) + x * high)
    for _ in range(5):
        x *= _TWO + x
    return x


@step
def _log_add(a: Any, b: Any) -> Any:
    """log(e^a + e^b), by log(1 + y) = 2·atanh(y / (2 + y))."""
    x = _ONE / (float32(3) + _TWO * _expm1(abs(a - b)))
    square = x * x
    high = float32(2 / 7) + square * (float32(2 / 9) + square * float32(2 / 10))
    return max(a, b) + x * (
        _TWO + square * (float32(2 / 3) + square * (float32(0.4) + square * high))
    )


@step
def _fold(source: Any, target: Any, first: int, half: int) -> None:
    """Add the likelihoods of ``half`` entries from ``first`` to those of the next ``half``."""
    for i in range(half):
        target[i] = _log_add(source[uint64(first + i)], source[uint64(first + half + i)])


@kernel
def demap(
    start: int,
    stop: int,
    parts: Any,
    variance: Any,
    levels: Any,
    steepest: float,
    llrs: Any,
) -> None:
    """Exact ``llrs`` ``[S, bits]`` of symbols' ``parts`` ``[2·S]`` and ``variance`` ``[S]``."""
    lanes, bound = 2 * TILE, float32(steepest)
    slope, weight, zero = (
        np.zeros(lanes, float32),
        np.zeros(lanes, float32),
        np.empty(lanes, float32),
    )
    length = len(levels) * lanes
    likelihood, sums, spare = (
        np.empty(length, float32),
        np.empty(length, float32),
        np.empty(length, float32),
    )
    for tile in range(start, stop):
        first = tile * TILE
        count = min(TILE, len(variance) - first)
        for i in range(count):
            weight[2 * i] = weight[2 * i + 1] = _ONE / variance[uint64(first + i)]
        for i in range(2 * count):
            slope[i] = min(max(parts[uint64(2 * first + i)] * weight[i], -bound), bound)
        for index in range(len(levels)):
            level = levels[index]
            for i in range(lanes):
                likelihood[index * lanes + i] = _TWO * level * slope[i] - level * level * weight[i]
        half = length // 2
        for bit in range(0, llrs.shape[1], 2):
            for value in range(2):
                for i in range(half):
                    sums[i] = likelihood[uint64(value * half + i)]
                left = half
                while left > lanes:
                    left //= 2
                    _fold(sums, spare, 0, left)
                    sums, spare = spare, sums
                if not value:
                    for i in range(lanes):
                        zero[i] = sums[i]
            for i in range(count):
                llrs[uint64(first + i), bit] = sums[2 * i] - zero[2 * i]
                llrs[uint64(first + i), bit + 1] = sums[2 * i + 1] - zero[2 * i + 1]
            if half > lanes:
                _fold(likelihood, spare, 0, half)
                likelihood, spare, half = spare, likelihood, half // 2


@kernel
def modulate(start: int, stop: int, bits: Any, levels: Any, parts: Any) -> None:
    """The ``parts`` ``[S, 2]`` of the symbols of bool ``bits`` ``[S, bits]``."""
    for symbol in range(uint64(start * TILE), uint64(min(stop * TILE, len(bits)))):
        real = imaginary = 0
        for pair in range(bits.shape[1] // 2):
            real = 2 * real + bits[symbol, 2 * pair]
            imaginary = 2 * imaginary + bits[symbol, 2 * pair + 1]
        parts[symbol, 0], parts[symbol, 1] = levels[uint64(real)], levels[uint64(imaginary)]


@kernel
def moments(
    start: int, stop: int, llrs: Any, order: int, spacing: float, parts: Any, variance: Any
) -> None:
    """The mean's ``parts`` ``[S, 2]`` and the ``variance`` ``[S]`` of ``llrs`` ``[S·order]``."""
    sign, bit_var = np.empty(TILE * order, float32), np.empty(TILE * order, float32)
    for tile in range(start, stop):
        first = tile * TILE
        count = min(TILE, len(variance) - first)
        for i in range(count * order):
            llr = llrs[uint64(first * order + i)]
            odds = _expm1(abs(llr))
            share = _ONE / (_TWO + odds)
            sign[i] = -odds * share if llr > 0 else odds * share
            bit_var[i] = float32(4) * (_ONE + odds) * share * share
        for i in range(count):
            spread = float32(0)
            for axis in range(2):
                mean, offset = float32(0), float32(spacing)
                for pair in range(order // 2):
                    bit = uint64((i + 1) * order - 2 * pair - 2 + axis)
                    size = offset - mean
                    spread += bit_var[bit] * size * size
                    mean, offset = sign[bit] * size, _TWO * offset
                parts[uint64(first + i), axis] = mean
            variance[uint64(first + i)] = spread
