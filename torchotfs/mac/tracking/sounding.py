"""Taps from decoded frames, also at the delays that no pilot's guard would allow for."""

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import convolve
from torchotfs.receiver.estimation.data_aided import DataAidedEstimator, correlate
from torchotfs.waveform.layouts.point import PointPilot
from torchotfs.waveform.zak import to_samples

MOST_TAPS, SPARE_TAPS = 0.75, 0.26
"""Per bin of a decoded frame: in the pilot's window, and in one that is widened by choice. The
bins left over show the noise."""

EARLY = 3
"""Delay taps before the pilot's that are read. Those hold the first paths' tails, at −28 dB."""

FAR_ENERGY = 0.02
"""Energy, over the noise, from which taps past the usual window are worth following."""


def solvable(layout: PointPilot) -> range:
    """The layout's Doppler window, but on a small grid only what one frame's bins determine."""
    grid = layout.grid
    width = max(int(MOST_TAPS * grid.size / len(layout.delay)), grid.doppler_bins)
    reach = min(layout.doppler[-1], (width - 1) // 2)
    return range(-reach, reach + 1)


class Sounder:
    """Least squares on the usual window, or on a long one where the residual shows far echoes.

    Attributes:
        usual: The delays of ``layout``, and a few earlier ones.
        delay: The long window, on which all estimates come.
    """

    def __init__(self, layout: PointPilot) -> None:
        grid, pilots, doppler = layout.grid, layout.delay, solvable(layout)
        rows = min(int(SPARE_TAPS * grid.size / len(doppler)), grid.delay_bins)
        spare = max(rows - len(pilots), 0)
        self.usual = range(pilots.start - min(spare, EARLY), pilots.stop)
        self.delay = range(self.usual.start, self.usual.start + len(pilots) + spare)
        self.grid, self.doppler = grid, layout.doppler
        self._near, self._far = (
            DataAidedEstimator(grid, delay, doppler) for delay in (self.usual, self.delay)
        )

    def __call__(self, y: Tensor, x: Tensor) -> tuple[Taps, Tensor, Tensor, Tensor]:
        """Of frames ``[B, M, N]``: taps, their variance, N₀, and which have far echoes."""
        taps, tap_var, noise_var = self._near(y, x)
        beyond, far = range(self.usual.stop, self.delay.stop), torch.zeros_like(tap_var).bool()
        if beyond:
            sent, left = to_samples(x), to_samples(y - convolve(self.grid, taps, x))
            energy = nonzero(power(sent).sum(-1))[:, None, None]
            rest = correlate(self.grid, sent, left, beyond, taps.doppler) / energy
            taps = Taps(torch.cat([taps.values, rest], -2), self.delay, taps.doppler)
            count = len(taps.doppler)
            excess = power(rest).sum(-1) - count * tap_var[:, None]
            clear = excess > 6 * count**0.5 * tap_var[:, None]
            far = (excess * clear).sum(-1) > FAR_ENERGY * noise_var
        if far.any():
            whole, tap_var[far], noise_var[far] = self._far(y[far], x[far])
            taps.values[far] = whole.values
        return taps.on(self.delay, self.doppler), tap_var, noise_var, far
