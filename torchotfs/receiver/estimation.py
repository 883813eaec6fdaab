"""Taps and noise read from the point pilot."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, indices, power
from torchotfs.channel.taps import Taps, as_taps
from torchotfs.channel.twisted import convolve, twist
from torchotfs.waveform.grid import as_frame
from torchotfs.waveform.layouts import PointPilot

KEEP_ABOVE = 4.0
"""Power over its noise that a tap needs to be kept. Noise alone passes 2 % of the time."""


@dataclass(frozen=True)
class Estimate:
    """What the pilot of each frame shows.

    Attributes:
        taps: As read, ``[..., K, L]``. Their error is unbiased, as predictors need it.
        tap_var: Variance of that error, averaged over the window, ``[...]``.
        denoised: The taps with those below the noise dropped, for equalising the same frame.
        error: Expected squared error of ``denoised``, summed over taps, ``[...]``.
        noise_var: Estimated N₀, ``[...]``.
    """

    taps: Taps
    tap_var: Tensor
    denoised: Taps
    error: Tensor
    noise_var: Tensor

    def to(self, device: torch.device) -> "Estimate":
        """The same estimate on ``device``."""
        return Estimate(*(getattr(self, part.name).to(device) for part in fields(self)))


class PilotEstimator(nn.Module):
    """Reads the taps around a point pilot. It is told nothing of the channel or the noise.

    Example:
        >>> from torchotfs import Grid
        >>> layout = PointPilot(Grid(), max_doppler=1e3)
        >>> PilotEstimator(layout)(layout(torch.ones(1450))).taps.values.shape
        torch.Size([13, 15])
    """

    def __init__(self, layout: PointPilot) -> None:
        super().__init__()
        self.layout = checks.instance("layout", layout, PointPilot)

    @property
    def rows(self) -> range:
        """The delay bins of a frame that are read."""
        centre, delay = self.layout.position[0], self.layout.delay
        return range(centre + delay.start, centre + delay.stop)

    def forward(self, y: Tensor) -> Estimate:
        """Estimate the channel of each received frame ``[..., M, N]``."""
        y = as_frame("y", y, self.layout.grid)
        return self.read(y[..., self.rows.start : self.rows.stop, :])

    def read(
        self, strip: Tensor, shifts: Sequence[int] | None = None, doppler: range | None = None
    ) -> Estimate:
        """The same, from only the ``rows`` of each frame, ``[..., K, N]``.

        Args:
            strip: Those rows.
            shifts: For several pilots, how many Doppler bins each lies from the layout's. The
                result then has a first dimension for them.
            doppler: The window of each, if it is not the layout's.
        """
        layout, grid, doppler = self.layout, self.layout.grid, doppler or self.layout.doppler
        (row, column), strip = layout.position, strip / layout.pilot_energy**0.5
        l = indices(doppler, strip.device)
        columns = (column + l + l.new_tensor(shifts or [0]).unsqueeze(-1)) % grid.doppler_bins
        turn = twist(grid, l.new_tensor([-row]), l, strip.dtype)
        values = strip[..., columns].movedim(-2, 0) * turn

        # Beyond the Doppler windows lie only noise and, in the outer rows, leaked data.
        unread = l.new_ones(grid.doppler_bins).index_fill(0, columns.flatten(), 0).bool()
        quiet = strip[..., unread] if unread.any() else strip[..., columns[0, [0, -1]]]
        if shifts:
            quiet = quiet.expand(len(shifts), *quiet.shape)
        else:
            values = values[0]
        row_var = power(quiet).mean(-1, keepdim=True)
        # A mean of n exponentials has its median at 1 − 1/3n. Leaking rows do not move it.
        floor = row_var.quantile(0.5, -2, keepdim=True) / (1 - 1 / (3 * quiet.shape[-1]))
        leaking = row_var > floor * (1 + 3 * quiet.shape[-1] ** -0.5)
        variance = torch.where(leaking, row_var, floor)

        strength = power(values)
        kept = strength > KEEP_ABOVE * variance
        # Stein's unbiased estimate of the error. The taps near the threshold stand for how
        # often noise decides what is kept.
        borderline = (strength - KEEP_ABOVE * variance).abs() < variance
        error = torch.where(kept, variance, strength - variance)
        error = (error + KEEP_ABOVE * variance * borderline).sum((-2, -1))
        taps = Taps(values, layout.delay, doppler)
        return Estimate(
            taps=taps,
            tap_var=row_var.mean((-2, -1)),
            denoised=taps.with_values(values * kept),
            error=torch.maximum(error, (variance * kept).sum((-2, -1))),
            noise_var=floor[..., 0, 0] * layout.pilot_energy,
        )

    @full_precision
    def cancel(self, y: Tensor, taps: Taps) -> Tensor:
        """``y`` ``[..., M, N]`` without the pilot's response through ``taps``."""
        y = as_frame("y", y, self.layout.grid)
        return y - convolve(self.layout.grid, as_taps("taps", taps), self.layout.pilot(y))
