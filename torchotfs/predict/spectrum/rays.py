"""Whether a channel may be a few sharp paths, and how well such paths explain it."""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.predict.spectrum.looks import Looks
from torchotfs.predict.spectrum.prior import Prior

FEW_FRAMES = 15
"""From no more, clusters are hard to tell from sidelobes, and paths are cheap to fit."""

FEW_LINES = 8
"""Peaks in the spectra, besides two for each cluster, up to which paths are worth a try."""


def may_be_sharp(prior: Prior) -> bool:
    """Whether paths are worth fitting. On fading taps that takes seconds, and gains nothing."""
    if len(prior.looks.frames) <= FEW_FRAMES or _are_single_rays(prior):
        return True
    snr = prior.spectra.own * power(prior.row.atoms).sum(0)
    peaks = (snr == torch.max_pool1d(snr, 3, 1, 1)) & (snr > 10)
    crowded = (snr > 10).sum() > 25 * FEW_LINES
    few = peaks.sum() <= 2 * len(prior.delay) + FEW_LINES
    return bool(few and prior.spectra.sharpness.mean() > 0.5) or bool(
        peaks.sum() <= FEW_LINES and not crowded
    )


def _are_single_rays(prior: Prior) -> bool:
    """Whether most clusters keep their magnitude throughout the frames at the corner's time."""
    column, looks = prior.column, prior.looks
    if not len(column.delay):
        return False
    tones = looks.atoms(looks.corner[None])[0]
    amplitudes = column.amplitudes.view(len(column.delay), -1, len(tones))
    score = power(amplitudes @ tones.conj()).sum(1) / power(tones).sum(0)
    best = score[:, 1:-1].argmax(-1, keepdim=True)
    before, top, after = score.gather(-1, best + best.new_tensor([0, 1, 2])).unbind(-1)
    top = top + (after - before).square() / (8 * nonzero(2 * top - before - after))
    left = (power(column.amplitudes).sum(-1) - top) / column.inverse.diagonal().real
    return bool(left.median() < 3 * column.amplitudes.shape[-1])


def evidence_of_paths(looks: Looks, residual: Tensor, strength: Tensor) -> float:
    """In the nats of ``Posterior.evidence``, by Laplace's method.

    Args:
        looks: The estimates.
        residual: What the paths leave of them, ``[S, F, K, L]``.
        strength: Each path's power, ``[P]``.
    """
    weighted = residual[:, looks.kept] * looks.frame_root[:, None, None] * looks.row_root[:, None]
    snr = strength[strength > 0] * looks.frame_root.square().sum()
    price = (len(residual) + 1) * snr.log1p() + math.log(residual[0].numel())
    return -float(power(weighted).sum() + price.sum())
