"""Which MCS a post-equaliser SINR can carry. It guides searches; results come from decoding."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchotfs._support.numerics import indices, nonzero, power
from torchotfs.coding.mcs import mcs_indices, order_and_rate
from torchotfs.coding.qam import QAM

CODE_GAP_DB = 1.0
"""From the capacity of bit-interleaved QAM to where NR's LDPC codes lose half their blocks."""

WATERFALL_DB = 0.15
"""Standard deviation of the SINR at which a block of a few thousand bits fails."""


def measured_sinr(received: Tensor, sent: Tensor) -> Tensor:
    """Linear SINR ``[...]`` of equalised symbols ``[..., S]``, whatever their real gain."""
    gain = (received * sent.conj()).real.sum(-1).clamp_min(0) / power(sent).sum(-1)
    return gain.square() / nonzero(power(received - gain.unsqueeze(-1) * sent).mean(-1))


def block_error(sinr: Tensor, table: int = 1) -> Tensor:
    """Approximate BLER ``[..., MCS]`` of every MCS at a linear ``sinr`` ``[...]``."""
    margin = 10 * sinr.clamp_min(1e-12).log10().unsqueeze(-1) - sinr.new_tensor(thresholds(table))
    return torch.special.ndtr(-margin / WATERFALL_DB)


def highest_mcs(sinr: Tensor, table: int = 1) -> Tensor:
    """The highest MCS ``[...]`` whose threshold a linear ``sinr`` reaches, or else 0."""
    reached = 10 * sinr.log10().unsqueeze(-1) >= sinr.new_tensor(thresholds(table))
    return (reached * indices(mcs_indices(table), sinr.device)).amax(-1)


def bits_per_symbol(table: int = 1) -> list[float]:
    """Nominal information bits per symbol of every MCS."""
    return [math.prod(order_and_rate(mcs, table)) for mcs in mcs_indices(table)]


@functools.cache
def thresholds(table: int = 1) -> tuple[float, ...]:
    """SINR in dB at which each MCS loses about half its blocks."""
    sinr_db = np.linspace(-15, 32, 95)
    pairs = [order_and_rate(mcs, table) for mcs in mcs_indices(table)]
    curves = {order: _capacity(order, sinr_db) for order in {order for order, _ in pairs}}
    return tuple(
        float(np.interp(rate, curves[order], sinr_db)) + CODE_GAP_DB for order, rate in pairs
    )


def _capacity(order: int, sinr_db: np.ndarray) -> np.ndarray:
    """Information per coded bit of Gray QAM in Gaussian noise, by Gauss–Hermite quadrature."""
    qam, (nodes, weights) = QAM(order), np.polynomial.hermite.hermgauss(24)
    # The two axes are alike, so both carry the same labels and the same noise.
    labels = np.arange(2 ** (order // 2))[:, None] >> np.arange(order // 2) & 1
    bits = torch.from_numpy(labels.repeat(2, -1))
    variance = torch.from_numpy(10 ** (-sinr_db / 10))[:, None, None, None]
    noise = (1 + 1j) * variance.sqrt() * torch.from_numpy(nodes)[:, None, None]
    llrs = qam.llrs(qam.map(bits, torch.complex128) + noise, variance)
    loss = torch.nn.functional.softplus(llrs * (1 - 2 * bits)).mean((-2, -1)).numpy()
    return np.maximum.accumulate(1 - loss @ weights / (math.sqrt(math.pi) * math.log(2)))
