"""How many paths there are: add the strongest, refine all, and drop what is not needed."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.predict.bounds.signatures import regular_inverse
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.paths.atoms import DELAY, RATE, gains, present, to_paths
from torchotfs.predict.paths.expansion import missed
from torchotfs.predict.paths.finding.search import strongest_path
from torchotfs.predict.paths.finding.splits import best_additions
from torchotfs.predict.paths.noise import excess, noise_levels
from torchotfs.predict.paths.problem import Problem, refine, with_best_gains

FALSE_ALARM = 1e-3
"""Rough chance that noise alone passes for a path."""

SEARCH_STEPS, PRUNE_STEPS, FINAL_STEPS = 8, 2, 20
"""Most Gauss–Newton steps after new paths, after dropping one on the way, and at the end."""

SEARCH_SHARE, FINAL_SHARE = 0.05, 2e-3
"""Steps also end once they promise less than this share of what is still unexplained."""

EXPANDABLE = 3e-3
"""Share of a typical moving path that an ``Expansion`` may miss. The rest is allowed for."""

GROSS_MISFIT = 200
"""Nats left unexplained at which the prior on the gains counts twice in the last refinement."""


def exact_taps(geometry: Geometry, theta: Tensor) -> Tensor:
    """The paths' taps by Theorem 3 itself, in the form of the data."""
    channel = EffectiveChannel(geometry.grid, geometry.delay, geometry.doppler)
    return geometry.prepared(channel(to_paths(geometry, theta), geometry.frames).values)


