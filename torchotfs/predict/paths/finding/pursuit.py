"""How many paths there are: add the strongest, refine all, and drop what is not needed."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.inference.pursuit import Fit, prune, pursue, refine
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.noise import excess, noise_levels
from torchotfs.predict.paths.atoms import DELAY, RATE, gains, present, to_paths
from torchotfs.predict.paths.expansion import missed
from torchotfs.predict.paths.finding.search import strongest_path
from torchotfs.predict.paths.finding.splits import best_additions
from torchotfs.predict.paths.problem import Problem, with_best_gains

FALSE_ALARM = 1e-3
"""Rough chance that noise alone passes for a path."""

SEARCH_STEPS, PRUNE_STEPS, FINAL_STEPS = 8, 2, 20
"""Most Gauss–Newton steps after new paths, after dropping one on the way, and at the end."""

SEARCH_SHARE, FINAL_SHARE = 0.05, 2e-3
"""Steps also end once they should save less than this share of what is still unexplained."""

EXPANDABLE = 3e-3
"""Share of a typical moving path that an ``Expansion`` may miss. The rest is allowed for."""

GROSS_MISFIT = 200
"""Nats left unexplained at which the prior on the gains counts twice in the last refinement.
On fading taps that gains about 0.5 dB."""


def exact_taps(geometry: Geometry, theta: Tensor) -> Tensor:
    """The paths' taps by Theorem 3 itself, in the form of the data."""
    channel = EffectiveChannel(geometry.grid, geometry.delay, geometry.doppler)
    return geometry.prepared(channel(to_paths(geometry, theta), geometry.frames).values)


