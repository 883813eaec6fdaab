"""A terminal that takes its precoded channel for one tap, and reads it from known symbols."""

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import indices, nonzero, power
from torchotfs.channel.taps import Taps
from torchotfs.link.stand_ins import random_qpsk
from torchotfs.receiver.estimation.estimate import Estimate
from torchotfs.waveform.grid import Grid, as_frame
from torchotfs.waveform.layouts.base import Layout

KNOWN_SEED = 0
"""Of the known symbols' values, on which both ends agree."""

USELESS = 1e12
"""The error variance of a frame that shows no tap at all."""


class KnownSymbols(Layout):
    """So many QPSK symbols among the data, which run evenly from corner to corner."""

    def __init__(self, grid: Grid, count: int) -> None:
        super().__init__(grid)
        # One symbol gives the tap, and a second the variance.
        self.count = count = checks.whole("known_symbols", count, 2, grid.size - 1)
        self._known = indices(range(count), torch.device("cpu")) * (grid.size - 1) // (count - 1)
        self.reserved = self._known.new_zeros(grid.size).index_fill(0, self._known, 1).bool()
        self.reserved = self.reserved.view(grid.shape)

    @property
    def symbol_energy(self) -> float:
        return 1.0

    def pilot(self, like: Tensor) -> Tensor:
        values, places = random_qpsk(KNOWN_SEED, (self.count,), like), self._known.to(like.device)
        return like.new_zeros(self.grid.size).index_copy(0, places, values).view(self.grid.shape)

    def read(self, y: Tensor) -> Estimate:
        """The tap of each frame ``[..., M, N]``. All that scatters about it counts as noise."""
        y = as_frame("y", y, self.grid)
        readings = (y * self.pilot(y).conj()).flatten(-2)[..., self._known.to(y.device)]
        tap = readings.mean(-1, keepdim=True)
        noise_var = power(readings - tap).sum(-1) / (self.count - 1)
        taps = Taps(tap.unsqueeze(-1), range(1), range(1))
        return Estimate.of(taps, noise_var / self.count, noise_var)


def one_tap(y: Tensor, taps: Taps, noise_var: Tensor, guard: range) -> tuple[Tensor, Tensor]:
    """The equaliser that divides by a single tap."""
    tap = taps.values
    return y / nonzero(tap), (noise_var / nonzero(power(tap))).masked_fill(tap == 0, USELESS)
