"""The compiled twin of the likelihood in ``calibration``."""

import numpy as np

from torchotfs._support.kernels import reordering_kernel, reordering_step
from torchotfs._support.lanes import Array

RUN = 128
"""Sums over up to 32 levels that are multiplied before one logarithm is taken: below 1e193."""


@reordering_step
def _decay(x: np.float32) -> np.float32:
    """``exp(−x)`` to 2e-6, for x ≥ 0. Unlike the library's, it vectorises."""
    one, u = np.float32(1), (x if x < np.float32(16) else np.float32(16)) * np.float32(-1 / 16)
    tail = np.float32(1 / 24) + u * (np.float32(1 / 120) + u * np.float32(1 / 720))
    value = one + u * (one + u * (np.float32(1 / 2) + u * (np.float32(1 / 6) + u * tail)))
    for _ in range(4):
        value *= value
    return value


@reordering_kernel
def likelihood(
    start: int, stop: int, parts: Array, weight: Array, levels: Array, trials: Array, out: Array
) -> None:
    """As ``_log_likelihood``, with each candidate's gain and variance in ``trials`` [B, 2, C]."""
    size = parts.shape[1]
    nearest, total = np.zeros(size, np.float32), np.zeros(size, np.float32)
    for item in range(start, stop):
        part, share = parts[item], weight[item]
        for c in range(trials.shape[2]):
            shrink, sharp = np.float32(1) / trials[item, 0, c], np.float32(1) / trials[item, 1, c]
            for i in range(size):
                nearest[i], total[i] = np.inf, 0
            for level in levels:
                for i in range(size):
                    miss = part[i] * shrink - level
                    nearest[i] = nearest[i] if nearest[i] < miss * miss else miss * miss
            for level in levels:
                for i in range(size):
                    miss = part[i] * shrink - level
                    excess = max(miss * miss - nearest[i], np.float32(0))
                    total[i] += _decay(excess * share[i] * sharp)
            result = 0.0
            for i in range(size):
                result -= np.float64(nearest[i] * share[i]) * sharp
            for first in range(0, size, RUN):
                product, run = 1.0, total[first : first + RUN]
                for i in range(len(run)):
                    product *= max(run[i], np.float32(1))
                result += np.log(product)
            out[item, c] = result
