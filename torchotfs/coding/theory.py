"""Exact error rates of uncoded BPSK and Gray QAM, decided for the nearest point.

The channel is white noise, or with ``fading`` one Rayleigh gain of unit mean power per frame,
which the receiver knows. ``snr_db`` is the mean Es/N₀. Results are float64, in its shape.
"""

import math

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import indices
from torchotfs.coding.qam import QAM

LOG_POWERS = range(-3000, 200)
LOG_STEP = 0.02
"""The fades that are averaged over are exp(LOG_STEP · LOG_POWERS): from −260 dB to 17 dB."""


def bit_error_rate(bits_per_symbol: int, snr_db: float | Tensor, fading: bool = False) -> Tensor:
    """The share of wrong bits.

    Example:
        >>> round(float(bit_error_rate(1, 0.0)), 4)
        0.0786
    """
    levels, margin = _axis(bits_per_symbol, snr_db)
    labels = levels.argsort().tolist()
    # Crossing the threshold that lies 2·step + 1 half-distances out makes a bit wrong, or right.
    weights = [0] * (len(labels) - 1)
    for place, sent in enumerate(labels):
        for outwards in labels[place:], labels[place::-1]:
            wrong = [(sent ^ label).bit_count() for label in outwards]
            for step in range(len(wrong) - 1):
                weights[step] += wrong[step + 1] - wrong[step]
    ratio = margin.unsqueeze(-1) * (2 * indices(range(len(weights)), margin.device) + 1) ** 2
    if fading:
        crossed = 0.5 / ((1 + ratio) * (1 + (ratio / (1 + ratio)).sqrt()))
    else:
        crossed = torch.erfc(ratio.sqrt()) / 2
    return crossed @ margin.new_tensor(weights) / (len(labels) * math.log2(len(labels)))


def frame_error_rate(
    bits_per_symbol: int, snr_db: float | Tensor, num_symbols: int, fading: bool = False
) -> Tensor:
    """The share of frames of ``num_symbols`` symbols with any wrong bit."""
    levels, margin = _axis(bits_per_symbol, snr_db)
    decisions = checks.whole("num_symbols", num_symbols) * min(bits_per_symbol, 2)

    def in_noise(ratio: Tensor) -> Tensor:
        wrong = (1 - 1 / len(levels)) * torch.erfc(ratio.sqrt())
        return -torch.expm1(decisions * torch.log1p(-wrong))

    if not fading:
        return in_noise(margin)
    # Over the logarithm of the fade the integrand is smooth, so a plain sum is exact to rounding.
    fade = (LOG_STEP * indices(LOG_POWERS, margin.device, torch.float64)).exp()
    return in_noise(margin.unsqueeze(-1) * fade) @ (LOG_STEP * fade * (-fade).exp())


def _axis(bits_per_symbol: int, snr_db: float | Tensor) -> tuple[Tensor, Tensor]:
    """The levels of one axis by label, and their squared half-distance over N₀."""
    levels = QAM(bits_per_symbol).levels(torch.float64)
    snr = 10 ** (checks.as_real("snr_db", snr_db).double() / 10)
    return levels, snr * float(levels.abs().min()) ** 2
