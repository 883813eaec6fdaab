"""Taps and noise read from a ``BoxPilot`` or a ``SpreadPilot``."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, indices, power, uncompiled
from torchotfs.channel.taps import Taps
from torchotfs.receiver.estimation.data_aided import correlate
from torchotfs.receiver.estimation.estimate import Estimate, rearranged
from torchotfs.receiver.estimation.span import OVERFIT, Span
from torchotfs.waveform.grid import as_frame
from torchotfs.waveform.layouts.base import data_bins
from torchotfs.waveform.layouts.bounded import BoundedPilot
from torchotfs.waveform.zak import to_samples

LEAST_NOISE = 0.01
"""Share of what disturbs a pilot that counts as noise, however much the data seem to explain."""


class SpanEstimator(nn.Module):
    """Correlates with the pilot, and shrinks the taps onto the span of the layout's paths.

    It is told nothing of the channel or the noise. N₀ is what the data leave unexplained of the
    pilot's disturbance, so under a ``SpreadPilot`` it is rough until iterations renew it.
    """

    def __init__(self, layout: BoundedPilot) -> None:
        super().__init__()
        self.layout = checks.instance("layout", layout, BoundedPilot, "a BoxPilot or SpreadPilot")

    @property
    def rows(self) -> range:
        """The delay bins of a frame that are read: all."""
        return range(self.layout.grid.delay_bins)

    @property
    def path_limits(self) -> tuple[range, float]:
        """The delay bins, and the largest Doppler in bins, of the paths that it can see."""
        delay, doppler = self.layout.path_bins
        return delay, doppler[-1] + 0.5

    @uncompiled
    def forward(self, y: Tensor) -> Estimate:
        """Estimate the channel of each received frame ``[..., M, N]``."""
        each = self.read_streams(as_frame("y", y, self.layout.grid).unsqueeze(-3), 1)
        return rearranged(each, lambda x, core: x.squeeze((-2 - core, -1 - core)))

    @full_precision
    def read_streams(self, y: Tensor, streams: int) -> Estimate:
        """The same ``[..., R, T]`` of frames ``[..., R, M, N]``, whose streams share the energy."""
        layout, grid, window = self.layout, self.layout.grid, self.layout.window(streams)
        pilots = layout.pilots(streams, y) * streams**-0.5
        energy, data = layout.pilot_energy / streams, data_bins(layout).to(y.device)
        values = correlate(grid, to_samples(pilots), to_samples(y).unsqueeze(-2), *window) / energy
        tap_var = None
        if data.all():
            # The taps turn the pilots into orthogonal signals, and the rest is data and noise.
            rest = power(y).sum((-2, -1)) / energy - power(values).sum((-3, -2, -1))
            tap_var = rest.mean(-1).clamp_min(0) / (grid.size - values.shape[-3:].numel())
        known = Span(grid, *layout.path_bins).shrink(Taps(values.flatten(-4, -3), *window), tap_var)
        taps, error, tap_var = known.mean, OVERFIT * known.variance, known.noise_var
        leak = (power(taps.values) * _reached(layout, data, taps)).sum((-2, -1)).mean(-1)
        leak = leak + error * data.all()
        noise = (tap_var * energy - leak * layout.symbol_energy).maximum(
            LEAST_NOISE * tap_var * energy
        )
        taps = taps.with_values(taps.values.unflatten(-3, values.shape[-4:-2]))
        tap_var, error, noise = (x[..., None, None] for x in (tap_var, error, noise))
        return Estimate(Taps(values, *window), tap_var, taps, error, noise)


def _reached(layout: BoundedPilot, data: Tensor, taps: Taps) -> Tensor | float:
    """The share ``[K, L]`` of the bins that are read into which each tap carries data."""
    if data.all():
        return 1.0
    shares = []
    for axis, (read, lags) in enumerate(
        zip(layout.window(), (taps.delay, taps.doppler), strict=True)
    ):
        empty, centre = (~data).any(1 - axis), layout.grid.shape[axis] // 2
        source = centre + indices(read, data.device) - indices(lags, data.device).unsqueeze(-1)
        shares.append(empty[source % len(empty)].to(taps.values.real.dtype).mean(-1))
    return 1 - torch.outer(*shares)
