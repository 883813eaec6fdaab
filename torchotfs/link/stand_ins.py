"""Frames of data that nobody decodes: for sounding, for the neighbours, and to gauge a SINR."""

import torch
from torch import Tensor

from torchotfs._support import checks, draws
from torchotfs.channel.effective import Channel
from torchotfs.channel.interference import NEIGHBOURS, InterFrameInterference
from torchotfs.channel.noise import MatchedNoise
from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import convolve
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.layouts.base import Layout, data_bins

TYPICAL_SEED = 1
"""Of the frame on which an equaliser's SINR is gauged, the same for every item."""


def random_qpsk(source: draws.Source, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Unit-energy symbols that stand in for data which nobody decodes."""
    points = like.new_tensor([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) * 0.5**0.5
    return points[draws.integers(source, shape, 4).to(like.device)]


def typical_frames(layout: Layout, taps: Taps, noise_var: Tensor) -> Tensor:
    """Data ``[..., R, M, N]`` after ``taps`` ``[..., R, T]`` and noise ``[..., 1, 1, 1]``."""
    (receivers, streams), grid = taps.batch_shape[-2:], layout.grid
    x = random_qpsk(TYPICAL_SEED, (streams, *grid.shape), taps.values)
    x = x * data_bins(layout).to(x.device)
    unit = MatchedNoise(grid)(x.new_zeros(receivers, *grid.shape), 1.0, seed=TYPICAL_SEED + 1)
    return convolve(grid, taps, x).sum(-3) + unit * noise_var.sqrt()


def leakage(
    grid: Grid, paths: Channel, frames: checks.Frames, y: Tensor, source: draws.Source
) -> Tensor:
    """What the eight neighbours of each frame leak into it, ``[..., F, M, N]``, as ``y``."""
    leak, shape = InterFrameInterference(grid), (*y.shape[:-3], *grid.shape)

    def from_neighbour(n: int, m: int, p: int, q: int) -> Tensor:
        x = random_qpsk(draws.fork(source, f"neighbour {p} {q}"), shape, y)
        return leak(paths, x, (n, m), (p, q))

    totals = [
        torch.stack([from_neighbour(n, m, n + dn, m + dm) for dn, dm in NEIGHBOURS]).sum(0)
        for n, m in checks.as_frames("frames", frames).tolist()
    ]
    return torch.stack(totals, -3)
