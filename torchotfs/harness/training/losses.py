"""What training minimises."""

import math

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchotfs._support import draws
from torchotfs._support.numerics import nonzero
from torchotfs.channel.taps import Taps
from torchotfs.coding.qam import QAM
from torchotfs.harness.training.batches import Batch, TapBatch
from torchotfs.link.belief import Belief
from torchotfs.link.single import Link
from torchotfs.waveform.grid import ORIGIN
from torchotfs.waveform.layouts.point import Layout

ERROR_FLOOR = 1e-4
"""An NMSPE below −40 dB is worth nothing more to a link, so the loss flattens there."""


def nmspe_loss(error: Tensor, energy: Tensor) -> Tensor:
    """Mean NMSPE in dB ``[B]`` of squared ``error`` and true ``energy``, both ``[B, T]``.

    Averaging in dB keeps the far targets and the hard trials from drowning out the others.
    """
    mean = energy.mean(-1, keepdim=True)
    # Where a drive has no path or a recording is blank, there is nothing to learn.
    return 10 * (error / nonzero(mean) + ERROR_FLOOR).log10().mean(-1) * (mean[..., 0] > 0)


def link_loss(batch: Batch, taps: Taps, error: Tensor, bits_per_symbol: int) -> Tensor:
    """Cross-entropy of the LLRs after equaliser and demapper, in bits per coded bit ``[B]``.

    Each trial sends one frame, and the targets take turns. The equaliser is told the size of
    the taps' error, as a calibrated receiver would know it.
    """
    if not isinstance(batch, TapBatch) or batch.channel is None:
        raise ValueError("the link loss sends frames, so it cannot train on channel state or taps")
    assert batch.grid and batch.tpnr_db is not None and batch.noise_var is not None
    grid, qam, count = batch.grid, QAM(bits_per_symbol), len(batch.targets)
    chosen = [trial % count for trial in batch.seeds.trials]
    pick = (
        torch.arange(len(batch), device=error.device)[:, None],
        batch.targets.new_tensor(chosen)[:, None],
    )
    shape = len(batch), 1, grid.size * bits_per_symbol
    bits = draws.integers(draws.fork(batch.seeds, "bits"), shape, 2).to(error.device)

    link = Link(Layout(grid), batch.tpnr_db)
    channel = batch.channel.at(batch.targets, grid)[pick][:, 0]
    y = link.send(channel, ORIGIN, qam.map(bits), generator=draws.fork(batch.seeds, "target"))
    belief = Belief(taps[pick], error[pick].detach(), batch.noise_var.mean(-1, keepdim=True))
    return cross_entropy(qam.llrs(*link.equalise(y, belief)), bits).mean((1, 2))


def cross_entropy(llrs: Tensor, bits: Tensor) -> Tensor:
    """Of each of the sent ``bits`` given its LLR, in bits."""
    sent = bits.to(llrs.dtype)
    return binary_cross_entropy_with_logits(llrs, sent, reduction="none") / math.log(2)