class PathPursuit:
    """One fit of a batch. Each item goes its own way, and leaves when it is done.

    Args:
        geometry: Frames and window.
        data: Estimates from ``Geometry.prepared``, ``[B, F, K, L]``.
        noise_var: ``[B, F]``, if known.
        lost: The frames ``[B, F]`` to leave out.
        rate_std: Of the prior on the Doppler rate, in bins per T.
        max_paths: The most that are fitted.

    Attributes:
        problem: With the weights that the fit has settled on.
        afresh: False if it goes on from an earlier fit.
        splits_only: Whether new paths are taken only beside known ones.
        abandoned: The items ``[B]`` that ``run`` gave up on.
    """

    def __init__(
        self,
        geometry: Geometry,
        data: Tensor,
        noise_var: Tensor | None,
        lost: Tensor,
        rate_std: float,
        max_paths: int,
    ) -> None:
        self.geometry, self.data, self.given, self.lost = geometry, data, noise_var, lost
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
        spans = geometry.frames.amax(0) - geometry.frames.amin(0) + 1
        cells = data.shape[2:].numel() * float(spans.prod())
        self.threshold = math.log(cells / FALSE_ALARM)
        self.sparse = 2 * len(geometry.frames) < int(spans.sum())
        self.defect = _defect(geometry)
        rounding = (16 * torch.finfo(data.dtype).eps) ** 2
        self.floor = (
            self.energy * max(rounding, self.defect**2, 1e-20) * data.shape[1] / self.threshold
        )

    def part(self, items: Tensor, frames: Tensor | None = None) -> "PathPursuit":
        """A fresh fit of some items, in all frames or in those that the mask ``frames`` picks."""
        whole, kept = self.geometry, slice(None) if frames is None else frames
        geometry = Geometry.around(
            whole.grid, whole.delay, whole.doppler, whole.frames[kept], whole.carrier_frequency
        )
        given = None if self.given is None else self.given[items][:, kept]
        data, lost = self.data[items][:, kept], self.lost[items][:, kept]
        return PathPursuit(geometry, data, given, lost, self.rate_std, self.max_paths)

    def run(
        self,
        start: Tensor | None = None,
        give_up: Callable[[Tensor], Tensor] | None = None,
        rough: bool = False,
    ) -> Fit:
        """The paths, strongest first.

        Args:
            start: Paths to go on from.
            give_up: Says of each item's paths whether to leave them as they are.
            rough: The result is only a start, and needs no last refinement.
        """
        problem, everyone = self.problem, torch.arange(len(self.data), device=self.data.device)
        self.weigh(everyone, self.data)
        if start is None or not present(start).any():
            fit = problem.fit(torch.zeros_like(problem.prior), self.data)
        else:
            theta = problem.inside(start)
            theta = theta if problem.expanded else with_best_gains(problem, theta)
            fit = self._refine(everyone, theta)
            self.weigh(everyone, fit.residual)
            fit = self._prune(everyone, self._refine(everyone, fit.theta), not self.afresh)
        propose = partial(self._propose, give_up)
        fit = pursue(fit, propose, self._settle, self.threshold, self.max_paths)

        done = everyone[~self.abandoned]
        if len(done) and not rough:
            theta, residual = strongest_first(fit.theta[done]), fit.residual[done]
            self.weigh(done, residual)
            # What is unexplained misleads like noise, so the prior on the gains counts for more.
            factor = 1 + excess(residual, problem.frame_weight[done]) / GROSS_MISFIT
            problem.prior[done, :, :DELAY] = (factor / self.energy[done])[:, None, None]
            fit = fit.updated(done, self._prune(done, self._refine(done, theta, final=True), True))
        return replace(fit, theta=strongest_first(fit.theta))

    def weigh(self, items: Tensor, residual: Tensor) -> None:
        """Set the noise of each frame and the extra noise of each delay tap from ``residual``."""
        given = None if self.given is None else self.given[items]
        floor, lost = self.floor[items, None], self.lost[items]
        noise, row_weight = noise_levels(residual, given, floor, self.afresh, lost)
        self.problem.frame_weight[items], self.problem.row_weight[items] = 1 / noise, row_weight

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
        floor = self.floor[:, None]
        noise, rows = noise_levels(residual, self.given, floor, self.afresh, self.lost)
        return replace(
            problem,
            frame_weight=problem.frame_weight * (noise.detach() / noise),
            row_weight=problem.row_weight + (rows - rows.detach()),
        )

    def _propose(
        self, give_up: Callable[[Tensor], Tensor] | None, items: Tensor, fit: Fit
    ) -> tuple[Fit, Tensor, Tensor]:
        """The strongest path in the residual, or where they save more, several beside the known."""
        self.weigh(items, fit.residual)
        fit = self.problem[items].fit(strongest_first(fit.theta), fit.residual)
        if give_up:
            self.abandoned[items] = give_up(fit.theta)
        if self.sparse and fit.size.any():
            fit = self._search_again(items, fit)
        problem = self.problem[items]
        new, saved = strongest_path(problem, fit.residual)
        if self.sparse or not problem.expanded or not fit.size.any():
            new = new * (saved > self.threshold)[:, None, None]
        else:
            # Some of a batch of new paths are false, so the last places are filled one by one.
            room = (self.max_paths - fit.size) // 4
            new = fit.theta[:, :1] if self.splits_only else new
            new = best_additions(problem, fit.theta, fit.residual, new, self.threshold, room)
        return fit, new, present(new).any(-1) & ~self.abandoned[items]

    def _settle(self, items: Tensor, theta: Tensor) -> Fit:
        return self._prune(items, self._refine(items, strongest_first(theta)))

    def _refine(self, items: Tensor, theta: Tensor, final: bool = False) -> Fit:
        """Refine, and where the noise is low enough to show it, allow for the product's defect."""
        problem, precise = self.problem[items], final and self.data.dtype == torch.complex128
        stop = max(0.1, 1e-3 * self.data[0].numel()), SEARCH_STEPS, SEARCH_SHARE
        if final:
            stop = (1e-14, 2 * FINAL_STEPS, 0) if precise else (0.01, FINAL_STEPS, FINAL_SHARE)
        fit = refine(problem, theta, *stop)
        lost = self.defect * self.energy[items, None]
        if problem.expanded and self.geometry.moving:
            lost = lost + missed(self.geometry, fit.theta) / self.threshold
        visible = (lost * problem.frame_weight).sum(-1) > 1
        (some,) = (visible | precise).nonzero(as_tuple=True)
        for _ in range((3 if final else 1) if len(some) else 0):
            theta = fit.theta[some]
            defect = exact_taps(self.geometry, theta) - problem[some].model(theta)
            self.problem.data[items[some]] = self.data[items[some]] - defect.to(self.data.dtype)
            fit = fit.updated(some, refine(self.problem[items[some]], theta, *stop))
        return fit

    def _prune(self, items: Tensor, fit: Fit, thorough: bool = False) -> Fit:
        most, steps = (self.max_paths, SEARCH_STEPS) if thorough else (2, PRUNE_STEPS)
        return prune(self.problem[items], fit, self.threshold, most, steps, FINAL_SHARE)

    def _search_again(self, items: Tensor, fit: Fit) -> Fit:
        """Search for each path once more, now that the others no longer disturb it.

        Frames far apart have sidelobes as high as the peak, and no local step leaves one.
        """
        owner, place = present(fit.theta).nonzero(as_tuple=True)
        each, old = self.problem[items[owner]], fit.theta[owner, place].unsqueeze(1)
        without = fit.residual[owner] + each.model(old)
        new, saved = strongest_path(each, without, old[:, 0, DELAY:RATE])
        better = saved > each.cost(0 * old, without) - each.cost(old, fit.residual[owner]) + 1
        if not better.any():
            return fit
        some = owner[better].unique()
        moved = fit.theta.index_put([owner[better], place[better]], new[better, 0])
        trial = self._refine(items[some], moved[some])
        return fit.updated(some, trial, trial.cost < fit.cost[some])


def strongest_first(theta: Tensor) -> Tensor:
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
