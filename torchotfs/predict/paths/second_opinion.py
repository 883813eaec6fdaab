"""The error of paths on a channel that is none: measured against a model that does describe it.

Under a posterior with mean μ and variance σ², any prediction p has the squared error
|p − μ|² + σ². A fit's own covariance knows only of noise, and on fading taps lies 20 dB too low.
So where a spectrum of fading clusters explains the estimates better than the paths do, its
posterior judges their prediction.
"""

import torch
from torch import Tensor

from torchotfs._support.numerics import power
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.paths.atoms import gains, present
from torchotfs.predict.paths.problem import Problem
from torchotfs.predict.spectrum.posterior import Posterior
from torchotfs.predict.spectrum.prior import Prior
from torchotfs.predict.spectrum.rays import evidence_of_paths
from torchotfs.predict.spectrum.whitening import Whitened

BENEFIT = 100.0
"""Nats by which paths may trail the spectrum and be taken at their word. From twice that, only
the spectrum counts."""


class SecondOpinion:
    """On the paths ``theta`` ``[1, P, D]`` that one item's ``problem`` has led to.

    Attributes:
        weight: From 0, where the paths explain the estimates as well as the spectrum, to 1.
    """

    def __init__(self, problem: Problem, theta: Tensor) -> None:
        data = problem.data.to(torch.complex128)
        whitened = Whitened(problem.geometry, data, 1 / problem.frame_weight)
        self._posterior = Posterior(Prior(whitened))
        self._energy = power(data).sum((-2, -1)).mean()
        behind = self._posterior.evidence - evidence_with_jitter(whitened, problem, theta)
        self.weight = min(max(behind / BENEFIT - 1, 0), 1)

    def error(self, seen: Geometry, predicted: Tensor, own: Tensor) -> Tensor:
        """Of the taps ``predicted`` ``[T, K, L]`` in ``seen``, whose fit states ``own`` ``[T]``."""
        mean, variance = self._posterior.predict(seen)
        judged = power(predicted * seen.twist() - mean[0]).sum((-2, -1)) + variance
        # A spectrum can run wild too, but knowing nothing costs no more than both energies.
        judged = judged.minimum(power(predicted).sum((-2, -1)) + self._energy)
        return own ** (1 - self.weight) * judged**self.weight


def evidence_with_jitter(whitened: Whitened, problem: Problem, theta: Tensor) -> float:
    """Of the paths ``[1, P, D]``, or of the strongest few with a phase of each frame's own.

    An oscillator's phase noise fills a fit with weak false paths, but its strong ones hold far
    beyond the reach of any spectrum.
    """
    paths = theta[present(theta)]
    data, strength = problem.data, power(gains(paths))
    models = problem[strength.new_zeros(len(paths)).long()].model(paths.unsqueeze(1)).cumsum(0)
    match = (problem.weighted(data) * models.conj()).sum((-2, -1))
    turn = match.angle()
    # Each phase costs what it tells beyond their common scatter.
    price = (2 * match.abs() * turn.square().mean(-1, keepdim=True)).log1p().sum(-1) / 2
    turned = data - models * torch.exp(1j * turn)[..., None, None]
    each = [
        evidence_of_paths(whitened, turned[i, None], strength[: i + 1]) - float(price[i])
        for i in range(len(paths))
    ]
    return max([evidence_of_paths(whitened, data - models[-1:], strength), *each])
