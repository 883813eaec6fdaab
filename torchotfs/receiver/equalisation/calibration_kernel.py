"""The compiled twin of the likelihood in ``calibration``.

The levels are evenly spaced. So from the nearest one outwards, each term of a sample's sum is the
last one times a ratio, and each ratio the last one times a constant: three exponentials give all.
"""

import numpy as np

from torchotfs._support.kernels import reordering_kernel, reordering_step
from torchotfs._support.lanes import Array

RUN = 128
"""Sums over up to 32 levels that are multiplied before one logarithm is taken: below 1e193."""

REACH, FAINT = np.float32(16), np.float32(1e-10)
"""The exponent beyond which a term is lost in rounding, and a floor that keeps products normal."""

ZERO, HALF, ONE = np.float32(0), np.float32(0.5), np.float32(1)

SERIES = tuple(np.float32(1 / n) for n in (5040, 720, 120, 24, 6, 2, 1, 1))


@reordering_step
def _decay(x: np.float32) -> np.float32:
    """``exp(−x)`` to 2e-6, for x ≥ 0. Unlike the library's, it vectorises."""
    u, value = -min(max(x, ZERO), REACH) / REACH, ZERO
    for coefficient in SERIES:
        value = value * u + coefficient
    for _ in range(4):
        value *= value
    return value


@reordering_kernel
def likelihood(
    start: int, stop: int, parts: Array, weight: Array, levels: int, trials: Array, out: Array
) -> None:
    """As ``_log_likelihood``, for so many ``levels`` one apart.

    ``trials`` ``[B, 2, C]`` holds each candidate's gain, and then its variance.
    """
    size, top = parts.shape[1], np.float32(levels - 1)
    nearest, total, shrink = [np.zeros(size, np.float32) for _ in range(3)]
    up, down, above, below = [np.zeros(size, np.float32) for _ in range(4)]
    for item in range(start, stop):
        part, share, least = parts[item], weight[item], np.float32(np.inf)
        for i in range(size):
            least = min(least, share[i])
        for c in range(trials.shape[2]):
            scale, sharp, result = ONE / trials[item, 0, c], ONE / trials[item, 1, c], 0.0
            for i in range(size):
                place, steep = part[i] * scale + top * HALF, share[i] * sharp
                level = min(max(np.floor(place + HALF), ZERO), top)
                miss, nearest[i] = place - level, level
                up[i] = _decay(steep * (ONE - miss - miss))
                down[i] = _decay(steep * (ONE + miss + miss))
                total[i] = miss * miss * steep
            for i in range(size):
                result -= total[i]
            for i in range(size):
                shrink[i] = _decay(share[i] * (sharp + sharp))
            total[:], above[:], below[:] = ONE, ONE, ONE
            for j in range(1, levels):
                if j * (j - 1) * least * sharp > REACH:
                    break
                _widen(total, above, up, shrink, nearest, -ONE, top - np.float32(j))
                _widen(total, below, down, shrink, nearest, np.float32(j), top)
            for first in range(0, size, RUN):
                product, run = 1.0, total[first : first + RUN]
                for i in range(len(run)):
                    product *= run[i]
                result += np.log(product)
            out[item, c] = result


@reordering_step
def _widen(
    total: Array,
    term: Array,
    ratio: Array,
    shrink: Array,
    nearest: Array,
    low: np.float32,
    high: np.float32,
) -> None:
    """Add the next term on one side, which exists where ``low ≤ nearest ≤ high``."""
    for i in range(len(total)):
        value = max(term[i] * ratio[i], FAINT)
        term[i], ratio[i] = value, max(ratio[i] * shrink[i], FAINT)
        total[i] += value if (nearest[i] >= low) & (nearest[i] <= high) else ZERO
