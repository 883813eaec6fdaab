"""Twisted convolution of a filter with a frame, and of two filters with each other."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks, kernels
from torchotfs._support.numerics import full_precision, in_chunks, indices
from torchotfs.channel.gains import SPARE, fits_kernel, instants, planar_gains, planes, roots
from torchotfs.channel.taps import Taps, as_taps
from torchotfs.waveform.grid import Grid, as_frame

CHUNK_PRODUCTS = 2**17
"""Products of a tap and a sample formed at a time: what a core's cache holds."""

CHUNK_GAINS = 2**19
"""The same for the kernels, which read each product's gain once and store nothing."""

MAX_PRODUCTS = 2**29
"""Taps along one axis times bins, for one frame: 80 times a 512 × 128 frame on Veh-A."""


def check_window(grid: Grid, delay: range, doppler: range) -> None:
    """Refuse a window whose products with one frame would not fit into memory."""
    if max(len(delay), len(doppler)) * grid.size > MAX_PRODUCTS:
        raise ValueError(
            f"{len(delay)} × {len(doppler)} taps on a grid of {grid.delay_bins} × "
            f"{grid.doppler_bins} pass the limit of {MAX_PRODUCTS:,} for bins times taps on an axis"
        )


def twist(grid: Grid, first: Tensor, second: Tensor, dtype: torch.dtype) -> Tensor:
    """``exp(j2π·a·b/MN)`` for each integer a in ``first`` ``[A]`` and b in ``second`` ``[B]``."""
    return roots(grid.size, dtype, first.device).take(first.unsqueeze(-1) * second % grid.size)


def convolve(grid: Grid, taps: Taps, x: Tensor, rows: range | None = None) -> Tensor:
    """The delay bins ``rows`` (by default all) of ``taps`` twisted with ``x`` ``[..., M, N]``."""
    check_window(grid, taps.delay, taps.doppler)
    (m, n), rows, device = grid.shape, rows or range(grid.delay_bins), x.device
    dtype = torch.promote_types(x.dtype, taps.values.dtype)
    k, l = indices(taps.delay, device), indices(taps.doppler, device)
    reached = range(rows.start - taps.delay[-1], rows.stop - taps.delay[0])
    source = instants(grid.shape, reached, device) % grid.size
    source, lag = source % m * n + source // m, twist(grid, -k, l, dtype)
    if kernels.usable(taps.values, x) and fits_kernel(grid, taps):
        from torchotfs.channel.twisted_kernels import weigh

        source, budget = nn.functional.pad(source, (0, SPARE)), CHUNK_GAINS

        def through(values: Tensor, samples: Tensor) -> Tensor:
            received = samples.new_empty(len(samples), len(rows) * n)
            gains = planar_gains(grid, values, l, rows)
            weigh(len(gains), gains, planes(samples), n, received, grain=16)
            return received
    else:
        tones, budget = twist(grid, l, instants(grid.shape, rows, device), dtype), CHUNK_PRODUCTS

        def through(values: Tensor, samples: Tensor) -> Tensor:
            return ((values @ tones) * samples.unfold(-1, len(rows) * n, n)).sum(-2)

    def apply(values: Tensor, x: Tensor) -> tuple[Tensor]:
        samples = torch.fft.ifft(x, norm="ortho").flatten(-2).index_select(-1, source)
        received = through((values * lag).flip(-2), samples)
        return (torch.fft.fft(received.unflatten(-1, (len(rows), n)), norm="ortho"),)

    size = budget // (len(k) * len(rows) * n)
    return in_chunks(apply, size, (taps.values.to(dtype), 2), (x.to(dtype), 2))[0]


def received(grid: Grid, taps: Taps, x: Tensor, rows: range | None = None) -> Tensor:
    """Frames ``[..., R, M, N]`` of ``x`` ``[..., T, M, N]`` through ``taps`` ``[..., R, T]``."""
    y = convolve(grid, taps, x.unsqueeze(-4), rows)
    return y.squeeze(-3) if y.shape[-3] == 1 else y.sum(-3)


def adjoint(grid: Grid, taps: Taps) -> Taps:
    """The matched filter: its channel matrix is the conjugate transpose."""
    values = taps.values
    k, l = indices(taps.delay, values.device), indices(taps.doppler, values.device)
    mirrored = (values.conj() * twist(grid, k, l, values.dtype)).flip(-2, -1)
    delay, doppler = (range(1 - span.stop, 1 - span.start) for span in (taps.delay, taps.doppler))
    return Taps(mirrored, delay, doppler)


def compose(grid: Grid, second: Taps, first: Taps) -> Taps:
    """The one filter that does ``first`` and then ``second``."""
    a, b, device = second.values, first.values, first.values.device
    delay, doppler = (
        range(outer[0] + inner[0], outer[-1] + inner[-1] + 1)
        for outer, inner in ((second.delay, first.delay), (second.doppler, first.doppler))
    )
    turn = twist(grid, indices(first.delay, device), indices(second.doppler, device), a.dtype)
    if kernels.usable(a, b) and a.dtype == b.dtype:
        from torchotfs.channel import twisted_kernels

        def compiled(a: Tensor, b: Tensor) -> tuple[Tensor]:
            out = a.new_zeros(len(a), len(delay), len(doppler) + SPARE)
            twisted_kernels.compose(len(a), a.contiguous(), b.contiguous(), turn, out)
            return (out[..., :-SPARE],)

        return Taps(in_chunks(compiled, 2**10, (a, 2), (b, 2))[0], delay, doppler)
    # For each delay of `first`, convolution along Doppler is a product with a Toeplitz matrix.
    width = a.shape[-1] - 1
    toeplitz = nn.functional.pad(b, (width, width)).unfold(-1, len(doppler), 1).flip(-2)
    pairs = (a.unsqueeze(-3) * turn.unsqueeze(-2)) @ toeplitz
    total = indices(range(b.shape[-2]), device)[:, None] + indices(range(a.shape[-2]), device)
    values = pairs.new_zeros(*pairs.shape[:-3], len(delay), len(doppler))
    return Taps(values.index_add(-2, total.flatten(), pairs.flatten(-3, -2)), delay, doppler)


class TwistedConvolution(nn.Module):
    """The noise-free input-output relation of one frame (Theorem 2).

    Example:
        >>> identity = Taps(torch.ones(1, 1), range(1), range(1))
        >>> TwistedConvolution(Grid())(identity, torch.ones(8, 50, 50)).shape
        torch.Size([8, 50, 50])
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = checks.instance("grid", grid, Grid)

    @full_precision
    def forward(self, taps: Taps, x: Tensor) -> Tensor:
        """Pass ``x``, complex ``[..., M, N]``, through ``taps`` ``[..., K, L]``."""
        taps, x = as_taps("taps", taps), as_frame("x", x, self.grid)
        checks.broadcast(taps=taps.batch_shape, x=x.shape[:-2])
        return convolve(self.grid, taps, x)
