"""The compiled twin of the inverses in ``covariance``."""

import numpy as np

from torchotfs._support.kernels import reordering_kernel, reordering_step
from torchotfs._support.lanes import LANES, Array, gemv, gemv_conj


@reordering_kernel
def invert(
    start: int,
    stop: int,
    window: Array,
    place: Array,
    by_lag: Array,
    noise: Array,
    inverse: Array,
    sums: Array,
) -> None:
    """Invert the covariance of a stationary signal that is windowed, folded and put into noise.

    Args:
        start: The first item.
        stop: The item after the last.
        window: Of each row, ``[K, E]``.
        place: The sample onto which each instant is folded, ``[E]``.
        by_lag: The signal's covariance at the lags from zero, ``[B, E]``.
        noise: ``[B]``.
        inverse: Takes ``[B, K, N, N]``.
        sums: ``[B, E]``. Adds the first row's inverse, unfolded, windowed and summed by lag.
    """
    (rows, length), n = window.shape, inverse.shape[2]
    pitch = -(-n // LANES) * LANES
    half, matrix, root = [np.zeros((n, pitch), inverse.dtype) for _ in range(3)]
    for item in range(start, stop):
        for k in range(rows):
            weight, lagged, out = window[k], by_lag[item], inverse[item, k]
            half[:] = 0
            for b in range(length):
                column, later, where = half[place[b]], weight[b:], place[b:]
                for lag in range(length - b):
                    share = weight[b] * later[lag] * (1.0 if lag else 0.5)
                    column[where[lag]] += complex(
                        lagged[lag].real * share, lagged[lag].imag * share
                    )
            matrix[:] = 0
            for c in range(n):
                for r in range(c, n):
                    matrix[c, r] = half[c, r] + half[r, c].conjugate()
                matrix[c, c] += noise[item]
            _invert(matrix, root)
            for r in range(n):
                for c in range(n):
                    out[r, c] = matrix[r, c]
        total, first = sums[item], inverse[item, 0]
        for a in range(length):
            for lag in range(a + 1):
                b = a - lag
                total[lag] += first[place[a], place[b]] * (window[0, a] * window[0, b])


@reordering_step
def _invert(matrix: Array, root: Array) -> None:
    """Turn a lower triangle, stored by columns, into the whole inverse, stored by rows."""
    n, pitch = matrix.shape
    root[:] = 0
    for j in range(n):
        for t in range(j - j % LANES, n, LANES):
            gemv_conj((matrix, j * pitch + t), 1, -1, (matrix, t, pitch), (matrix, j, pitch), j)
        scale = 1 / np.sqrt(matrix[j, j].real)
        for t in range(j - j % LANES, n, LANES):
            gemv((matrix, j * pitch + t), scale, 0, (matrix, 0, 0), (matrix, 0, 0), 0)
        # Row j of the Cholesky factor's inverse follows from those above it.
        root[j, j] = 1
        for t in range(0, j + 1, LANES):
            above, row = (root, t * pitch + t, pitch), (matrix, t * pitch + j, pitch)
            gemv((root, j * pitch + t), scale, -scale, above, row, j - t)
    for r in range(n):
        for t in range(0, n, LANES):
            first = max(r, t)
            below, column = (root, first * pitch + t, pitch), (root, first * pitch + r, pitch)
            gemv_conj((matrix, r * pitch + t), 0, 1, below, column, n - first)
