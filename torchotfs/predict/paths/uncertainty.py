"""How far a fit can be trusted, also where paths do not describe the channel.

The two allowances are empirical. They were set on fading taps, slow clusters, phase noise and
drives, and both vanish for paths that stand apart and explain the frames.
"""

from typing import NamedTuple

from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.predict.bounds.signatures import regular_inverse
from torchotfs.predict.paths.atoms import among_present, gains, present
from torchotfs.predict.paths.noise import excess
from torchotfs.predict.paths.problem import Problem

MISFIT_SAMPLES = 200
"""Nats of misfit that mislead a fit as much as its noise does. They lie near the paths."""

BARELY_SURE, BLURRED = 200.0, 10.0
"""A path is barely resolved if its power is less than the first times its gain's variance, and
its neighbours have raised that variance by more than the second."""

HIDDEN = 8.0
"""Where paths are barely resolved, more have merged. They add this many times the covariance."""

CROWD = 3.0
"""Barely resolved paths from which they may stand for fading taps."""


class Uncertainty(NamedTuple):
    """Of a fit to ``[B]`` items.

    Attributes:
        covariance: Of the parameters, ``[B, D·P, D·P]``.
        unexplained: Each frame's energy that is more than noise, ``[B, F]``.
        doubtful: The problem of each item whose channel may be no set of paths, by its place.
    """

    covariance: Tensor
    unexplained: Tensor
    doubtful: dict[int, Problem]


def uncertainty(problem: Problem, theta: Tensor, residual: Tensor) -> Uncertainty:
    """Of the paths ``theta``, which leave ``residual``."""
    curvature, weight, count = 2 * problem.curvature(theta), problem.frame_weight, theta.shape[1]
    covariance = among_present(regular_inverse(curvature), theta)
    variance = covariance.diagonal(dim1=1, dim2=2)[:, : 2 * count].unflatten(1, (2, -1)).sum(1)
    variance = nonzero(variance)
    sure = power(gains(theta)) / variance
    blur = variance * curvature.diagonal(dim1=1, dim2=2)[:, :count] / 2
    barely = present(theta) / (1 + (sure / BARELY_SURE) ** 2) / (1 + (BLURRED / blur) ** 2)
    barely, misfit = barely.sum(-1), excess(residual, weight)
    inflation = 1 + HIDDEN * barely / (1 + barely) + misfit / MISFIT_SAMPLES

    above = (power(residual).sum((2, 3)) * weight - residual.shape[2:].numel()).clamp_min(0)
    share = above / nonzero(above.sum(-1, keepdim=True))
    unexplained = share * (misfit / weight.mean(-1)).unsqueeze(-1)
    # Within a single frame, paths describe fading taps as well as a spectrum does.
    doubtful = ((misfit > 0) | (barely > CROWD)) & present(theta).any(-1) & (weight.shape[-1] > 1)
    problems = {int(item): problem[item] for item in doubtful.nonzero()}
    return Uncertainty(covariance * inflation[:, None, None], unexplained, problems)