class Pursuit:
    """One fit of a batch. Each item goes its own way, and leaves when it is done.

    Args:
        geometry: Frames and window.
        data: Estimates from ``Geometry.prepared``, ``[B, F, K, L]``.
        noise_var: ``[B, F]``, if known.
        rate_std: Of the prior on the Doppler rate, in bins per T.
        max_paths: The most that are fitted.

    Attributes:
        problem: With the weights that the fit has settled on.
        noise: The variance behind them, ``[B, F]``.
        afresh: False if it goes on from an earlier fit.
        splits_only: Whether new paths are taken only beside known ones.
        abandoned: The items ``[B]`` that ``run`` gave up on.
    """

    def __init__(
        self,
        geometry: Geometry,
        data: Tensor,
        noise_var: Tensor | None,
        rate_std: float,
        max_paths: int,
    ) -> None:
        self.geometry, self.data, self.given = geometry, data, noise_var
        self.rate_std, self.max_paths, self.afresh = rate_std, max_paths, True
        self.splits_only = False
        self.energy = nonzero(power(data).sum((2, 3)).mean(1).double())
        # A wide prior on the gains keeps two nearby paths from cancelling at huge amplitudes.
        prior = self.energy.new_zeros(len(data), 1, geometry.width)
        prior[..., :DELAY], prior[..., RATE:] = 1 / self.energy[:, None, None], 0.5 / rate_std**2
        weights = (self.energy.new_ones(len(data), size) for size in data.shape[1:3])
        typical = prior.new_tensor([1, 0, 0, 1, rate_std][: geometry.width]).view(1, 1, -1)
        expanded = float(missed(geometry, typical).max()) < EXPANDABLE
        self.problem = Problem(
            geometry, data.clone(), next(weights), next(weights), prior, expanded
        )
        self.abandoned = torch.zeros_like(self.energy, dtype=torch.bool)
        self.noise = torch.ones_like(self.problem.frame_weight)
        spans = geometry.frames.amax(0) - geometry.frames.amin(0) + 1
        cells = data.shape[2:].numel() * float(spans.prod())
        self.threshold = math.log(cells / FALSE_ALARM)
        self.sparse = 2 * len(geometry.frames) < int(spans.sum())
        self.defect = _defect(geometry)
        rounding = (16 * torch.finfo(data.dtype).eps) ** 2
        self.floor = (
            self.energy * max(rounding, self.defect**2, 1e-20) * data.shape[1] / self.threshold
        )

    def part(self, items: Tensor, frames: Tensor | None = None) -> "Pursuit":
        """A fresh fit of some items, in all frames or in those that the mask ``frames`` picks."""
        whole, kept = self.geometry, slice(None) if frames is None else frames
        geometry = Geometry.around(
            whole.grid, whole.delay, whole.doppler, whole.frames[kept], whole.carrier_frequency
        )
        given = None if self.given is None else self.given[items][:, kept]
        return Pursuit(geometry, self.data[items][:, kept], given, self.rate_std, self.max_paths)

    def run(
        self,
        start: Tensor | None = None,
        hop: bool = False,
        give_up: Callable[[Tensor], Tensor] | None = None,
        rough: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """The paths ``[B, P, D]``, strongest first, and their residual.

        Args:
            start: Paths to go on from.
            hop: They may lie a sidelobe off.
            give_up: Says of each item's paths whether to leave them as they are.
            rough: The result is only a start, and needs no last refinement.
        """
        everyone, max_paths = torch.arange(len(self.data), device=self.data.device), self.max_paths
        none = self.energy.new_zeros(len(everyone), 1, self.geometry.width)
        theta, residual = none if start is None else self.problem.inside(start), self.data.clone()
        self.weigh(everyone, residual)
        if present(theta).any():
            theta = theta if self.problem.expanded else with_best_gains(self.problem, theta)
            theta, residual, _ = self._settle(everyone, theta)
            self.weigh(everyone, residual)
            if hop:
                theta, residual = self._hop(everyone, theta, residual)
            settled = self._settle(everyone, theta)
            theta, residual, _ = self._prune(everyone, *settled, thorough=not self.afresh)

        live = everyone
        for _ in range(2 * max_paths):
            live = live[present(theta[live]).sum(-1) < max_paths]
            if give_up:
                self.abandoned[live] = give_up(theta[live])
                live = live[~self.abandoned[live]]
            if not len(live):
                break
            self.weigh(live, residual[live])
            if self.sparse and present(theta[live]).any():
                theta[live], residual[live] = self._hop(live, theta[live], residual[live])
            new, saved = strongest_path(self.problem[live], residual[live])
            new = self._additions(live, theta[live], residual[live], new, saved)
            live, new = live[present(new).any(-1)], new[present(new).any(-1)]
            if not len(live):
                break
            cost = self.problem[live].cost(theta[live], residual[live])
            before, grown = self.penalised(theta[live], cost), torch.cat([theta[live], new], 1)
            grown, left, cost = self._prune(live, *self._settle(live, _compact(grown)))
            theta, grown = widen(theta, grown)
            theta[live] = grown
            residual[live] = left
            live, theta = live[self.penalised(grown, cost) < before - 1], _compact(theta)

        done = everyone[~self.abandoned]
        if len(done) and not rough:
            self.weigh(done, residual[done])
            # What is unexplained misleads like noise, so the prior on the gains counts for more.
            doubt = 1 + excess(residual[done], self.problem.frame_weight[done]) / GROSS_MISFIT
            self.problem.prior[done, :, :DELAY] = (doubt / self.energy[done])[:, None, None]
            settled = self._settle(done, theta[done], final=True)
            theta[done], residual[done], _ = self._prune(done, *settled, thorough=True)
        return _compact(theta), residual

    def penalised(self, theta: Tensor, cost: Tensor) -> Tensor:
        """``cost`` with the price of the paths, by which fits of different size are compared."""
        return cost + self.threshold * present(theta).sum(-1)

    def weigh(self, items: Tensor, residual: Tensor) -> None:
        """Set the noise of each frame and the extra noise of each delay tap from ``residual``."""
        given = None if self.given is None else self.given[items]
        noise, row_weight = noise_levels(residual, given, self.floor[items, None], self.afresh)
        self.noise[items], self.problem.frame_weight[items] = noise, 1 / noise
        self.problem.row_weight[items] = row_weight

    @property
    def learns_noise(self) -> bool:
        """Whether gradients flow to the noise variance that was given."""
        return torch.is_grad_enabled() and self.given is not None and self.given.requires_grad

    def attached(self, data: Tensor, theta: Tensor) -> Problem:
        """The problem that ``theta`` solves, with the gradients of ``data`` and the given noise."""
        problem = replace(self.problem, data=data)
        if not self.learns_noise:
            return problem
        residual = self.problem.data - self.problem.model(theta)
        noise, rows = noise_levels(residual, self.given, self.floor[:, None], self.afresh)
        return replace(
            problem,
            frame_weight=problem.frame_weight * (noise.detach() / noise),
            row_weight=problem.row_weight + (rows - rows.detach()),
        )

    def _additions(
        self, items: Tensor, theta: Tensor, residual: Tensor, new: Tensor, saved: Tensor
    ) -> Tensor:
        """The paths to try next. ``new`` is the strongest in ``residual``, and has ``saved``."""
        if self.sparse or not self.problem.expanded or not present(theta).any():
            return new * (saved > self.threshold)[:, None, None]
        # Some of a batch of new paths are false, so the last places are filled one by one.
        room = (self.max_paths - present(theta).sum(-1)) // 4
        new = theta[:, :1] if self.splits_only else new
        return best_additions(self.problem[items], theta, residual, new, self.threshold, room)

    def _settle(
        self, items: Tensor, theta: Tensor, final: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Refine, and where the noise is low enough to show it, allow for the product's defect."""
        problem, precise = self.problem[items], final and self.data.dtype == torch.complex128
        loose = max(0.1, 1e-3 * self.data[0].numel())
        tolerance = self.energy.new_full(
            items.shape, 1e-14 if precise else 0.01 if final else loose
        )
        steps, share = (FINAL_STEPS, FINAL_SHARE) if final else (SEARCH_STEPS, SEARCH_SHARE)
        steps, share = (2 * steps, 0) if precise else (steps, share)
        theta, residual, cost = refine(problem, theta, tolerance, steps, share)
        lost = self.defect * self.energy[items, None]
        if problem.expanded and self.geometry.moving:
            lost = lost + missed(self.geometry, theta) / self.threshold
        visible = (lost * problem.frame_weight).sum(-1) > 1
        (some,) = (visible | precise).nonzero(as_tuple=True)
        for _ in range((3 if final else 1) if len(some) else 0):
            part = problem[some]
            defect = exact_taps(self.geometry, theta[some]) - part.model(theta[some])
            part = replace(part, data=self.data[items[some]] - defect.to(self.data.dtype))
            self.problem.data[items[some]] = part.data
            theta[some], residual[some], cost[some] = refine(
                part, theta[some], tolerance[some], steps, share
            )
        return theta, residual, cost

    def _hop(self, items: Tensor, theta: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Search again for each path, now that the others no longer disturb it.

        Frames far apart have sidelobes as high as the peak, and no local step leaves one.
        """
        owner, place = present(theta).nonzero(as_tuple=True)
        each, old = self.problem[items[owner]], theta[owner, place].unsqueeze(1)
        without = residual[owner] + each.model(old)
        new, saved = strongest_path(each, without, old[:, 0, DELAY:RATE])
        better = saved > each.cost(0 * old, without) - each.cost(old, residual[owner]) + 1
        if better.any():
            moved = theta.index_put([owner[better], place[better]], new[better, 0])
            some = owner[better].unique()
            before = self.problem[items[some]].cost(theta[some], residual[some])
            moved, left, cost = self._settle(items[some], moved[some])
            kept = cost < before
            theta[some[kept]], residual[some[kept]] = moved[kept], left[kept]
        return theta, residual

    def _prune(
        self, items: Tensor, theta: Tensor, residual: Tensor, cost: Tensor, thorough: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Drop the least certain path, as long as the others fit nearly as well without it."""
        live = torch.arange(len(items), device=items.device)
        steps = SEARCH_STEPS if thorough else PRUNE_STEPS
        for _ in range(self.max_paths if thorough else 2):
            some, count = theta[live], theta.shape[1]
            curvature = self.problem[items[live]].curvature(some)
            variance = regular_inverse(curvature).diagonal(dim1=-2, dim2=-1)
            doubt = (variance[:, :count] + variance[:, count : 2 * count]) / 2
            certainty, weakest = (
                (power(gains(some)) / doubt).masked_fill(~present(some), torch.inf).min(-1)
            )
            suspect = certainty < self.threshold
            if not suspect.any():
                break
            live, fewer = live[suspect], some[suspect]
            fewer[torch.arange(len(live), device=live.device), weakest[suspect]] = 0
            problem = self.problem[items[live]]
            fewer = fewer if problem.expanded else with_best_gains(problem, fewer)
            tolerance = cost.new_full(live.shape, self.threshold / 8)
            fewer, left, now = refine(problem, fewer, tolerance, steps, FINAL_SHARE)
            fine = now < cost[live] + self.threshold
            live = live[fine]
            theta[live], residual[live], cost[live] = fewer[fine], left[fine], now[fine]
            if not len(live):
                break
        return theta, residual, cost


def widen(*thetas: Tensor) -> list[Tensor]:
    """Parameters ``[..., P, D]``, all padded with absent paths to the largest P."""
    width = max(theta.shape[-2] for theta in thetas)
    return [torch.nn.functional.pad(theta, (0, 0, 0, width - theta.shape[-2])) for theta in thetas]


def _compact(theta: Tensor) -> Tensor:
    """The paths by falling power, in as few places as the batch needs."""
    order = power(gains(theta)).argsort(dim=-1, descending=True, stable=True)
    return theta.take_along_dim(order[:, : max(int(present(theta).sum(-1).max()), 1), None], 1)


def _defect(geometry: Geometry) -> float:
    """Share of a path's energy by which the product of three vectors can miss its taps."""
    x = geometry.centre.new_tensor(range(-8, 8)) + 0.5
    pulse, size, total = geometry.grid.pulse, geometry.grid.size, 0.0
    for shape, other in ((pulse.delay, geometry.doppler), (pulse.doppler, geometry.delay)):
        shifts = x.new_tensor([[0], [max(abs(other[0]), abs(other[-1])) / size]])
        total += float(shape.ambiguity(x, shifts).diff(dim=0).square().sum())
    return min(total, 1e-2)
