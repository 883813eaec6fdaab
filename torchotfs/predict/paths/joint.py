"""One fit over all antenna pairs, which share their delays and Dopplers."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.taps import Taps
from torchotfs.predict.bounds.signatures import regular_inverse
from torchotfs.predict.fits.paths import PathFit
from torchotfs.predict.inputs import antenna_pairs, observe
from torchotfs.predict.paths.atoms import DELAY, among_present, present
from torchotfs.predict.paths.finding.pursuit import FINAL_STEPS, SEARCH_STEPS, Pursuit
from torchotfs.predict.paths.finding.search import strongest_path
from torchotfs.predict.paths.model import PathModel
from torchotfs.predict.paths.problem import Problem, refine, with_best_gains
from torchotfs.predict.paths.uncertainty import Uncertainty


@dataclass(frozen=True)
class _JointProblem:
    """Each pair's ``Problem``, with parameters ``[B, C, P, D]`` that differ only in their gains."""

    each: Problem
    pairs: int

    def __getitem__(self, items: Tensor) -> "_JointProblem":
        places = torch.arange(len(self.each.data), device=items.device).view(-1, self.pairs)
        return replace(self, each=self.each[places[items].flatten()])

    def _grouped(self, x: Tensor) -> Tensor:
        return x.unflatten(0, (-1, self.pairs))

    @property
    def data(self) -> Tensor:
        return self._grouped(self.each.data)

    def model(self, theta: Tensor) -> Tensor:
        return self._grouped(self.each.model(theta.flatten(0, 1)))

    def tried(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        return theta, self.data - self.model(theta)

    def cost(self, theta: Tensor, residual: Tensor) -> Tensor:
        return self._grouped(self.each.cost(theta.flatten(0, 1), residual.flatten(0, 1))).sum(1)

    def inside(self, theta: Tensor) -> Tensor:
        return self.each.inside(theta)

    def step(self, theta: Tensor, residual: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        curvature, downhill = map(
            self._grouped, self.each.linearised(theta.flatten(0, 1), residual.flatten(0, 1))
        )
        own, follow, shared = self._eliminated(curvature, damping)
        gain, rest = downhill.unsqueeze(-1).split([own.shape[-1], shared.shape[-1]], -2)
        move = shared @ (rest - follow.mT @ gain).sum(1, keepdim=True)
        step = torch.cat(
            [own @ gain - follow @ move, move.expand(-1, self.pairs, -1, -1)], -2
        ).squeeze(-1)
        return step.unflatten(-1, (theta.shape[-1], -1)).mT, (step * downhill).sum((1, 2))

    def covariance(self, theta: Tensor) -> Tensor:
        """Of each pair's parameters, ``[B·C, D·P, D·P]``."""
        flat = theta.flatten(0, 1)
        curvature = self._grouped(self.each.curvature(flat))
        own, follow, shared = self._eliminated(curvature, theta.new_zeros(len(theta)))
        identity = torch.eye(shared.shape[-1], dtype=shared.dtype, device=shared.device)
        carried = torch.cat([-follow, identity.expand(*follow.shape[:2], -1, -1)], -2)
        inverse = carried @ shared @ carried.mT + nn.functional.pad(own, (0, len(identity)) * 2)
        return among_present(inverse.flatten(0, 1), flat) / 2

    def _eliminated(self, curvature: Tensor, damping: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Inverse curvature of the gains, how they follow the rest, and that of the rest."""
        count = curvature.shape[-1] // self.each.geometry.width * DELAY
        own = regular_inverse(curvature[..., :count, :count])
        follow = own @ curvature[..., :count, count:]
        reduced = curvature[..., count:, count:] - curvature[..., count:, :count] @ follow
        reduced = reduced.sum(1, keepdim=True)
        ridge = torch.diag_embed(reduced.diagonal(dim1=-2, dim2=-1) * damping[:, None, None])
        return own, follow, regular_inverse(reduced + ridge)


class JointPathFit(PathFit):
    """``PathFit`` for estimates ``[..., R, T, F, K, L]``: shared paths, and a gain for each pair.

    It assumes no array geometry. Its gradients leave out the curvature that the residual adds,
    which is as small as the noise.
    """

    @full_precision
    def fit(
        self,
        estimates: Taps,
        frames: checks.Frames,
        noise_var: float | Tensor | None = None,
        start: Paths | None = None,
    ) -> PathModel:
        """Find the paths ``[..., R, T, P]``. It takes no ``start``."""
        if start is not None:
            raise ValueError("start: a joint fit always begins afresh")
        pairs, seen = math.prod(antenna_pairs(estimates)), observe(estimates, frames, noise_var)
        data, pursuit = self._begin(seen)
        pursuit.problem = replace(pursuit.problem, expanded=False)
        with torch.no_grad():
            theta = self._pursue(pursuit, pairs)
            covariance = _JointProblem(pursuit.problem, pairs).covariance(theta)
        if data.requires_grad or pursuit.learns_noise:
            problem = _JointProblem(pursuit.attached(data, theta.flatten(0, 1)), pairs)
            residual = problem.data - problem.model(theta)
            step = problem.step(theta, residual, theta.new_zeros(len(theta)))[0]
            theta = theta + step - step.detach()
        doubt = Uncertainty(covariance, torch.zeros_like(pursuit.noise), {})
        return PathModel(seen, pursuit.geometry, theta.flatten(0, 1), pursuit.noise, doubt)

    def _pursue(self, pursuit: Pursuit, pairs: int) -> Tensor:
        """Add the strongest path of the strongest mix of pairs, while that pays for its gains."""
        whole, device = _JointProblem(pursuit.problem, pairs), pursuit.data.device
        residual = whole.data.clone()
        places = torch.arange(len(pursuit.data), device=device).view(-1, pairs)
        theta = pursuit.energy.new_zeros(len(places), pairs, 0, pursuit.geometry.width)
        live = torch.arange(len(places), device=device)
        price = pursuit.threshold + pairs + 4 * math.sqrt(pairs - 1)
        for _ in range(self.max_paths):
            pursuit.weigh(places[live].flatten(), residual[live].flatten(0, 1))
            problem, left = whole[live], residual[live]
            weight = problem.each.frame_weight.view(*left.shape[:3], 1, 1).sqrt()
            rows = (left * weight.to(left.dtype)).flatten(2)
            strongest = torch.linalg.eigh(rows @ rows.mH).eigenvectors[..., -1:]
            mix = (strongest.mH @ rows).view_as(left[:, 0])
            first = problem.each[places[: len(live), 0]]
            prior = first.prior * first.prior.new_tensor([0, 0, 1, 1, 1][: theta.shape[-1]])
            white = replace(
                first, data=mix, frame_weight=torch.ones_like(first.frame_weight), prior=prior
            )
            new = strongest_path(white, mix)[0].unsqueeze(1).repeat(1, pairs, 1, 1)
            new[..., :DELAY] = 1e-9
            grown = torch.cat([theta[live], new], 2)
            grown = with_best_gains(problem.each, grown.flatten(0, 1)).view_as(grown)
            before = problem.cost(theta[live], left)
            grown, left, cost = refine(
                problem, grown, torch.ones_like(before) * pairs, SEARCH_STEPS
            )
            pays = cost < before - price
            theta, live = nn.functional.pad(theta, (0, 0, 0, 1)), live[pays]
            theta[live], residual[live] = grown[pays], left[pays]
            if not len(live):
                break
        theta = theta[:, :, : max(int(present(theta).sum(-1).max()), 1)]
        return refine(whole, theta, theta.new_full((len(theta),), 0.01), 2 * FINAL_STEPS)[0]
