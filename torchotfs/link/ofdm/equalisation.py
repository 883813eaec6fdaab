"""One tap for each element of an OFDM frame, and in turbo iterations, its leaks as well."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchotfs._support.batched import Batched
from torchotfs._support.numerics import power
from torchotfs.coding.qam import QAM
from torchotfs.link.format import Format
from torchotfs.link.ofdm.carriers import collected, leaked
from torchotfs.link.ofdm.estimation import OfdmEstimate, OfdmEstimator
from torchotfs.link.ofdm.layout import OfdmLayout
from torchotfs.link.receiver import Equalised
from torchotfs.receiver.equalisation.calibration import rescale

LEAST_GAIN = 1e-12
"""Power gain below which an element counts as erased, rather than being divided by zero."""

Refine = Callable[[Tensor, OfdmEstimate, Tensor, Tensor], tuple[Tensor, Tensor, OfdmEstimate]]


@dataclass(frozen=True)
class CarrierEqualiser:
    """For one stream at one antenna. ``refine`` makes each pass after the first."""

    refine: Refine

    def __call__(self, format: Format[OfdmLayout], y: Tensor, known: OfdmEstimate) -> Equalised:
        layout, gain = format.layout, power(known.mean).clamp_min(LEAST_GAIN)
        symbols = y * known.mean.conj() / (gain * layout.symbol_energy**0.5)
        variance = (known.noise_var / layout.symbol_energy + known.variance) / gain
        return layout.extract(symbols), layout.extract(variance)

    def calibrate(self, symbols: Tensor, error_var: Tensor, qam: QAM | None) -> Equalised:
        return symbols, rescale(symbols, error_var, qam)

    def iteration(
        self,
        format: Format[OfdmLayout],
        y: Tensor,
        known: OfdmEstimate,
        first: Equalised,
        qam: QAM | None,
    ) -> "LeakCancellation":
        return LeakCancellation(format, self.refine, y, known, *first)


def refined(
    estimator: OfdmEstimator,
    layout: OfdmLayout,
    y: Tensor,
    known: OfdmEstimate,
    mean: Tensor,
    variance: Tensor,
) -> tuple[Tensor, Tensor, OfdmEstimate]:
    """As ``OfdmLink.refine``."""
    energy = layout.symbol_energy
    x, variance = layout.fill(mean), layout.placed(variance * energy)
    if known.trends is None:
        raise ValueError("estimate must come from the link's estimator, or from an iteration")
    known = estimator.renewed(known, y - leaked(known.trends, x), x, variance)
    response, trends = known.mean, known.trends
    assert trends is not None
    left = y - response * x - leaked(trends, x)
    own, spread = power(response), power(trends).sum(-3)
    # The neighbours' errors leak in where the channel moves fastest.
    nearby = variance.mean(-1, keepdim=True)
    noise = (power(left) + own * variance).mean((-2, -1), keepdim=True)
    noise = torch.maximum(noise - (spread * nearby).mean((-2, -1), keepdim=True), noise / 4)
    direct = (noise + spread * nearby + known.variance * energy).clamp_min(LEAST_GAIN)
    # What a symbol has leaked lies under its neighbours, and so under their errors.
    beside = direct + own * nearby
    precision = (own / direct + spread / beside).clamp_min(LEAST_GAIN)
    step = response.conj() * left / direct + collected(trends, left) / beside
    symbols = layout.extract(x + step / precision) / energy**0.5
    return symbols, layout.extract(1 / precision) / energy, replace(known, noise_var=noise)


@dataclass(frozen=True)
class LeakCancellation(Batched):
    """A turbo iteration on frames ``y`` ``[B, ofdm_symbols, subcarriers]``."""

    format: Format[OfdmLayout]
    refine: Refine
    y: Tensor
    known: OfdmEstimate
    symbols: Tensor
    error_var: Tensor

    def following(self, llrs: Tensor, posterior: Tensor) -> Self:
        qam = self.format.block.qam
        symbols, variance, known = self.refine(self.y, self.known, *qam.moments(posterior))
        variance = rescale(symbols, variance, qam)
        return replace(self, known=known, symbols=symbols[:, None], error_var=variance[:, None])
