"""Paths applied to a time signal."""

from dataclasses import replace

import torch
from torch import nn

from torchotfs._support import checks
from torchotfs._support.numerics import phasor, uncompiled
from torchotfs.channel.models.paths import Paths
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.modulator import Signal, samples_of


class TimeChannel(nn.Module):
    """``r(t) = Σ h · s(t − τ) · exp(j2πν(t − τ))``, without noise.

    Moving paths keep, throughout a signal, the delay and Doppler that they have at its centre.

    Args:
        grid: Its periods bound the delays and Dopplers for which a modulator leaves room.
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = checks.instance("grid", grid, Grid)

    @uncompiled
    def forward(self, paths: Paths, signal: Signal) -> Signal:
        """Pass ``signal`` ``[..., S]`` through ``paths`` ``[..., P]``."""
        checks.instance("paths", paths, Paths, "Paths")
        samples = samples_of(signal)
        checks.broadcast(paths=paths.batch_shape, signal=samples.shape[:-1])
        paths.in_bins(self.grid)
        dtype = torch.promote_types(samples.dtype, paths.gain.dtype)
        offsets = signal.offsets()
        zero = offsets.new_zeros(())
        local = paths.advance(zero + signal.time, zero + signal.frequency)
        delay, doppler = local.delay.unsqueeze(-1), local.doppler.unsqueeze(-1)
        spectrum = torch.fft.fft(samples).unsqueeze(-2)
        delayed = torch.fft.ifft(spectrum * phasor(-delay * signal.frequencies(), dtype))
        shifted = delayed * phasor(doppler * (offsets - delay), dtype)
        return replace(signal, samples=(local.gain.unsqueeze(-1) * shifted).sum(-2))
