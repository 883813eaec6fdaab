"""The gain of each delay at each instant, a sum of tones, in the form that kernels read."""

import functools

import torch
from torch import Tensor, nn

from torchotfs._support.numerics import indices, phasor
from torchotfs.channel.taps import Taps
from torchotfs.waveform.grid import Grid

MAX_WAVES = 2**22
"""Tones times bins in a table that is kept for the kernels."""

MAX_LEAD = 160
"""The widest band that ``planar_gains`` serves."""

SPARE = 16
"""Entries past the end of a row that a kernel may touch: the ``LANES`` of its vectors."""


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)
def roots(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """``exp(j2π·i/size)`` for each i in a period."""
    return phasor(indices(range(size), device, torch.float64) / size, dtype)


def instants(shape: tuple[int, int], bins: range, device: torch.device) -> Tensor:
    """Sample numbers of some delay bins. In this order, a delay is a slice."""
    return (
        indices(bins, device).unsqueeze(-1) + shape[0] * indices(range(shape[1]), device)
    ).flatten()


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)
def _waves(shape: tuple[int, int], count: int, rows: range | None, dtype: torch.dtype) -> Tensor:
    """Cosines and sines ``[2·count, P]`` of the first tones, for ``planar_gains``."""
    size, cpu = shape[0] * shape[1], torch.device("cpu")
    if rows is None:
        q = indices(range(size + min(size, MAX_LEAD)), cpu)
    else:
        q = instants(shape, rows, cpu)
    # Rows of an odd number of vectors are aligned, and spread over the sets of a cache.
    q = nn.functional.pad(q, (0, SPARE + -len(q) % (2 * SPARE)))
    tones = roots(size, dtype, cpu).take(indices(range(count), cpu).unsqueeze(-1) * q % size)
    return planes(tones).flatten(0, 1)


def planes(x: Tensor) -> Tensor:
    """Complex ``[..., P]`` as real ``[..., 2, P]``, the form in which kernels multiply."""
    return torch.stack([x.real, x.imag], -2)


def planar_gains(grid: Grid, values: Tensor, tones: Tensor, rows: range | None = None) -> Tensor:
    """``Σₗ values[..., l] · exp(j2π·tones[l]·q/MN)`` as ``planes`` ``[..., 2, P]``, on the CPU.

    The instants q are those of some delay bins, or by default all in their order and then up to
    ``MAX_LEAD`` of the next period. At least ``SPARE`` more follow. Opposite tones share a
    cosine and a sine, which halves the work.
    """
    tones = (tones + grid.size // 2) % grid.size - grid.size // 2
    count = int(tones.abs().max()) + 1
    # Windows differ from batch to batch, and rounding up lets them share a table.
    waves = _waves(grid.shape, -(-count // 16) * 16, rows, values.dtype)[: 2 * count]
    pairs = torch.stack([values, values * (1j * tones.sign())], -1)
    folded = pairs.new_zeros(*values.shape[:-1], count, 2).index_add_(-2, tones.abs(), pairs)
    return planes(folded.flatten(-2)) @ waves


def fits_kernel(grid: Grid, taps: Taps) -> bool:
    """Whether ``planar_gains`` serves: a window far from the origin would need a huge table."""
    spans = taps.delay, taps.doppler
    reach = min(max(abs(end) for span in spans for end in (span[0], span[-1])), grid.size // 2)
    return reach <= 2 * max(map(len, spans)) + 64 and (reach + 16) * grid.size <= MAX_WAVES
