"""Model selection between sharp paths and fading clusters.

Both models are fitted to the same estimates, and their log evidences are compared. Where the
clusters clearly lead, the paths' own covariance says little: it knows only of noise. The clusters'
posterior, with mean μ and variance σ², then judges the paths' prediction p, whose squared error is
|p − μ|² + σ². ``PathFit`` states that error. ``SpectrumFit`` weighs p against μ by it.
"""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.predict.paths.atoms import present
from torchotfs.predict.paths.model import FittedPaths
from torchotfs.predict.spectrum.posterior import Posterior
from torchotfs.predict.spectrum.whitening import Whitened

ALLOWANCE = 50.0
"""Nats by which the clusters may lead in evidence before they count, as both evidences are rough.
From three times that lead, only the clusters count."""

FEW_FRAMES = 15
"""From no more, clusters are hard to tell from sidelobes, and paths are cheap to fit."""

STEADY, STEADY_RAYS = 0.003, 0.05
"""Paths are worth a try if the spectra lose less than the first share of the energy ahead, or the
second where each cluster looks like one ray."""


def weight_of_clusters(clusters: Posterior, paths: FittedPaths, items: slice) -> float:
    """From 0, where paths explain a channel as well as clusters do, to 1.

    ``items`` are that channel's antenna pairs among ``paths``.
    """
    lead = clusters.evidence - _evidence_of_paths(clusters.whitened, paths, items)
    return min(max((lead / ALLOWANCE - 1) / 2, 0), 1)


def error_of_paths(
    predicted: Tensor, own: Tensor, mean: Tensor, variance: Tensor, weight: Tensor | float
) -> Tensor:
    """The expected squared error ``[..., T]`` of the paths' taps ``predicted`` ``[..., T, K, L]``.

    Args:
        predicted: By the paths.
        own: The error that they state themselves.
        mean: The clusters' prediction.
        variance: Its error.
        weight: From ``weight_of_clusters``.
    """
    judged = power((predicted - mean).detach()).sum((-2, -1)) + variance
    return own ** (1 - weight) * judged**weight


def combined(
    predicted: Tensor, error: Tensor, mean: Tensor, variance: Tensor
) -> tuple[Tensor, Tensor]:
    """The two predictions as one, and its error.

    They come from the same noise, so an average gains little. The weights are the inverse squares
    of the errors, which favours the better one more than inverse variances would.
    """
    # A phase that is lost costs twice the energy, and a prediction of zero only once.
    energy = nonzero(power(predicted.detach()).sum((-2, -1)).maximum(variance))
    lost = (error / (2 * energy)).clamp_max(1)
    predicted, error = predicted * (1 - lost)[..., None, None], energy * lost * (2 - lost)
    share = variance.square() / nonzero(variance.square() + error.square())
    taps = mean + (predicted - mean) * share[..., None, None]
    return taps, variance + (error - variance) * share


def may_be_fading(paths: FittedPaths) -> Tensor:
    """Whether clusters are worth fitting, ``[B]``. In a single frame, paths do as well."""
    some = present(paths.theta).any(-1)
    return some & (paths.unexplained > 0) & (paths.residual.shape[1] > 1)


def may_be_sharp(clusters: Posterior) -> bool:
    """Whether paths are worth fitting. On fading taps that takes seconds, and gains nothing."""
    if len(clusters.whitened.frames) <= FEW_FRAMES:
        return True
    if not _are_single_rays(clusters):
        return clusters.lost() < STEADY
    return clusters.learner.ray is not None or clusters.lost() < STEADY_RAYS


def _are_single_rays(clusters: Posterior) -> bool:
    """Whether most clusters keep their magnitude throughout the frames at the corner's time."""
    column, whitened = clusters.prior.column, clusters.whitened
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


def _evidence_of_paths(whitened: Whitened, paths: FittedPaths, items: slice) -> float:
    """By Laplace's method: of all paths, or of the strongest few with a phase of each frame's own.

    An oscillator's phase noise fills a fit with weak false paths, but its strong ones hold far
    beyond the reach of any spectrum.
    """
    root = whitened.frame_root[:, None, None] * whitened.row_root[:, None]
    strength, each = paths.each(items)
    strongest = (each[:, :, whitened.kept] * root).cumsum(0)
    residual = paths.residual[items][:, whitened.kept] * root
    snr = strength * whitened.frame_root.square().sum()
    place = math.log(paths.residual[0].numel()) * (strength > 0)
    price = ((len(residual) + 1) * snr.log1p() + place).cumsum(0)

    data = residual + strongest[-1]
    match = (data * strongest.conj()).sum((1, 3, 4))
    turn = match.angle()
    left = power(data - strongest * torch.exp(1j * turn)[:, None, :, None, None]).flatten(1).sum(1)
    # Each phase costs what it tells beyond their common scatter.
    phases = (2 * match.abs() * turn.square().mean(-1, keepdim=True)).log1p().sum(-1) / 2
    return -float(min(power(residual).sum() + price[-1], (left + price + phases).min()))
