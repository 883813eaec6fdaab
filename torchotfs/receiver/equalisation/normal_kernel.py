"""The normal equations, from the diagonals of the channel's matrix."""

import numpy as np

from torchotfs._support.kernels import reordering_kernel
from torchotfs._support.lanes import LANES, Array, dots_conj

BLOCK = 2 * LANES
"""Columns that are worked at a time: what the first cache holds of a wide window."""


@reordering_kernel
def correlate(start: int, stop: int, gains: Array, y: Array, band: Array, rhs: Array) -> None:
    """``HᴴH`` and ``Hᴴy``, for ``H[i + k, i] = gains[k, i]``.

    Args:
        start: The first item.
        stop: The item after the last.
        gains: Planes ``[B, R, T, W, 2, P]``, which go on round the ring for ``W + LANES`` entries.
        y: Planes ``[B, R, 2, Q]``, which do the same.
        band: Takes ``[B, T, T, W, n]``.
        rhs: Takes ``[B, T, n]``.
    """
    (_, antennas, streams, width, _, pitch), n = gains.shape, rhs.shape[2]
    sums, stride = np.zeros(BLOCK, rhs.dtype), 2 * pitch
    for item in range(start, stop):
        gain, heard = gains[item], y[item]
        for first in range(0, n, BLOCK):
            count = min(BLOCK, n - first)
            for t in range(streams):
                for r in range(antennas):
                    for i in range(0, count, LANES):
                        own = (gain, (r * streams + t) * width * stride + first + i, stride, pitch)
                        seen = (heard, 2 * r * y.shape[3] + first + i, 1, y.shape[3])
                        dots_conj((sums, i), min(r, 1), 1, seen, own, width)
                for i in range(count):
                    rhs[item, t, np.uintp(first + i)] = sums[i]
                for other in range(streams):
                    for d in range(width):
                        for r in range(antennas):
                            row = (r * streams + t) * width * stride + first + d
                            column = ((r * streams + other) * width + d) * stride + first
                            for i in range(0, count, LANES):
                                a, b = (
                                    (gain, column + i, stride, pitch),
                                    (gain, row + i, stride, pitch),
                                )
                                dots_conj((sums, i), min(r, 1), 1, a, b, width - d)
                        for i in range(count):
                            band[item, t, other, d, np.uintp(first + i)] = sums[i]
