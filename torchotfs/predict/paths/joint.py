"""One fit over all antenna pairs, which share their delays and Dopplers."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchotfs.inference.pursuit import Fit, pursue, refine
from torchotfs.predict.bounds.signatures import regular_inverse
from torchotfs.predict.paths.atoms import DELAY, among_present
from torchotfs.predict.paths.finding.pursuit import FINAL_STEPS, SEARCH_STEPS, PathPursuit
from torchotfs.predict.paths.finding.search import strongest_path
from torchotfs.predict.paths.finding.splits import SEED
from torchotfs.predict.paths.problem import Problem, with_best_gains


@dataclass(frozen=True)
class JointProblem:
    """The ``Problem`` of each of S pairs, whose paths differ only in their gains.

    A path's row of ``theta`` ``[B, P, S·D]`` holds its parameters in each pair.
    """

    each: Problem
    pairs: int

    def __getitem__(self, items: Tensor) -> "JointProblem":
        return replace(self, each=self.each[self.places(items)])

    def places(self, items: Tensor) -> Tensor:
        """Where the pairs of ``items`` lie in ``each``."""
        places = torch.arange(len(self.each.data), device=items.device)
        return self._grouped(places)[items].flatten()

    def price(self, threshold: float) -> float:
        """The nats that a path must save: ``threshold``, and what noise gives its gains."""
        return threshold + self.pairs + 4 * math.sqrt(self.pairs - 1)

    def by_pair(self, theta: Tensor) -> Tensor:
        """``[B, P, S·D]`` as ``[B·S, P, D]``."""
        return theta.unflatten(-1, (self.pairs, -1)).transpose(1, 2).flatten(0, 1)

    def by_path(self, theta: Tensor) -> Tensor:
        """The inverse of ``by_pair``."""
        return self._grouped(theta).transpose(1, 2).flatten(2)

    def evaluate(self, theta: Tensor) -> Fit:
        """The fit at ``theta``. Its residual is ``[B, S, F, K, L]``."""
        each = self.each.evaluate(self.by_pair(theta))
        residual, cost, size = map(self._grouped, (each.residual, each.cost, each.size))
        return Fit(theta, residual, cost.sum(1), size.amax(1))

    def step(self, fit: Fit, damping: Tensor) -> tuple[Tensor, Tensor]:
        """The paths after a Gauss–Newton step, and the nats ``[B]`` that it should save."""
        theta = self.by_pair(fit.theta)
        linear = self.each.linearised(theta, fit.residual.flatten(0, 1))
        curvature, downhill = map(self._grouped, linear)
        own, follow, shared = self._eliminated(curvature, damping)
        gain, rest = downhill.unsqueeze(-1).split([own.shape[-1], shared.shape[-1]], -2)
        move = shared @ (rest - follow.mT @ gain).sum(1, keepdim=True)
        step = torch.cat([own @ gain - follow @ move, move.expand(-1, self.pairs, -1, -1)], -2)
        moved = self.each.inside(theta + step.view(theta.mT.shape).mT)
        return self.by_path(moved), (step.squeeze(-1) * downhill).sum((1, 2))

    def covariance(self, theta: Tensor) -> Tensor:
        """Of each pair's parameters, ``[B·C, D·P, D·P]``."""
        flat = self.by_pair(theta)
        curvature = self._grouped(self.each.curvature(flat))
        own, follow, shared = self._eliminated(curvature, theta.new_zeros(len(theta)))
        identity = torch.eye(shared.shape[-1], dtype=shared.dtype, device=shared.device)
        carried = torch.cat([-follow, identity.expand(*follow.shape[:2], -1, -1)], -2)
        inverse = carried @ shared @ carried.mT + nn.functional.pad(own, (0, len(identity)) * 2)
        return among_present(inverse.flatten(0, 1), flat) / 2

    def _grouped(self, x: Tensor) -> Tensor:
        return x.unflatten(0, (-1, self.pairs))

    def _eliminated(self, curvature: Tensor, damping: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Inverse curvature of the gains, how they follow the rest, and that of the rest."""
        count = curvature.shape[-1] // self.each.geometry.width * DELAY
        own = regular_inverse(curvature[..., :count, :count])
        follow = own @ curvature[..., :count, count:]
        reduced = curvature[..., count:, count:] - curvature[..., count:, :count] @ follow
        reduced = reduced.sum(1, keepdim=True)
        ridge = torch.diag_embed(reduced.diagonal(dim1=-2, dim2=-1) * damping[:, None, None])
        return own, follow, regular_inverse(reduced + ridge)


def pursue_jointly(pursuit: PathPursuit, whole: JointProblem) -> Fit:
    """Add the strongest path of the strongest mix of pairs, while that pays for all its gains."""
    pairs = whole.pairs

    def propose(items: Tensor, fit: Fit) -> tuple[Fit, Tensor, Tensor]:
        residual = fit.residual.flatten(0, 1)
        pursuit.weigh(whole.places(items), residual)
        each = whole[items].each
        cost = each.cost(whole.by_pair(fit.theta), residual).view(-1, pairs).sum(1)
        new = _strongest_in_a_mix(each, fit.residual).repeat(1, 1, pairs)
        return replace(fit, cost=cost), new, torch.ones_like(items, dtype=torch.bool)

    def settle(items: Tensor, theta: Tensor) -> Fit:
        problem = whole[items]
        # The first place pads until a path is found.
        theta = with_best_gains(problem.each, whole.by_pair(theta[:, theta.any(-1).any(0)]))
        return refine(problem, whole.by_path(theta), pairs, SEARCH_STEPS)

    none = whole.evaluate(whole.by_path(torch.zeros_like(whole.each.prior)))
    fit = pursue(none, propose, settle, whole.price(pursuit.threshold), pursuit.max_paths)
    return refine(whole, fit.theta, 0.01, 2 * FINAL_STEPS)


def _strongest_in_a_mix(each: Problem, residual: Tensor) -> Tensor:
    """The path ``[B, 1, D]`` in the principal component of ``residual`` ``[B, S, F, K, L]``."""
    weight = each.frame_weight.view(*residual.shape[:3], 1, 1).sqrt()
    rows = (residual * weight.to(residual.dtype)).flatten(2)
    strongest = torch.linalg.eigh(rows @ rows.mH).eigenvectors[..., -1:]
    mix = (strongest.mH @ rows).view_as(residual[:, 0])
    first = each[torch.arange(0, len(each.data), residual.shape[1], device=mix.device)]
    first.prior[..., :DELAY] = 0
    white = replace(first, data=mix, frame_weight=torch.ones_like(first.frame_weight))
    new = strongest_path(white, mix)[0]
    new[..., :DELAY] = SEED
    return new
