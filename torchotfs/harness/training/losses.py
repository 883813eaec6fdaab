"""What training minimises."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from torchotfs._support import draws
from torchotfs._support.numerics import nonzero
from torchotfs.coding.qam import QAM
from torchotfs.harness.training.curriculum import Lesson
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


def link_loss(lesson: Lesson, belief: Belief, error: Tensor, bits_per_symbol: int) -> Tensor:
    """Cross-entropy of the LLRs after equaliser and demapper, in bits per coded bit ``[B]``.

    Each trial sends one frame, and the targets take turns. The equaliser is told the size of
    the taps' error, as a calibrated receiver would know it.
    """
    if lesson.channel is None:
        raise ValueError("the link loss needs the channel itself, not only its taps")
    grid, qam, count = lesson.scenario.grid, QAM(bits_per_symbol), len(lesson.targets)
    chosen: Sequence[int] = [trial % count for trial in lesson.seeds.trials]
    pick = (
        torch.arange(len(lesson), device=error.device)[:, None],
        lesson.targets.new_tensor(chosen)[:, None],
    )
    shape = len(lesson), 1, grid.size * bits_per_symbol
    bits = draws.integers(draws.fork(lesson.seeds, "bits"), shape, 2).to(error.device)

    link = Link(Layout(grid), lesson.tpnr_db)
    channel = lesson.channel.at(lesson.targets, grid)[pick][:, 0]
    y = link.send(channel, ORIGIN, qam.map(bits), generator=draws.fork(lesson.seeds, "target"))
    belief = Belief(belief.taps[pick], error[pick].detach(), belief.noise_var)
    return cross_entropy(qam.llrs(*link.equalise(y, belief)), bits).mean((1, 2))


def cross_entropy(llrs: Tensor, bits: Tensor) -> Tensor:
    """Of each of the sent ``bits`` given its LLR, in bits."""
    sent = bits.to(llrs.dtype)
    return binary_cross_entropy_with_logits(llrs, sent, reduction="none") / math.log(2)
