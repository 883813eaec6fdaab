"""Hermitian cyclic band systems, solved by block cyclic reduction.

A band of width W is a ring of blocks of size about W, each coupled to its two neighbours.
Eliminating every other block leaves a ring half as long, so log₂ batched steps solve it. On
the way back, the same factors give the inverse's diagonal.
"""

import functools

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchotfs._support import kernels

MIN_BLOCK = 8
"""Smaller blocks cost more in calls than they save in arithmetic."""


def solve_cyclic_band(band: Tensor, rhs: Tensor) -> tuple[Tensor, Tensor]:
    """Solve ``A x = rhs`` for a positive definite ``A``.

    Args:
        band: Complex ``[B, W, n]``, with ``band[d, i] = A[(i + d) % n, i]`` and ``W ≤ n + 1``.
            Where the band wraps round onto itself, its entries add.
        rhs: Complex ``[B, n]``.

    Returns:
        ``x`` ``[B, n]``, and the diagonal of ``A⁻¹``, real ``[B, n]``.
    """
    if kernels.usable(band, rhs):
        from torchotfs.receiver.equalisation.banded_kernel import solve

        x, inverse = rhs.new_empty(rhs.shape), rhs.real.new_empty(rhs.shape)
        eps = torch.finfo(inverse.dtype).eps
        solve(len(rhs), band.contiguous(), rhs.contiguous(), eps, x, inverse)
        # What cannot be factorised is left to torch, which says why.
        if inverse.sum().isfinite():
            return x, inverse
    entries, members, place = _ring(*band.shape[-2:], band.device)
    count, size = members.shape
    # The diagonal is halved, since each block is its lower triangle plus the transpose.
    filler = band.new_tensor([0, 0.5]).expand(len(band), 2)
    flat = torch.cat([band[:, 0] / 2, band[:, 1:].flatten(1), filler], -1)
    triangle, below = (
        flat.gather(1, index.expand(len(band), -1)).unflatten(1, (count, size, size))
        for index in entries
    )
    columns = pad(rhs, (0, 1))[:, members]
    x, inverse = _reduce(triangle + _adjoint(triangle), below, columns, outermost=True)
    return x.flatten(1)[:, place], inverse.flatten(1)[:, place]


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _ring(width: int, n: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Indices that cut a band into blocks. A short block is padded with an identity row.

    Returns:
        For each entry of the diagonal and subdiagonal blocks, its index in the flat band;
        for each row of each block, its unknown; and for each unknown, its row.
    """
    count = max(n // max(width - 1, MIN_BLOCK), 1)
    edges = torch.arange(count + 1, device=device) * n // count
    sizes = edges.diff().unsqueeze(-1)
    row = torch.arange(int(sizes.max()), device=device)
    real, members = row < sizes, edges[:-1, None] + row
    zero, distance = width * n, row[:, None] - row

    def locate(d: Tensor, real_rows: Tensor) -> Tensor:
        inside = (d >= 0) & (d < width) & real_rows[..., None] & real[:, None]
        return torch.where(inside, d * n + members[:, None], zero)

    triangle = locate(distance, real).masked_fill((distance == 0) & ~real[..., None], zero + 1)
    below = locate(distance + sizes[..., None], real.roll(-1, 0))
    entries = torch.stack([triangle, below]).flatten(1)
    return entries, members.where(real, n), real.flatten().nonzero().squeeze(-1)


def _adjoint(blocks: Tensor) -> Tensor:
    """``blocks.mH``, conjugated once and for all: a product would copy the lazy view each time."""
    return blocks.conj_physical().mT


def _apply(blocks: Tensor, vectors: Tensor) -> Tensor:
    """Matrix times vector. At these sizes it is three times as fast as ``matmul``."""
    return (blocks * vectors.unsqueeze(-2)).sum(-1)


def _inverse_factor(blocks: Tensor) -> Tensor:
    """``G⁻¹`` for the Cholesky factor ``G`` of each block."""
    identity = torch.eye(blocks.shape[-1], dtype=blocks.dtype, device=blocks.device)
    return torch.linalg.solve_triangular(torch.linalg.cholesky(blocks), identity, upper=False)


def _reduce(diagonal: Tensor, below: Tensor, rhs: Tensor, outermost: bool) -> tuple[Tensor, ...]:
    """Solve a ring ``[B, count, size, size]`` whose ``below[i]`` couples block i to block i + 1.

    Returns:
        The solution, then the blocks of the inverse at the places of ``diagonal`` and ``below``.
        The ``outermost`` ring needs, and gives, only the inverse's diagonal entries.
    """
    count = diagonal.shape[1]
    if count == 1:
        factor = _inverse_factor(diagonal + below + below.mH)
        inverse = factor.mH @ factor
        x = _apply(inverse, rhs)
        return (x, _entries(inverse)) if outermost else (x, inverse, inverse)
    pairs = count // 2

    # Eliminate the odd blocks, which couples their left and right neighbours.
    factor = _inverse_factor(diagonal[:, 1::2])
    left, right = factor @ below[:, :-1:2], factor @ _adjoint(below[:, 1::2])
    own, left_h, right_h = _apply(factor, rhs[:, 1::2]), _adjoint(left), _adjoint(right)
    x, inverse, across = _reduce(
        _less_both_sides(diagonal[:, ::2], left_h @ left, right_h @ right),
        _extended((right_h @ left).neg_(), below[:, 2 * pairs :]),
        _less_both_sides(rhs[:, ::2], _apply(left_h, own), _apply(right_h, own)),
        outermost=False,
    )

    # Substitute back.
    back = _adjoint(factor)
    own = own - _apply(left, x[:, :pairs]) - _apply(right, x.roll(-1, 1)[:, :pairs])
    odd_x = _apply(back, own)
    left, right, link = back @ left, back @ right, across[:, :pairs]
    to_left = (left @ inverse[:, :pairs]).add_(right @ link)
    to_right = (left @ _adjoint(link)).add_(right @ inverse.roll(-1, 1)[:, :pairs])
    if outermost:
        products = (back * factor.mT).add_(to_left * left.conj()).add_(to_right * right.conj())
        return _interleave(x, odd_x), _interleave(_entries(inverse), products.sum(-1).real)
    odd = (back @ factor).add_(to_left @ _adjoint(left)).add_(to_right @ _adjoint(right))
    links = _interleave(_extended(-to_left, across[:, pairs:]), -_adjoint(to_right))
    return _interleave(x, odd_x), _interleave(inverse, odd), links


def _entries(blocks: Tensor) -> Tensor:
    return blocks.diagonal(dim1=-2, dim2=-1).real


def _extended(blocks: Tensor, last: Tensor) -> Tensor:
    """A ring of odd length keeps its last link as it is."""
    return torch.cat([blocks, last], 1) if last.shape[1] else blocks


def _less_both_sides(even: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """The even blocks, less what each odd block takes from its left and right neighbour."""
    result, kept, pairs = even.clone(), even.shape[1], left.shape[1]
    result[:, :pairs] -= left
    result[:, 1:] -= right[:, : kept - 1]
    if kept == pairs:
        result[:, 0] -= right[:, -1]
    return result


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    merged = even.new_empty(len(even), even.shape[1] + odd.shape[1], *even.shape[2:])
    merged[:, ::2], merged[:, 1::2] = even, odd
    return merged
