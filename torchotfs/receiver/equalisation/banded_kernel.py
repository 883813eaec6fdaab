"""The compiled twin of ``banded``: a band Cholesky factor, and Takahashi's recursion on it.

The last w unknowns of a ring of half-width w are its border. Without them the matrix is an
ordinary band, with the factor L. The border's rows of the whole factor are the spike S, which
starts where the ring closes and then fades. It is followed only until it is lost in rounding,
which saves up to three quarters of the work.

Row j of ``factor`` holds column j of L from its diagonal down, and then ``LANES`` zeros.
"""

from typing import Any

import numpy as np

from torchotfs._support.kernels import reordering_kernel, reordering_step
from torchotfs._support.lanes import LANES, Array, gemv, gemv_conj

SLIDE = 64
"""Columns by which the inverse's window moves through its buffer before it is copied back."""


@reordering_kernel
def solve(
    start: int, stop: int, band: Array, rhs: Array, eps: float, x: Array, inverse: Array
) -> None:
    """As ``solve_cyclic_band``. A matrix that is not positive definite gives NaN or infinity."""
    n = rhs.shape[1]
    for item in range(start, stop):
        w = _half_width(band[item])
        m, lanes = n - w, -(-w // LANES) * LANES
        factor, spike, corner = _split(band[item], w, lanes)
        y, edge = np.zeros(n + LANES, rhs.dtype), np.zeros(w + LANES, rhs.dtype)
        for j in range(m):
            y[j] = rhs[item, j]
        for j in range(w):
            edge[j] = rhs[item, m + j]

        _factorise(factor, y)
        strong, faded, resumed = _follow_spike(factor, spike, eps)
        for t in range(0, w, LANES):
            gemv((edge, t), 1, -1, (spike, t, lanes), (y, 0, 1), faded)
            rest = (spike, resumed * lanes + t, lanes)
            gemv((edge, t), 1, -1, rest, (y, resumed, 1), m - resumed)
        for first, last in (0, strong), (resumed, m):
            _update_corner(corner, spike, first, last)
        _factorise(corner, edge)

        none = np.zeros((0, 0), rhs.dtype)
        last_block = _substitute(corner, none, none, edge, inverse[item, m:], 0, w)
        for j in range(m):
            if j < faded or j >= resumed:
                y[j] -= _dot(spike[j, :w], edge)
        _substitute(factor, spike, last_block, y, inverse[item], strong, resumed)
        for j in range(m):
            x[item, j] = y[j]
        for j in range(w):
            x[item, m + j] = edge[j]


@reordering_step
def _half_width(band: Array) -> int:
    """Of this item alone: the widest of its batch may have padded it with zeros."""
    for d in range(len(band) - 1, 1, -1):
        for value in band[d]:
            if value != 0:
                return d
    return 1


@reordering_step
def _split(band: Array, w: int, lanes: int) -> tuple[Array, Array, Array]:
    """The matrix in the places of the factor, the spike and the border's own factor."""
    width, n = min(len(band), w + 1), band.shape[1]
    m = n - w
    factor, spike = np.zeros((m, w + 1 + LANES), band.dtype), np.zeros((m, lanes), band.dtype)
    corner = np.zeros((w, w + LANES), band.dtype)
    for i in range(m):
        for d in range(min(width, m - i)):
            factor[i, d] = band[d, i]
    for d in range(width):
        for i in range(max(m - d, 0), n):
            row, value = (i + d) % n, band[d, i]
            if i < m:
                spike[i, row - m] += value
            elif row < m:
                spike[row, i - m] += value.conjugate()
            else:
                if row >= i:
                    corner[i - m, row - i] += value
                if row <= i and d:
                    corner[row - m, i - row] += value.conjugate()
    return factor, spike, corner


@reordering_step
def _dot(first: Array, second: Array) -> Any:
    """``firstᴴ · second``, over the length of ``first``."""
    real = imag = first.real.dtype.type(0)
    for i in range(len(first)):
        a, b = first[i], second[i]
        real += a.real * b.real + a.imag * b.imag
        imag += a.real * b.imag - a.imag * b.real
    return first.dtype.type(complex(real, imag))


@reordering_step
def _factorise(factor: Array, y: Array) -> None:
    """Turn a band into L, with its diagonal inverted, and ``y`` into ``L⁻¹y``."""
    m, size = factor.shape
    w, one = size - LANES - 1, y.real.dtype.type(1)
    for j in range(m):
        here, back = j * size, 1 - size
        for d in range(0, w, LANES):
            above, row = (factor, here + back + d, back), (factor, here + back, back)
            gemv_conj((factor, here + d), 1, -1, above, row, min(j, w - d))
        scale = one / np.sqrt(factor[j, 0].real)
        y[j] = complex(y[j].real * scale, y[j].imag * scale)
        for d in range(1, min(w, m - 1 - j) + 1, LANES):
            gemv((factor, here + d), scale, 0, (factor, 0, 0), (y, 0, 0), 0)
            gemv((y, j + d), 1, -1, (factor, here + d, 0), (y, j, 0), 1)
        factor[j, 0] = scale


@reordering_step
def _follow_spike(factor: Array, spike: Array, eps: float) -> tuple[int, int, int]:
    """Turn the border's rows into S.

    Returns:
        The column from which the square of S is lost in rounding, that from which S itself is,
        and that in which S resumes because the band reaches the border.
    """
    (m, size), lanes = factor.shape, spike.shape[1]
    w, parts = size - LANES - 1, spike.view(spike.real.dtype)
    resumed, strong, audible, faded, j = max(m - w, 0), w, w, -1, 0
    tiny = parts.dtype.type(eps * eps)
    while j < m:
        scale, row = factor[j, 0].real, (factor, (j - 1) * size + 1, 1 - size)
        for t in range(0, lanes, LANES):
            before = (spike, (j - 1) * lanes + t, -lanes)
            gemv_conj((spike, j * lanes + t), scale, -scale, before, row, min(j, w))
        energy, column = parts.dtype.type(0), parts[j]
        for t in range(len(column)):
            # Some rows fade long before others, and subnormal numbers are slow.
            column[t] = column[t] if not abs(column[t] * scale) < tiny else 0
            energy += column[t] * column[t]
        j += 1
        if faded < 0:
            strong = max(strong, j) if energy * scale * scale > eps / 16 else strong
            audible = max(audible, j) if energy * scale * scale > eps * eps else audible
            if audible + w <= j < resumed - w:
                faded, j = j, resumed
    return (resumed, resumed, resumed) if faded < 0 else (strong, faded, resumed)


@reordering_step
def _update_corner(corner: Array, spike: Array, first: int, last: int) -> None:
    """Take ``S Sᴴ`` over some columns from the border's block. Its padding is left at zero."""
    (w, size), lanes = corner.shape, spike.shape[1]
    total = np.zeros((w, lanes), corner.dtype)
    for j in range(first, last, SLIDE):
        for i in range(w):
            for t in range(i - i % LANES, w, LANES):
                rows, row = (spike, j * lanes + t, lanes), (spike, j * lanes + i, lanes)
                gemv_conj((total, i * lanes + t), 1, 1, rows, row, min(SLIDE, last - j))
    for i in range(w):
        for d in range(min(w - i, size)):
            corner[i, d] -= total[i, i + d]


@reordering_step
def _substitute(
    factor: Array, spike: Array, block: Array, y: Array, diagonal: Array, strong: int, resumed: int
) -> Array:
    """Turn ``y`` into ``L⁻ᴴy``, and find the inverse Z within the band, from the last column up.

    Args:
        factor: L.
        spike: S, which becomes the border's rows of Z. Only the columns before ``strong`` and
            from ``resumed`` count.
        block: The border's own block of Z, a column in each row.
        y: The right side, less the border's share.
        diagonal: Takes that of Z.
        strong: As from ``_follow_spike``.
        resumed: The same.

    Returns:
        The first block of Z, in the form of ``block``.
    """
    (m, size), (border, lanes) = factor.shape, (len(block), spike.shape[1])
    w, pitch = size - LANES - 1, size + LANES
    # Z[j + r, j + c] lies at window[at + r + c·pitch].
    top = SLIDE * (pitch + 1)
    window, at = np.zeros(top + (w + 2) * (pitch + 1), y.dtype), top + pitch + 1
    mirrored = np.zeros((border if strong or resumed < m else 0, m + 2 * LANES), y.dtype)
    own = np.zeros(lanes + 1, y.dtype)
    for j in range(m - 1, -1, -1):
        if at <= pitch:
            for i in range(w * (pitch + 1), -1, -1):
                window[top + pitch + 1 + i] = window[at + i]
            at = top + pitch + 1
        at -= pitch + 1
        scale, reach, column = factor[j, 0].real, min(w, m - 1 - j), (factor, j * size + 1, 1)
        for d in range(1, reach + 1, LANES):
            gemv((window, at + d), 0, -scale, (window, at + d + pitch, pitch), column, reach)
        total = scale
        if j < strong or j >= resumed:
            for t in range(border):
                own[t] = spike[j, t]
            for d in range(1, reach + 1, LANES):
                rows = (mirrored, j + d, mirrored.shape[1])
                gemv((window, at + d), 1, -scale, rows, (own, 0, 1), border)
            known = reach if j >= resumed or strong == resumed else min(reach, strong - 1 - j)
            for t in range(0, border, LANES):
                target = (spike, j * lanes + t)
                gemv(target, 0, -scale, (spike, (j + 1) * lanes + t, lanes), column, known)
                gemv(target, 1, -scale, (block, t, block.shape[1]), (own, 0, 1), border)
            for t in range(border):
                mirrored[t, j] = spike[j, t].conjugate()
            total -= _dot(spike[j, :border], own).real
        below, found = factor[j, 1 : reach + 1], window[at + 1 :]
        value = y[j] - _dot(below, y[j + 1 :])
        y[j] = complex(value.real * scale, value.imag * scale)
        diagonal[j] = window[at] = (total - _dot(below, found).real) * scale
        for d in range(reach):
            window[np.uintp(at + (d + 1) * pitch)] = found[d].conjugate()
        gemv((window, at + reach + 1), 0, 0, column, column, 0)
    first = np.zeros((min(m, w + 1), size), y.dtype)
    for c in range(len(first)):
        for r in range(len(first)):
            first[c, r] = window[at + r + c * pitch]
    return first
