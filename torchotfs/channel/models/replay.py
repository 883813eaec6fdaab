"""Turns a recorded response into the paths that each frame meets.

A frame's taps depend only on the response within its own stretch of time and frequency. That
stretch is interpolated from the samples, and fitted by paths on a lattice. Both steps are linear,
and act on the two axes apart.
"""

import copy
import math
import warnings

import torch
from torch import Tensor

from torchotfs._support.numerics import full_precision, indices, phasor
from torchotfs.channel.models import spectra
from torchotfs.channel.models.continuation import continued, span_of, used_subcarriers
from torchotfs.channel.models.paths import Paths
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.pulses.shapes import Shape

REACH, KERNEL_TAPER = 32, 5.0
"""Samples on either side that the interpolator reads, and its Kaiser β. It is good to −50 dB up to
``spectra.EDGE`` from half the sampling rate."""

DENSITY, SPARE = 2.0, 2
"""Paths of the lattice per resolution cell of a frame, and beyond either end of the spectrum."""

KEPT_TAIL, SPREAD_TAIL = 3e-5, 2e-3
"""Share of the energy at each end of a spectrum that a replay drops, and that a spread omits."""

ALIASED = 1e-3
"""Share of the energy at the edge of the Doppler spectrum that draws a warning."""

RIDGE = 1e-6
"""Of the fit, whose paths are far from orthogonal. It costs under −50 dB."""


class _Axis:
    """Time, or falling frequency: along either, a path is a tone that turns forwards.

    Args:
        shares: The spectrum of each link, ``[B, bins]``.
        first: Its least frequency ``[B]``, in cycles per sample.
        shape: The pulse, whose window says which part of a frame matters.
        width: T or B, in samples.
    """

    def __init__(self, shares: Tensor, first: Tensor, shape: Shape, width: float) -> None:
        device, region = shares.device, shape.extent * width
        self.spread, self.middle = spectra.extent(shares, first, SPREAD_TAIL), first + 0.5
        low, high = (spectra.extent(shares, first, KEPT_TAIL) * DENSITY * region).unbind(-1)
        low, high = low.floor().unsqueeze(-1) - SPARE, high.ceil().unsqueeze(-1) + SPARE
        number = low + indices(range(int((high - low).max()) + 1), device)
        self.tones = number / (DENSITY * region)

        count, self.half = math.ceil(2 * region) + 16, math.ceil(region / 2) + REACH
        self.nodes = (
            (indices(range(count), device, torch.float64) + 0.5 - count / 2) * region / count
        )
        weight = shape.window(self.nodes / width).detach().abs() + 0.02
        waves = phasor(self.tones.unsqueeze(-1) * self.nodes) * (number <= high).unsqueeze(-1)
        weighted = waves.conj() * weight / weight.sum()
        ridge = RIDGE * torch.eye(waves.shape[1], dtype=waves.dtype, device=device)
        # The kernel is real, so each link's spectrum is centred before it and put back after.
        self.fit = torch.linalg.solve(weighted @ waves.mT + ridge, weighted)
        self.fit = self.fit * phasor(self.middle[:, None, None] * self.nodes)

    def __getitem__(self, links: Tensor) -> "_Axis":
        some = copy.copy(self)
        some.middle, some.tones, some.fit = self.middle[links], self.tones[links], self.fit[links]
        return some

    def reader(self, centres: Tensor) -> tuple[Tensor, Tensor]:
        """The samples ``[F, W]`` that frames at ``centres`` read, and their map to the gains.

        The map is ``[B, F, tones, W]``.
        """
        nearest = centres.round()
        fraction, which = (centres - nearest).round(decimals=9).unique(return_inverse=True)
        window = indices(range(-self.half, self.half + 1), centres.device)
        offset = (window - fraction.unsqueeze(-1)).unsqueeze(1)
        distance = self.nodes.unsqueeze(-1) - offset
        inside = (1 - (distance / REACH).square()).clamp_min(0)
        bell = torch.special.i0(KERNEL_TAPER * inside.sqrt()) * (inside > 0)
        kernel = distance.sinc() * bell / torch.special.i0(bell.new_tensor(KERNEL_TAPER))
        weights = torch.einsum("btq,fqw->bftw", self.fit, kernel.to(self.fit.dtype))
        weights = weights * phasor(-self.middle[:, None, None, None] * offset)
        return nearest.long().unsqueeze(-1) + window, weights[:, which]


