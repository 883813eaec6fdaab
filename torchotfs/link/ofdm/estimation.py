"""An OFDM frame's channel from its own pilots: a Wiener filter over time and frequency at once.

The filter's statistics are not given to it. It starts from flat spectra within the largest delay
and Doppler, and moves the delay profile, the Doppler spectrum and the noise towards those under
which the frame's pilots are most likely.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, nonzero, phasor, power
from torchotfs.link.ofdm.layout import OfdmLayout

ROUNDS = 10
"""Updates of the statistics. The first gain the most: from 6 to 12 adds 0.1 dB of SINR."""

POINTS_PER_CELL = 3
"""Points of a spectrum per resolution cell, so that a path between two of them is still held."""

FIRST_NOISE, LEAST_NOISE = 0.05, 1e-9
"""Noise over the pilots' received power: where its fit starts, and what float64 still resolves."""


@dataclass(frozen=True)
class OfdmEstimate:
    """What the pilots of each frame show.

    Attributes:
        response: The channel's gain, ``[..., ofdm_symbols, subcarriers]``.
        error: Its expected squared error, were the fitted statistics true. The same shape.
        noise_var: Noise plus inter-carrier interference on an element, ``[..., 1, 1]``.
    """

    response: Tensor
    error: Tensor
    noise_var: Tensor


class OfdmEstimator(nn.Module):
    """Is told the largest delay and Doppler, as the Zak-OTFS receiver is, and nothing else.

    Args:
        layout: Gives the pilots and the largest delay.
        max_doppler: In Hz.
    """

    def __init__(self, layout: OfdmLayout, max_doppler: float) -> None:
        super().__init__()
        self.layout = layout
        self.max_doppler = checks.number("max_doppler", max_doppler, 0, layout.bandwidth / 2)

    @full_precision
    def forward(self, y: Tensor) -> OfdmEstimate:
        """Estimate the channel of each received frame ``[..., ofdm_symbols, subcarriers]``."""
        layout, y = self.layout, checks.as_complex("y", y)
        shape = layout.ofdm_symbols, layout.subcarriers
        checks.trailing_shape("y", y, shape, "OFDM symbols, subcarriers")
        rows, columns = layout.pilot_places(y.device)
        seen = (y[..., rows.unsqueeze(-1), columns] / layout.pilots(y)).to(torch.complex128)
        in_time = _waves(layout.times(y.device), -self.max_doppler, self.max_doppler)
        in_frequency = _waves(layout.frequencies(y.device), -layout.max_delay, 0)
        time, frequency, noise = _fit(seen.detach(), in_time[rows], in_frequency[columns])

        weighted, precision = _whitened(seen, time, frequency, noise)
        left, right = time.correlation(in_time), frequency.correlation(in_frequency)
        total = time.spectrum.sum(-1, keepdim=True) * frequency.spectrum.sum(-1, keepdim=True)
        error = (total - power(left) @ precision @ power(right).mT).clamp_min(0)
        real = y.dtype.to_real()
        response = (left @ weighted).to(y.dtype) @ right.mT.to(y.dtype)
        return OfdmEstimate(response, error.to(real), (noise * layout.pilot_energy).to(real))


class _Axis:
    """The pilots' covariance along time or frequency, in its eigenvectors.

    Args:
        waves: What each point of the spectrum looks like on the pilots, ``[pilots, points]``.
        spectrum: Power of each point, ``[..., 1, points]``.
    """

    def __init__(self, waves: Tensor, spectrum: Tensor) -> None:
        values, self.vectors = torch.linalg.eigh((waves * spectrum) @ waves.mH)
        self.values = values.clamp_min(0).unsqueeze(-1)
        self.spectrum, self.waves = spectrum, self.vectors.mH @ waves

    def correlation(self, everywhere: Tensor) -> Tensor:
        """Of the channel at every place with each eigenvector, ``[..., places, pilots]``."""
        return everywhere @ (self.waves * self.spectrum).mH

    def updated(self, weighted: Tensor, precision: Tensor, other: "_Axis") -> Tensor:
        """The spectrum after one step. Both matrices have this axis last."""
        found = other.values.mT @ power(weighted @ self.waves.conj())
        expected = other.values.mT @ precision @ power(self.waves)
        # Both axes step at once and their spectra multiply, so each takes half a step.
        return self.spectrum * (found / nonzero(expected)).sqrt()


def _waves(places: Tensor, low: float, high: float) -> Tensor:
    """``exp(j2π·place·x)`` ``[places, points]`` for x from ``low`` to ``high``."""
    points = math.ceil(POINTS_PER_CELL * (high - low) * float(places[-1] - places[0])) + 2
    x = torch.linspace(low, high, points, dtype=places.dtype, device=places.device)
    return phasor(places.unsqueeze(-1) * x)


def _whitened(seen: Tensor, time: _Axis, frequency: _Axis, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The pilots times their inverse covariance, and that inverse, in both axes' eigenvectors."""
    precision = 1 / (time.values * frequency.values.mT + noise)
    return time.vectors.mH @ seen @ frequency.vectors.conj() * precision, precision


def _fit(seen: Tensor, *waves: Tensor) -> tuple[_Axis, _Axis, Tensor]:
    """Both axes and the noise, by fixed-point steps on the likelihood of ``seen``."""
    level = nonzero(power(seen).mean((-2, -1), keepdim=True))
    time, frequency = (
        _Axis(w, level.sqrt().expand(*level.shape[:-1], w.shape[-1]) / w.shape[-1]) for w in waves
    )
    noise = FIRST_NOISE * level
    for _ in range(ROUNDS):
        weighted, precision = _whitened(seen, time, frequency, noise)
        surplus = power(weighted).sum((-2, -1), True) / precision.sum((-2, -1), True)
        noise = torch.maximum(noise * surplus, LEAST_NOISE * level)
        time, frequency = (
            _Axis(waves[0], time.updated(weighted.mT, precision.mT, frequency)),
            _Axis(waves[1], frequency.updated(weighted, precision, time)),
        )
    return time, frequency, noise
