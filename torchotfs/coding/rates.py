"""Which MCS a post-equaliser SINR can carry. It guides searches; results come from decoding."""

import contextlib
import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import indices, nonzero, power
from torchotfs.coding.mcs import mcs_indices, order_and_rate
from torchotfs.coding.nr import NRCode
from torchotfs.coding.qam import QAM

CODE_GAP_DB = 1.0
"""From the capacity of bit-interleaved QAM to where NR's LDPC codes lose half their blocks."""

WATERFALL_DB = 0.15
"""Standard deviation of the SINR at which a block of a few thousand bits fails."""


def measured_sinr(received: Tensor, sent: Tensor) -> Tensor:
    """Linear SINR ``[...]`` of equalised symbols ``[..., S]``, whatever their real gain."""
    gain = (received * sent.conj()).real.sum(-1).clamp_min(0) / power(sent).sum(-1)
    return gain.square() / nonzero(power(received - gain.unsqueeze(-1) * sent).mean(-1))


def effective_sinr(symbols: Tensor, error_var: Tensor, sent: Tensor) -> Tensor:
    """The one linear SINR ``[...]`` with the capacity of ``symbols`` ``[..., S]`` that fade.

    The stated variances are scaled to the errors that occurred, so that no layout wins a search
    by understating them.
    """
    scale = (power(symbols - sent) / error_var).mean(-1, keepdim=True)
    return (1 / (error_var * scale)).log1p().mean(-1).expm1()


def block_error(sinr: Tensor, table: int = 1) -> Tensor:
    """Approximate BLER ``[..., MCS]`` of every MCS at a linear ``sinr`` ``[...]``."""
    margin = 10 * sinr.clamp_min(1e-12).log10().unsqueeze(-1) - sinr.new_tensor(thresholds(table))
    return torch.special.ndtr(-margin / WATERFALL_DB)


def highest_mcs(sinr: Tensor, table: int = 1, margin_db: float | Tensor = 0.0) -> Tensor:
    """The highest MCS ``[...]`` whose threshold a linear ``sinr`` passes by a margin, or else 0."""
    sinr = sinr / 10 ** (checks.as_real("margin_db", margin_db, sinr.device).to(sinr) / 10)
    reached = 10 * sinr.log10().unsqueeze(-1) >= sinr.new_tensor(thresholds(table))
    return (reached * indices(mcs_indices(table), sinr.device)).amax(-1)


@functools.cache
def usable_mcs(num_symbols: int, table: int = 1) -> tuple[int, ...]:
    """The MCS that fit so many symbols. In small frames the CRC pushes some past a rate of 1."""
    usable = []
    for mcs in mcs_indices(table):
        with contextlib.suppress(ValueError):
            usable.append(NRCode(mcs, num_symbols, table).mcs)
    if not usable:
        raise ValueError(f"no MCS of table {table} fits a frame of {num_symbols} symbols")
    return tuple(usable)


def adapted_code(mcs: int, num_symbols: int, table: int = 1) -> NRCode:
    """The code of ``mcs``. Where that does not fit, both ends of a link take the next below."""
    order_and_rate(mcs, table)
    usable = usable_mcs(num_symbols, table)
    return NRCode(max((i for i in usable if i <= mcs), default=usable[0]), num_symbols, table)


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