class Replay:
    """Links ``[B, S, C]``, sampled ``step`` seconds and ``spacing`` hertz apart, on a grid.

    Attributes:
        delays: The least and the largest of each link, in seconds, ``[B, 2]``.
        dopplers: The same in Hz.
        band: The lowest and highest frequency that a frame may reach, from subcarrier C//2.
    """

    @full_precision
    def __init__(self, values: Tensor, step: float, spacing: float, grid: Grid) -> None:
        self.grid, self.step, self.spacing, self.snapshots = grid, step, spacing, values.shape[1]
        used = used_subcarriers(values)
        band, centre = span_of(used), values.shape[-1] // 2
        if min(self.snapshots, band.stop - band.start) < 2:
            raise ValueError(
                "frames can be sent only over a response of two or more snapshots and subcarriers, "
                f"got {self.snapshots} and {band.stop - band.start}"
            )
        slack = min(spacing, grid.frame_bandwidth / 4)
        self._recorded = (band.start - centre) * spacing, (band.stop - 1 - centre) * spacing
        self.band = self._recorded[0] - slack, self._recorded[1] + slack
        if self.band[1] - self.band[0] < grid.frame_bandwidth:
            raise ValueError(self._outside_band(0))
        if self.snapshots * step < grid.frame_duration / 2:
            raise ValueError(
                f"the response lasts {self.snapshots * step:g} s, less than the half of frame "
                f"n = 0 that follows its first snapshot, {grid.frame_duration / 2:g} s"
            )

        pulse, widths = grid.pulse, (grid.duration / step, grid.bandwidth / spacing)
        self._pads = [
            math.ceil(shape.extent * width / 2) + REACH + 2
            for shape, width in zip((pulse.doppler, pulse.delay), widths, strict=True)
        ]
        self._top = band.stop - 1 - centre + self._pads[1]
        wide = continued(values[..., band].flip(-1), used[band].flip(0), self._pads[1])
        self._values = continued(wide.mT, used.new_ones(self.snapshots), self._pads[0]).mT

        # No grid carries a spread of more than half its period, so the rest can only be noise.
        by_delay = spectra.signal_spectrum(wide, _quiet(grid.delay_period * spacing))
        series = self._values[..., self._pads[1] : -self._pads[1]].mT
        by_doppler = spectra.signal_spectrum(series, _quiet(grid.doppler_period * step))
        lowest = by_doppler.new_full((len(values),), -0.5)
        self._time = _Axis(by_doppler, lowest, pulse.doppler, widths[0])
        self._frequency = _Axis(by_delay, spectra.first_delay(by_delay), pulse.delay, widths[1])
        self.delays, self.dopplers = self._frequency.spread / spacing, self._time.spread / step
        self._aliased = spectra.extent(by_doppler, lowest, ALIASED).abs() > 0.5 - spectra.EDGE

    def __getitem__(self, links: Tensor) -> "Replay":
        some = copy.copy(self)
        for name in ("_values", "_time", "_frequency", "_aliased", "delays", "dopplers"):
            setattr(some, name, getattr(self, name)[links])
        return some

    @full_precision
    def paths(self, frames: Tensor, start: Tensor) -> Paths:
        """The paths ``[B, F, P]`` of ``frames`` ``[F, 2]``, with frame 0 at ``start`` ``[B]``."""
        time, frequency = (x.squeeze(-1) for x in self.grid.locate(frames))
        self._check(frames, start.unsqueeze(-1) + time / self.step, frequency)
        rows, along_time = self._time.reader(time / self.step)
        columns, along_frequency = self._frequency.reader(self._top - frequency / self.spacing)
        rows, dtype = rows + start[:, None, None] + self._pads[0], self._values.dtype
        link = indices(range(len(start)), start.device)[:, None, None, None]
        patches = self._values[link, rows.unsqueeze(-1), columns.unsqueeze(-2)]
        gain = along_time.to(dtype) @ patches @ along_frequency.mT.to(dtype)
        doppler, delay = torch.broadcast_tensors(
            self._time.tones[:, None, :, None] / self.step,
            self._frequency.tones[:, None, None, :] / self.spacing,
        )
        return Paths(gain.flatten(-2), delay.flatten(-2), doppler.flatten(-2))

    def _check(self, frames: Tensor, position: Tensor, frequency: Tensor) -> None:
        outside = ((position < -1e-3) | (position > self.snapshots - 1 + 1e-3)).nonzero()
        if len(outside):
            link, frame = outside[0].tolist()
            raise ValueError(
                f"frame n = {int(frames[frame, 0])} falls on snapshot {position[link, frame]:.6g}, "
                f"outside the recorded time: {self.snapshots} snapshots {self.step:g} s apart, "
                "numbered from 0"
            )
        half = self.grid.frame_bandwidth / 2 * (1 - 1e-9)
        beyond = (frequency - half < self.band[0]) | (frequency + half > self.band[1])
        if beyond.any():
            raise ValueError(self._outside_band(int(frames[beyond][0, 1])))
        if self._aliased.any():
            warnings.warn(
                f"the Doppler spectrum reaches the edge of the snapshot rate, ±{0.5 / self.step:g} "
                "Hz, so it may be aliased, and the replay wrong between snapshots",
                stacklevel=5,
            )

    def _outside_band(self, m: int) -> str:
        low, high = ((m + side) * self.grid.frame_bandwidth / 1e6 for side in (-0.5, 0.5))
        return (
            f"frame m = {m} spans {low:g} to {high:g} MHz, outside the recorded band of "
            f"{self._recorded[0] / 1e6:g} to {self._recorded[1] / 1e6:g} MHz"
        )


def _quiet(period: float) -> float:
    """A safe share of a spectrum that holds noise alone, beside a grid's ``period`` in cycles."""
    return max((1 - period / 2) / 2, 0.05)
