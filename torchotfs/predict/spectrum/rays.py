"""Whether a channel may be a few sharp paths, and how well such paths explain it."""

import math

from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.predict.spectrum.posterior import Posterior
from torchotfs.predict.spectrum.prior import Prior
from torchotfs.predict.spectrum.whitening import Whitened

FEW_FRAMES = 15
"""From no more, clusters are hard to tell from sidelobes, and paths are cheap to fit."""

STEADY, STEADY_RAYS = 0.003, 0.05
"""Paths are worth a try if the spectra lose less than the first share of the energy ahead, or the
second where each cluster looks like one ray."""


def may_be_sharp(posterior: Posterior) -> bool:
    """Whether paths are worth fitting. On fading taps that takes seconds, and gains nothing."""
    if len(posterior.whitened.frames) <= FEW_FRAMES:
        return True
    if not _are_single_rays(posterior.prior):
        return posterior.lost() < STEADY
    return posterior.learner.ray is not None or posterior.lost() < STEADY_RAYS


def _are_single_rays(prior: Prior) -> bool:
    """Whether most clusters keep their magnitude throughout the frames at the corner's time."""
    column, whitened = prior.column, prior.whitened
    if not len(column.delay):
        return False
    tones = whitened.atoms(whitened.corner[None], whitened.doppler)[0]
    amplitudes = column.amplitudes.view(len(column.delay), -1, len(tones))
    score = power(amplitudes @ tones.conj()).sum(1) / power(tones).sum(0)
    best = score[:, 1:-1].argmax(-1, keepdim=True)
    before, top, after = score.gather(-1, best + best.new_tensor([0, 1, 2])).unbind(-1)
    top = top + (after - before).square() / (8 * nonzero(2 * top - before - after))
    left = (power(column.amplitudes).sum(-1) - top) / column.inverse.diagonal().real
    return bool(left.median() < 3 * column.amplitudes.shape[-1])


def evidence_of_paths(whitened: Whitened, residual: Tensor, strength: Tensor) -> float:
    """In the nats of ``Posterior.evidence``, by Laplace's method.

    Args:
        whitened: The estimates.
        residual: What the paths leave of them, ``[S, F, K, L]``.
        strength: Each path's power, ``[P]``.
    """
    weighted = (
        residual[:, whitened.kept] * whitened.frame_root[:, None, None] * whitened.row_root[:, None]
    )
    snr = strength[strength > 0] * whitened.frame_root.square().sum()
    price = (len(residual) + 1) * snr.log1p() + math.log(residual[0].numel())
    return -float(power(weighted).sum() + price.sum())
