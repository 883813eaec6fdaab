"""The effective delay-Doppler filter of a set of paths (Theorem 3)."""

from typing import TypeAlias

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, indices
from torchotfs.channel.models.drive import Drive
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.models.responses import Response
from torchotfs.channel.superposition import superpose
from torchotfs.channel.taps import Taps, as_window
from torchotfs.waveform.grid import Grid

Channel: TypeAlias = Paths | Drive | Response
"""Anything that gives the paths of a frame."""

MAX_TAPS = 2**24
"""In a window: four times the bins of the largest grid."""


def as_channel(paths: Channel) -> Channel:
    """``paths``, if they are ``Paths``, a ``Drive`` or a ``Response``, of at least one channel."""
    checks.instance("paths", paths, Channel, "Paths, as from Profile.draw, a Drive or a Response")
    checks.not_empty("paths", paths.gain)
    return paths


def _fit_window(position: Tensor, present: Tensor, margin: int) -> tuple[range, Tensor]:
    """One window for the batch, and the mask ``[..., 1, size]`` of each item's own.

    Args:
        position: Of the paths along one axis, in bins, ``[..., F, P]``.
        present: Which of them have a gain.
        margin: Bins to add on either side.
    """
    # Rounding keeps a path that lies on the grid from widening its window.
    position, anywhere = position.detach().round(decimals=4), present.any((-2, -1))
    low = position.masked_fill(~present, torch.inf).amin((-2, -1)).where(anywhere, 0).floor()
    high = position.masked_fill(~present, -torch.inf).amax((-2, -1)).where(anywhere, 0).ceil()
    window = range(int(low.min()) - margin, int(high.max()) + margin + 1)
    bins = indices(window, position.device)
    low, high = low[..., None, None], high[..., None, None]
    return window, (bins >= low - margin) & (bins <= high + margin)


class EffectiveChannel(nn.Module):
    """The taps that paths give in each frame, exact for fractional delay and Doppler.

    Args:
        grid: Frame size and pulse.
        delay: Window of delay taps. By default each batch item gets one that reaches so far
            past its paths that the two axes together lose less than −45 dB, and is zero
            outside it.
        doppler: The same for Doppler taps.

    Example:
        >>> paths = Paths([1.0], delay=[1e-6], doppler=[0.0])
        >>> EffectiveChannel(Grid(), range(5), range(-1, 2))(paths, [[0, 0]]).values.shape
        torch.Size([1, 5, 3])
    """

    def __init__(
        self, grid: Grid, delay: range | None = None, doppler: range | None = None
    ) -> None:
        super().__init__()
        self.grid = checks.instance("grid", grid, Grid)
        self.delay = None if delay is None else as_window("delay", delay)
        self.doppler = None if doppler is None else as_window("doppler", doppler)

    @full_precision
    def forward(self, paths: Channel, frames: checks.Frames) -> Taps:
        """Taps ``[..., F, K, L]`` of ``paths`` ``[..., P]`` in ``frames`` ``[F, 2]``."""
        local = as_channel(paths).at(frames, self.grid)
        gain, present = local.gain, local.gain != 0
        t, v = local.in_bins(self.grid)
        delay, rows = _fit_window(t, present, self.grid.pulse.delay.margin)
        doppler, columns = _fit_window(v, present, self.grid.pulse.doppler.margin)
        delay, doppler = self.delay or delay, self.doppler or doppler
        checks.whole("the number of taps", len(delay) * len(doppler), most=MAX_TAPS)

        if paths.moving:
            values = superpose(self.grid, gain.unsqueeze(-2), t, v, delay, doppler).squeeze(-3)
        else:
            t, v = t[..., :1, :], v[..., :1, :]
            values = superpose(self.grid, gain.unsqueeze(-3), t, v, delay, doppler).squeeze(-4)
        if self.delay is None and not rows.all():
            values = values * rows.unsqueeze(-1)
        if self.doppler is None and not columns.all():
            values = values * columns.unsqueeze(-2)
        return Taps(values, delay, doppler)
