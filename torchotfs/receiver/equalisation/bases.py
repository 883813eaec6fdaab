"""The two bases in which a filter's matrix is a cyclic band: time samples and frequency bins.

The band is as wide as the delay window in time, and as the Doppler window in frequency. A solve
costs the square of that width, so the narrower one is taken.
"""

from functools import cached_property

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
        device, delays = taps.values.device, len(taps.delay)
        q = indices(range(grid.size), device)
        self._kept = q[(q % grid.delay_bins < guard.start) | (q % grid.delay_bins >= guard.stop)]
        self._grid, self.size = grid, len(self._kept)
        if not self.size:
            raise ValueError(f"guard must leave a delay bin for data, got {guard}")
        self._taps, self.width = taps, delays
        if self.size == grid.size:
            return
        # How many samples lie between each unknown and those that follow it round the ring.
        ring = torch.cat([self._kept, self._kept + grid.size])
        distance = ring.unfold(0, self.size, 1)[: min(delays, self.size)] - self._kept
        self.width = int((distance < delays).any(-1).sum())
        self._distance = distance[: self.width].clamp_max(delays)

    @cached_property
    def _tones(self) -> Tensor:
        dopplers = len(self._taps.doppler)
        lags = indices(range(1 - dopplers, dopplers), self._kept.device)
        return twist(self._grid, lags, self._kept, self._taps.values.dtype)

    def band(self, gram: Taps) -> Tensor:
        """Entry ``[..., d, i]`` is that of ``gram``'s matrix in row i + d and column i."""
        return self.closed_up(gram.values[..., -gram.delay.start :, :] @ self._tones)

    def diagonals(self, taps: Taps) -> tuple[Tensor, Tensor, int]:
        """H by its diagonals, each a sum of tones along its columns.

        Returns:
            The tones' amplitudes ``[..., W, J]``, their numbers ``[J]``, and the row in which the
            first diagonal starts.
        """
        return taps.values, indices(taps.doppler, taps.values.device), taps.delay.start

    def closed_up(self, band: Tensor) -> Tensor:
        """A band of the kept columns, without the rows that are left out."""
        if self.size == self._grid.size:
            return band
        band = torch.nn.functional.pad(band, (0, 0, 0, 1))
        return band.gather(-2, self._distance.expand(*band.shape[:-2], -1, -1))

    def kept(self, x: Tensor) -> Tensor:
        """``[..., MN]`` to ``[..., n]``."""
        if self.size == self._grid.size:
            return x
        return x.gather(-1, self._kept.expand(*x.shape[:-1], -1))

    def from_frame(self, frame: Tensor) -> Tensor:
        """``[..., M, N]`` to ``[..., MN]``."""
        return to_samples(frame)

    def to_frame(self, x: Tensor) -> Tensor:
        """``[..., n]`` to ``[..., M, N]``."""
        samples = x.new_zeros(*x.shape[:-1], self._grid.size).index_copy(-1, self._kept, x)
        return to_frame(samples, self._grid)


class FrequencyBasis:
    """The orthonormal DFT of a frame's samples. It has the members of a ``TimeBasis``."""

    def __init__(self, grid: Grid, taps: Taps) -> None:
        self._grid, self._taps, self.size, self.width = grid, taps, grid.size, len(taps.doppler)

    @cached_property
    def _tones(self) -> Tensor:
        values, delays = self._taps.values, len(self._taps.delay)
        lags = -indices(range(1 - delays, delays), values.device)
        return twist(self._grid, lags, indices(range(self.size), values.device), values.dtype)

    def band(self, gram: Taps) -> Tensor:
        return self.diagonals(gram)[0][..., -gram.doppler.start :, :] @ self._tones

    def diagonals(self, taps: Taps) -> tuple[Tensor, Tensor, int]:
        # Tap (k, l) takes bin f to bin f + l, and turns it by exp(−j2πk(f + l)/MN).
        k, l = (indices(span, taps.values.device) for span in (taps.delay, taps.doppler))
        return taps.values.mT * twist(self._grid, l, -k, taps.values.dtype), -k, taps.doppler.start

    def closed_up(self, band: Tensor) -> Tensor:
        return band

    def kept(self, x: Tensor) -> Tensor:
        return x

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
