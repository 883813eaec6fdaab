"""The noise of each frame and each delay tap, estimated from what a fit leaves."""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, power

SIGNIFICANT = 5.0
"""A row or a frame gets its own noise level when it is this many deviations off the others'."""

UNEVEN = 30.0
"""Ratio between the frames' given variances from which the cleanest may count for less."""

STRAY = 2.0
"""Ratio by which a frame's noise must clearly pass the given one before that is overruled."""

LEFT_OUT = 1e10
"""Variance of a lost frame, over that of the noisiest other one."""

LOG_BIAS, LOG_DEVIATION = 0.5772, 1.28
"""Of the log of a Gaussian sample's power: Euler's constant, and π/√6."""


def noise_levels(
    residual: Tensor, given: Tensor | None, floor: Tensor, afresh: bool, lost: Tensor
) -> tuple[Tensor, Tensor]:
    """Each frame's noise variance ``[B, F]``, and each delay tap's weight ``[B, K]``, at most 1.

    Args:
        residual: ``[B, F, K, L]``. It may still hold paths.
        given: The frames' variance ``[B, F]``, if it is known.
        floor: The least variance, ``[B, 1]``.
        afresh: Whether the search began without paths. Otherwise ``given`` always holds: a
            tracker wants its newest frame to dominate where a path has appeared.
        lost: Frames ``[B, F]`` that count for nothing.
    """
    _, frames, rows, columns = residual.shape
    # The first good frame stands in for the lost ones, so that they move no level.
    source = torch.where(lost, lost.byte().argmin(1, True), indices(range(frames), lost.device))
    given = None if given is None else given.gather(1, source)
    strength = power(residual).clamp_min(torch.finfo(residual.dtype).tiny)
    means, logs = strength.mean(-1).double(), strength.log().mean(-1).double()
    means, logs = (x.take_along_dim(source.unsqueeze(-1), 1) for x in (means, logs))
    noise = _level(means, logs, 2).maximum(floor)
    if given is None:
        common = noise.log().mean(1, keepdim=True)
        alike = (noise.log() - common).abs() < _margin(rows * columns)
        noise = torch.where(alike.all(1, keepdim=True), common.exp(), noise)
    else:
        given = given.double().maximum(floor)
        # In a clean frame, the paths not yet found disturb more than the noise. At its given
        # weight it would drown out the others, and alone it cannot tell close paths apart.
        uneven = afresh & (given.amax(1, keepdim=True) > UNEVEN * given.amin(1, keepdim=True))
        ratio, margin = noise / given, _margin(rows * columns)
        # A frame that is far noisier than it is said to be, unlike the others, counts for less.
        stray = ratio / ratio.kthvalue(frames // 4 + 1, 1, keepdim=True).values.clamp_min(1)
        # Noise fills all taps alike, which what the paths miss does not.
        white = afresh & (means.mean(2) < STRAY * noise)
        given = torch.where(white & (stray.log() > margin + math.log(STRAY)), given * stray, given)
        noise = noise.where(uneven & (ratio.log() > margin), given)
    excess = _level(means / noise[..., None], logs - noise.log()[..., None], 1)
    noise = noise.where(~lost, LEFT_OUT * noise.amax(1, keepdim=True))
    return noise, torch.where(excess.log() > _margin(frames * columns), 1 / excess, 1.0)


def excess(residual: Tensor, frame_weight: Tensor) -> Tensor:
    """The nats ``[B]`` by which ``residual`` ``[B, F, K, L]`` is clearly more than noise."""
    heard = frame_weight * LEFT_OUT > 2 * frame_weight.amax(-1, keepdim=True)
    samples = heard.sum(-1) * residual[0, 0].numel()
    nats = (power(residual).sum((2, 3)) * frame_weight).sum(-1)
    # The margin covers the scatter of the residual, and that of a noise level estimated apart.
    return (nats - samples - 4 * samples.sqrt()).clamp_min(0)


def _level(means: Tensor, logs: Tensor, dim: int) -> Tensor:
    # The geometric mean is little moved by paths not yet found. The bound is for estimates that
    # are mostly zeros.
    return torch.maximum((logs.mean(dim) + LOG_BIAS).exp(), means.mean(dim) / 8)


def _margin(samples: int) -> float:
    return SIGNIFICANT * LOG_DEVIATION / math.sqrt(samples)
