"""An OFDM frame's channel from its own pilots: a Wiener filter over time and frequency at once.

The filter's statistics are not given to it. It starts from flat spectra within the largest delay
and Doppler, and moves the delay profile, the Doppler spectrum and the noise towards those under
which the frame's pilots are most likely. Once the decoder has spoken, every element
serves as a pilot in the same way.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, phasor, power
from torchotfs.inference.kronecker import Kronecker
from torchotfs.link.ofdm.carriers import trends
from torchotfs.link.ofdm.layout import OfdmLayout
from torchotfs.link.ofdm.statistics import fit
from torchotfs.receiver.knowledge import Knowledge

STEPS = 10
"""Updates of the statistics. The first gain the most: from 6 to 12 adds 0.1 dB of SINR."""

POINTS_PER_CELL = 3
"""Points of a spectrum per resolution cell, so that a path between two of them is still held."""

UNSEEN = 1e-8
"""Power, over the strongest, of a direction that no path within the spreads is taken to reach."""


@dataclass(frozen=True)
class _Gains(Knowledge[Tensor]):
    trends: Tensor | None = None
    spectra: tuple[Tensor, ...] = ()


class OfdmEstimate(_Gains):
    """What the pilots of each frame show.

    Attributes:
        mean: The channel's gain, ``[..., ofdm_symbols, subcarriers]``, also called ``response``.
        error: Its expected squared error, were the fitted statistics true. The same shape.
        noise_var: Noise plus inter-carrier interference on an element, ``[..., 1, 1]``.
        trends: How the gain moves within each OFDM symbol, ``[..., 2, ofdm_symbols, subcarriers]``.
        spectra: The fitted Doppler spectrum and delay profile, ``[..., 1, points]`` each.
    """

    def __init__(self, *fields: Any, **named: Any) -> None:
        if "response" in named:
            named["mean"] = named.pop("response")
        super().__init__(*fields, **named)

    @property
    def response(self) -> Tensor:
        """``mean``."""
        return self.mean


class OfdmEstimator(nn.Module):
    """Is told the largest delay and Doppler, as the Zak-OTFS receiver is, and nothing else.

    Args:
        layout: Gives the pilots and the largest delay.
        max_doppler: In Hz.
        steps: Updates of the statistics from the pilots.
    """

    def __init__(self, layout: OfdmLayout, max_doppler: float, steps: int = STEPS) -> None:
        super().__init__()
        self.layout, self.steps = layout, checks.whole("steps", steps)
        self.max_doppler = checks.number("max_doppler", max_doppler, 0, layout.bandwidth / 2)

    @full_precision
    def forward(self, y: Tensor) -> OfdmEstimate:
        """Estimate the channel of each received frame ``[..., ofdm_symbols, subcarriers]``."""
        layout, y = self.layout, checks.as_complex("y", y)
        shape = layout.ofdm_symbols, layout.subcarriers
        checks.trailing_shape("y", y, shape, "OFDM symbols, subcarriers")
        rows, columns = layout.pilot_places(y.device)
        seen = y[..., rows.unsqueeze(-1), columns] / layout.pilots(y)
        return self._smoothed(seen, layout.pilot_energy, ())

    @full_precision
    def renewed(self, old: OfdmEstimate, y: Tensor, mean: Tensor, variance: Tensor) -> OfdmEstimate:
        """A step of expectation maximisation from ``old``, with all elements as pilots.

        Args:
            old: The estimate so far.
            y: Received frames, less the inter-carrier interference that is known.
            mean: Of each element as sent, pilots included.
            variance: Of the same.
        """
        energy = power(mean) + variance
        step = y * mean.conj() - energy * old.response
        seen = old.response + step / energy.mean((-2, -1), keepdim=True)
        return self._smoothed(seen, self.layout.symbol_energy, old.spectra)

    def _smoothed(self, seen: Tensor, energy: float, spectra: tuple[Tensor, ...]) -> OfdmEstimate:
        """From readings of the pilots, or with the ``spectra`` so far, of all elements."""
        dtype, real = seen.dtype, seen.dtype.to_real()
        views = _views(self.layout, self.max_doppler, bool(spectra), seen.device)
        in_time, in_frequency, within = views
        seen = seen.to(torch.complex128)
        held = (in_time.basis.mH @ seen @ in_frequency.basis.conj()).unsqueeze(-3)
        steps, start = 1 if spectra else self.steps, tuple(x.squeeze(-2) for x in spectra)
        time, frequency, noise = fit(seen, held, (in_time.held, in_frequency.held), start, steps)

        posterior = Kronecker(held, time, frequency, noise)
        lefts = time.cross((in_time.everywhere * within.unsqueeze(-2)).flatten(0, 1))
        left, right = lefts.chunk(3, -2)[0], frequency.cross(in_frequency.everywhere)
        spectra = time.variances.unsqueeze(-2), frequency.variances.unsqueeze(-2)
        total = spectra[0].sum(-1, keepdim=True) * spectra[1].sum(-1, keepdim=True)
        error = (total - power(left) @ posterior.precision @ power(right).mT).clamp_min(0)
        gains = (lefts @ posterior.weights.squeeze(-3)).to(dtype) @ right.mT.to(dtype)
        gains = gains.unflatten(-2, (3, -1))
        variances = error.to(real), (noise[..., None, None] * energy).to(real)
        return OfdmEstimate(gains[..., 0, :, :], *variances, gains[..., 1:, :, :], spectra)


class _View:
    """What the points of a spectrum look like along time or frequency.

    Attributes:
        everywhere: At every place, ``[places, points]``.
        basis: Orthonormal, of what they can look like at the places that are read.
        held: The points in that basis, which is much smaller than dense pilots are many.
    """

    def __init__(self, everywhere: Tensor, read: Tensor) -> None:
        self.everywhere, tall = everywhere, read.shape[0] > read.shape[1]
        values, vectors = torch.linalg.eigh(read.mH @ read if tall else read @ read.mH)
        kept = values > UNSEEN * values[-1]
        self.basis = read @ vectors[:, kept] / values[kept].sqrt() if tall else vectors[:, kept]
        self.held = self.basis.mH @ read


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def _views(
    layout: OfdmLayout, max_doppler: float, whole: bool, device: torch.device
) -> tuple[_View, _View, Tensor]:
    """Of the pilots or the ``whole`` frame, and each Doppler's mean and trends in a symbol."""
    in_time = _waves(layout.times(device), -max_doppler, max_doppler)
    in_frequency = _waves(layout.frequencies(device), -layout.max_delay, 0)
    rows, columns = (slice(None), slice(None)) if whole else layout.pilot_places(device)
    dopplers = torch.linspace(-1, 1, in_time.shape[-1], dtype=torch.float64, device=device)
    within = trends(dopplers * max_doppler / layout.spacing, layout.subcarriers)
    return _View(in_time, in_time[rows]), _View(in_frequency, in_frequency[columns]), within


def _waves(places: Tensor, low: float, high: float) -> Tensor:
    """``exp(j2π·place·x)`` ``[places, points]`` for x from ``low`` to ``high``."""
    points = math.ceil(POINTS_PER_CELL * (high - low) * float(places[-1] - places[0])) + 2
    x = torch.linspace(low, high, points, dtype=places.dtype, device=places.device)
    return phasor(places.unsqueeze(-1) * x)
