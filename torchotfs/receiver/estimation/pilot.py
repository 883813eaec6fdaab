"""Taps and noise read from the point pilot."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchotfs._support.numerics import full_precision, indices, power, uncompiled
from torchotfs.channel.taps import Taps, as_taps
from torchotfs.channel.twisted import convolve, twist
from torchotfs.receiver.estimation.estimate import Estimate as Estimate, rearranged
from torchotfs.receiver.estimation.unfolding import Unfolded, unfold
from torchotfs.waveform.grid import Grid, as_frame
from torchotfs.waveform.layouts.base import sent_pilot
from torchotfs.waveform.layouts.point import PointPilot

KEEP_ABOVE = 4.0
"""Power over its noise that a tap needs to be kept. Noise alone passes 2 % of the time."""

QUIET_BINS = 13
"""Doppler bins outside the windows that suffice to show the noise, as does a quarter of all."""


def with_point_pilot(layout: PointPilot) -> PointPilot:
    """``layout``, if it says where its one pilot lies and which taps that shows."""
    needed = "position", "delay", "doppler", "doppler_reach", "pilot_energy"
    if not all(hasattr(layout, name) for name in needed):
        came = f"the class {layout.__name__}" if isinstance(layout, type) else type(layout).__name__
        raise ValueError(f"layout must be a PointPilot, got {came}")
    return layout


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
        self.layout = with_point_pilot(layout)

    @property
    def rows(self) -> range:
        """The delay bins of a frame that are read."""
        centre, delay = self.layout.position[0], self.layout.delay
        return range(centre + delay.start, centre + delay.stop)

    @property
    def path_limits(self) -> tuple[range, float]:
        """The delay bins, and the largest Doppler in bins, of the paths that it can see."""
        return self.layout.delay, self.layout.doppler_reach

    @uncompiled
    def forward(self, y: Tensor) -> Estimate:
        """Estimate the channel of each received frame ``[..., M, N]``."""
        y = as_frame("y", y, self.layout.grid)
        return self.read(y[..., self.rows.start : self.rows.stop, :])

    def read_streams(self, strip: Tensor, streams: int) -> Estimate:
        """The same ``[..., T]`` for T streams that share the energy, from only the ``rows``."""
        if streams == 1:
            return rearranged(self.read(strip), lambda x, core: x.unsqueeze(-1 - core))
        # Each pilot has its share of the energy, and so sees the noise that much louder.
        each = self.read(strip * streams**0.5, self.layout.pilot_shifts(streams))
        each = replace(each, noise_var=each.noise_var / streams)
        return rearranged(each, lambda x, core: x.movedim(0, -1 - core))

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
        row, strip = layout.position[0], strip / layout.pilot_energy**0.5
        l = indices(doppler, strip.device)
        turn = twist(grid, l.new_tensor([-row]), l, strip.dtype)
        read = _read_apart if _apart(grid, doppler, shifts or [0]) else unfold
        values, noisy, unresolved, row_var, samples = read(layout, strip, shifts or [0], doppler)
        values, noisy = values * turn, noisy.view(len(noisy), *[1] * (strip.ndim - 1), -1)
        if shifts:
            row_var = row_var.expand(len(shifts), *row_var.shape)
        else:
            values, noisy = values[0], noisy[0]
        # A mean of n exponentials has its median at 1 − 1/3n. Leaking rows do not move it.
        floor = row_var.quantile(0.5, -2, keepdim=True) / (1 - 1 / (3 * samples))
        leaking = row_var > floor * (1 + 3 * samples**-0.5)
        variance = torch.where(leaking, row_var, floor)

        strength = power(values)
        kept = strength > KEEP_ABOVE * variance
        # Stein's unbiased estimate of the error. The taps near the threshold stand for how
        # often noise decides what is kept.
        borderline = (strength - KEEP_ABOVE * variance).abs() < variance
        error = torch.where(kept, variance, strength - variance)
        error = error + KEEP_ABOVE * variance * borderline
        error = torch.where(noisy, error, strength * ~kept).sum((-2, -1))
        taps = Taps(values, layout.delay, doppler)
        return Estimate(
            taps=taps,
            tap_var=row_var.mean((-2, -1)) + unresolved / (len(layout.delay) * len(doppler)),
            denoised=taps.with_values(values * kept),
            error=torch.maximum(error, (variance * (kept & noisy)).sum((-2, -1))) + unresolved,
            noise_var=floor[..., 0, 0] * layout.pilot_energy,
        )

    @full_precision
    def cancel(self, y: Tensor, taps: Taps) -> Tensor:
        """``y`` ``[..., M, N]`` without the pilot's response through ``taps``."""
        y = as_frame("y", y, self.layout.grid)
        return y - convolve(self.layout.grid, as_taps("taps", taps), sent_pilot(self.layout, y))


def _apart(grid: Grid, doppler: range, shifts: Sequence[int]) -> bool:
    """Whether the pilots' windows leave enough bins between them to show the noise."""
    n = grid.doppler_bins
    return n - len(shifts) * len(doppler) >= max(min(QUIET_BINS, n // 4), 1)


def _read_apart(
    layout: PointPilot, strip: Tensor, shifts: Sequence[int], doppler: range
) -> Unfolded:
    """As ``unfold``, where each tap has a bin to itself."""
    n, l = layout.grid.doppler_bins, indices(doppler, strip.device)
    columns = (layout.position[1] + l + l.new_tensor(shifts).unsqueeze(-1)) % n
    # Beyond the Doppler windows lie only noise and, in the outer rows, leaked data.
    quiet = strip[..., l.new_ones(n).index_fill(0, columns.flatten(), 0).bool()]
    values, noisy = strip[..., columns].movedim(-2, 0), torch.ones_like(columns, dtype=torch.bool)
    return Unfolded(values, noisy, 0.0, power(quiet).mean(-1, keepdim=True), quiet.shape[-1])
