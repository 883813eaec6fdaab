"""The compiled twins of the sums in ``twisted``."""

import numpy as np

from torchotfs._support.kernels import reordering_kernel
from torchotfs._support.lanes import LANES, Array, dots, gemv


@reordering_kernel
def weigh(start: int, stop: int, gains: Array, samples: Array, step: int, out: Array) -> None:
    """``out[i] = Σₖ gains[k, i] · samples[i + k·step]``.

    The inputs are planes, ``[B, K, 2, P]`` and ``[B, 2, Q]``, with ``LANES`` entries to spare.
    """
    (_, delays, _, pitch), size = gains.shape, out.shape[1]
    row = np.zeros(size + LANES, out.dtype)
    for item in range(start, stop):
        gain, sample, target = gains[item], samples[item], out[item]
        for i in range(0, size, LANES):
            shifted = (sample, i, step, samples.shape[2])
            dots((row, i), 0, 1, (gain, i, 2 * pitch, pitch), shifted, delays)
        for i in range(size):
            target[i] = row[i]


@reordering_kernel
def compose(start: int, stop: int, second: Array, first: Array, turn: Array, out: Array) -> None:
    """Add ``second[k, l] · turn[i, l] · first[i, j]`` into ``out[k + i, l + j]``.

    ``out`` has ``LANES`` columns to spare.
    """
    (_, delays, dopplers), (_, rows, columns) = second.shape, first.shape
    padded, turned = np.zeros(columns + 2 * LANES, out.dtype), np.zeros(dopplers, out.dtype)
    for item in range(start, stop):
        target = out[item]
        for i in range(rows):
            for j in range(columns):
                padded[LANES + j] = first[item, i, j]
            for k in range(delays):
                for l in range(dopplers):
                    turned[l] = second[item, k, l] * turn[i, l]
                for t in range(0, dopplers + columns - 1, LANES):
                    low, high = max(t - columns + 1, 0), min(t + LANES, dopplers)
                    where, shifted = (target, (k + i) * out.shape[2] + t), LANES + t - low
                    gemv(where, 1, 1, (padded, shifted, -1), (turned, low, 1), high - low)
