"""Zak-OTFS frames through the taps of their paths, and the noise that their pulse leaves."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torchotfs._support import checks, draws
from torchotfs._support.numerics import power
from torchotfs.channel.effective import Channel
from torchotfs.channel.interference import NEIGHBOURS, InterFrameInterference, leaked_power
from torchotfs.channel.models.offsets import extremes
from torchotfs.channel.noise import AWGN, MatchedNoise
from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import received
from torchotfs.link.antennas import Antennas
from torchotfs.link.stand_ins import random_qpsk
from torchotfs.receiver.knowledge import Knowledge
from torchotfs.waveform.grid import Grid

LEAK_SEED = 0
"""Of the data with which the power of interference is gauged, the same for every item."""


@dataclass(frozen=True)
class TapPropagation:
    """Twisted convolution with each pair of antennas' taps.

    Attributes:
        channel: From paths and frames to their taps, as ``EffectiveChannel``.
        interference: As for ``Link``.
        rows: The only delay bins that are computed.
    """

    grid: Grid
    channel: Callable[[Channel, checks.Frames], Taps]
    antennas: Antennas
    interference: bool | Literal["mean"]
    rows: range

    def __call__(
        self, paths: Channel, frames: checks.Frames, x: Tensor, source: draws.Source
    ) -> tuple[Tensor, Tensor]:
        taps = self._taps(paths, frames)
        checks.per_frame_axis("symbols", x.shape[:-3], taps.batch_shape[:-2])
        checks.broadcast(**{"paths and frames": taps.batch_shape[:-2], "symbols": x.shape[:-3]})
        y = received(self.grid, taps, x, self.rows)
        if self.interference == "mean":
            return y, leaked_power(self.grid, taps[..., 0, 0])
        if self.interference:
            leak = leakage(self.grid, paths, frames, y[..., 0, :, :], source)
            y = y + leak[..., None, self.rows.start : self.rows.stop, :]
        return y, taps.values.real.new_zeros(taps.batch_shape[:-2])

    def truth(self, paths: Channel, frames: checks.Frames, noise_var: Tensor) -> Knowledge[Taps]:
        grid, taps = self.grid, self._taps(paths, frames)
        noise_var = noise_var.to(taps.values.device)
        if self.interference == "mean":
            noise_var = noise_var + leaked_power(grid, taps[..., 0, 0])
        elif self.interference:
            leak = leakage(grid, paths, frames, taps.values.new_zeros(grid.shape), LEAK_SEED)
            noise_var = noise_var + power(leak).mean((-2, -1))
        return Knowledge(taps, None, noise_var[..., None, None])

    def _taps(self, paths: Channel, frames: checks.Frames) -> Taps:
        taps = self.channel(paths, frames)
        self.antennas.links(taps.batch_shape[:-1])
        return self.antennas.taps_inside(taps)


@dataclass(frozen=True)
class RowNoise:
    """``MatchedNoise`` on some ``rows`` of a frame.

    Attributes:
        core: Delay bins that get the same noise as they would if they were computed alone.
    """

    grid: Grid
    rows: range
    core: range

    def __call__(self, y: Tensor, noise_var: Tensor, generator: draws.Source) -> Tensor:
        rows, core = self.rows, self.core
        if not self.grid.pulse.white:
            silence = y.new_zeros(*y.shape[:-2], *self.grid.shape)
            noise = MatchedNoise(self.grid)(silence, noise_var, generator=generator)
            return y + noise[..., rows.start : rows.stop, :]
        if rows == core:
            return AWGN()(y, noise_var, generator=generator)
        inner = AWGN()(y[..., core.start : core.stop, :], noise_var, generator=generator)
        y = AWGN()(y, noise_var, generator=draws.fork(generator, "other rows"))
        return y.slice_scatter(inner, -2, core.start, core.stop)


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


def warn_of_unseen_paths(paths: Channel, grid: Grid, delay: range, reach: float) -> None:
    """No estimate holds a path outside the pilot's window, and no predictor can know of it."""
    delays, dopplers = extremes(paths, grid)
    late = (delays * grid.bandwidth - (delay[0] + delay[-1]) / 2).abs()
    for name, outside in (
        ("max_delay", late > len(delay) / 2),
        ("max_doppler", (dopplers * grid.duration).abs() > reach),
    ):
        if outside.any():
            message = f"a path lies outside the taps that the pilot shows; raise its {name}"
            warnings.warn(message, stacklevel=3)
