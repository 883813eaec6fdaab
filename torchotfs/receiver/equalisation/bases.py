"""The two bases in which a filter's matrix is a cyclic band: time samples and frequency bins.

The band is as wide as the delay window in time, and as the Doppler window in frequency. A solve
costs the square of that width, so the narrower one is taken.
"""

import torch
from torch import Tensor

from torchotfs._support.numerics import indices
from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import twist
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.zak import to_frame, to_samples


class TimeBasis:
    """The samples of a frame, without those that a guard leaves empty.

    Args:
        grid: Frame size.
        taps: The channel H, whose ``HᴴH`` is to be a band. It has at most MN delay taps.
        guard: Delay bins that are left out.

    Attributes:
        size: The number of unknowns, n.
        width: Of the band, counting the diagonal and one side.
    """

    def __init__(self, grid: Grid, taps: Taps, guard: range) -> None:
        device, delays, dopplers = taps.values.device, len(taps.delay), len(taps.doppler)
        q = indices(range(grid.size), device)
        self._kept = q[(q % grid.delay_bins < guard.start) | (q % grid.delay_bins >= guard.stop)]
        self._grid, self.size = grid, len(self._kept)
        if not self.size:
            raise ValueError(f"guard must leave a delay bin for data, got {guard}")
        lags = indices(range(1 - dopplers, dopplers), device)
        self._tones = twist(grid, lags, self._kept, taps.values.dtype)
        # How many samples lie between each unknown and those that follow it round the ring.
        ring = torch.cat([self._kept, self._kept + grid.size])
        distance = ring.unfold(0, self.size, 1)[: min(delays, self.size)] - self._kept
        self.width = int((distance < delays).any(-1).sum())
        self._distance = distance[: self.width].clamp_max(delays)

    def band(self, gram: Taps) -> Tensor:
        """Entry ``[..., d, i]`` is that of ``gram``'s matrix in row i + d and column i."""
        band = gram.values[..., -gram.delay.start :, :] @ self._tones
        if self.size == self._grid.size:
            return band
        band = torch.nn.functional.pad(band, (0, 0, 0, 1))
        return band.gather(-2, self._distance.expand(*band.shape[:-2], -1, -1))

    def from_frame(self, frame: Tensor) -> Tensor:
        """``[..., M, N]`` to ``[..., n]``."""
        return to_samples(frame)[..., self._kept]

    def to_frame(self, x: Tensor) -> Tensor:
        """``[..., n]`` to ``[..., M, N]``."""
        samples = x.new_zeros(*x.shape[:-1], self._grid.size).index_copy(-1, self._kept, x)
        return to_frame(samples, self._grid)


class FrequencyBasis:
    """The orthonormal DFT of a frame's samples. It has the members of a ``TimeBasis``."""

    def __init__(self, grid: Grid, taps: Taps) -> None:
        device, dtype, delays = taps.values.device, taps.values.dtype, len(taps.delay)
        self._grid, self.size, self.width = grid, grid.size, len(taps.doppler)
        # Tap (k, l) takes bin f to bin f + l, and turns it by exp(−j2πk(f + l)/MN).
        lags = -indices(range(1 - delays, delays), device)
        self._turns = twist(grid, lags, indices(range(self.width), device), dtype)
        self._tones = twist(grid, lags, indices(range(grid.size), device), dtype)

    def band(self, gram: Taps) -> Tensor:
        return (gram.values[..., -gram.doppler.start :] * self._turns).mT @ self._tones

    def from_frame(self, frame: Tensor) -> Tensor:
        return torch.fft.fft(to_samples(frame), norm="ortho")

    def to_frame(self, x: Tensor) -> Tensor:
        return to_frame(torch.fft.ifft(x, norm="ortho"), self._grid)


Basis = TimeBasis | FrequencyBasis


def narrowest_basis(grid: Grid, taps: Taps, guard: range) -> Basis:
    """The basis with the narrower band. A guard is a set of samples, and so needs time."""
    if not guard and len(taps.doppler) < len(taps.delay):
        return FrequencyBasis(grid, taps)
    return TimeBasis(grid, taps, guard)
