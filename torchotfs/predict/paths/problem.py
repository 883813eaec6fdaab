"""The weighted least-squares problem of fitting paths to estimates, and its local solver."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchotfs.predict.geometry import Geometry
from torchotfs.predict.paths.atoms import (
    DELAY,
    DOPPLER,
    among_present,
    free_parameters,
    gains,
    in_frames,
    per_frame_product,
    present,
)
from torchotfs.predict.paths.expansion import Expansion
from torchotfs.predict.paths.information import information, score, terms

OVERHANG = 0.5
"""Bins by which a path may lie outside the window.

A whole bin out, the window meets only the pulse's zeros, and noise there passes for a strong path.
"""


@dataclass(frozen=True)
class Problem:
    """Estimates to explain. Parameters are ``[B, P, D]``, and a path with zero gain is absent.

    Attributes:
        data: From ``Geometry.prepared``, ``[B, F, K, L]``.
        frame_weight: Inverse noise variance, ``[B, F]``.
        row_weight: At most 1: less in the delay taps that data leaks into, ``[B, K]``.
        prior: Each parameter costs its square times this, ``[B, 1, D]``.
        expanded: Whether paths are taken as an ``Expansion``, which is faster where they move.
    """

    geometry: Geometry
    data: Tensor
    frame_weight: Tensor
    row_weight: Tensor
    prior: Tensor
    expanded: bool = False

    def __getitem__(self, items: Tensor) -> "Problem":
        names = "data", "frame_weight", "row_weight", "prior"
        return replace(self, **{name: getattr(self, name)[items] for name in names})

    def weighted(self, residual: Tensor) -> Tensor:
        """``residual`` ``[B, F, K, L]`` over its noise variance."""
        weight = self.frame_weight[:, :, None] * self.row_weight[:, None]
        return residual * weight.unsqueeze(-1).to(residual.dtype)

    def model(self, theta: Tensor) -> Tensor:
        """The taps of the paths, in the form of ``data``."""
        if self.expanded:
            return (
                Expansion(self.geometry, theta, self.data.dtype)
                .taps(gains(theta))
                .view_as(self.data)
            )
        phases, t, v = in_frames(self.geometry, theta)
        along_delay, along_doppler = self.geometry.profiles(t, v)
        turned = (phases * gains(theta).unsqueeze(1)).to(self.data.dtype)
        left = turned.unsqueeze(2) * along_delay.mT.to(turned.dtype)
        return per_frame_product(left, along_doppler)

    def tried(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """``theta``, with its best gains if they come cheaply, and the residual.

        The gains of close paths swing widely as they move, which no linear step follows.
        """
        if not self.expanded:
            return theta, self.data - self.model(theta)
        atoms, gain = Expansion(self.geometry, theta, self.data.dtype), gains(theta)
        residual, there = self.data - atoms.taps(gain).view_as(self.data), present(theta)
        match = (atoms.projections(self.weighted(residual))[:, :, 0] * atoms.phases.conj()).sum(1)
        gram = atoms.gram(self.frame_weight, self.row_weight)
        ridge = self.prior[..., 0] + 1e-13 * gram.diagonal(dim1=1, dim2=2).real
        gram = gram * (there[:, :, None] & there[:, None]) + torch.diag_embed(ridge)
        change = torch.linalg.solve(gram, (match - self.prior[..., 0] * gain) * there)
        theta = torch.cat([torch.view_as_real(gain + change), theta[..., DELAY:]], -1)
        return theta, residual - atoms.taps(change).view_as(residual)

    def cost(self, theta: Tensor, residual: Tensor) -> Tensor:
        """Negative log-posterior ``[B]`` in nats, up to a constant."""
        rows = torch.view_as_real(residual).flatten(-2).square().sum(-1).double()
        fit = (rows * self.frame_weight[:, :, None] * self.row_weight[:, None]).sum((1, 2))
        return fit + (self.prior * theta.square()).sum((1, 2))

    def curvature(self, theta: Tensor, vectors: Tensor | None = None) -> Tensor:
        """Half the cost's Gauss–Newton Hessian. Absent paths get an identity."""
        vectors = terms(self.geometry, theta) if vectors is None else vectors
        matrix = information(self.geometry, theta, vectors, self.frame_weight, self.row_weight)
        diagonal = torch.where(
            free_parameters(theta), self.prior.expand_as(theta).mT.flatten(1), 1.0
        )
        return among_present(matrix, theta) + torch.diag_embed(diagonal)

    def linearised(self, theta: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """``curvature``, and half the cost's downhill gradient."""
        phases, projections = self._projections(theta, self.weighted(residual))
        vectors = terms(self.geometry, theta, phases)
        downhill = score(self.geometry, vectors, projections) - (self.prior * theta).mT.flatten(1)
        return self.curvature(theta, vectors), downhill * free_parameters(theta)

    def _projections(self, theta: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
        """The paths' phases, and what their shapes and slopes meet in each frame."""
        if self.expanded:
            atoms = Expansion(self.geometry, theta, weighted.dtype)
            return atoms.phases, atoms.projections(weighted)
        phases, t, v = in_frames(self.geometry, theta)
        d, e = self.geometry.profiles(t, v, slopes=True)
        both = per_frame_product(weighted, torch.cat([e[0], e[1]], -2).mT)
        plain, sloped = both.chunk(2, -1)
        d = d.mT.to(both.dtype)
        return phases, torch.stack([plain * d[0], plain * d[1], sloped * d[0]], 2).sum(3)

    def step(self, theta: Tensor, residual: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        """A Gauss–Newton step in the shape of ``theta``, and the nats ``[B]`` that it promises."""
        curvature, downhill = self.linearised(theta, residual)
        damping = damping[:, None].repeat(1, downhill.shape[1])
        if self.expanded:
            # The gains are solved for anew after the step, so they follow it freely.
            damping[:, : DELAY * theta.shape[1]] = 0
        step = _solve(curvature, downhill, damping)
        return step.unflatten(1, (theta.shape[-1], -1)).mT, (step * downhill).sum(-1)

    def inside(self, theta: Tensor) -> Tensor:
        """``theta`` with its paths held to the window, and within the grid's periods."""
        theta, geometry = theta.clone(), self.geometry
        for column, window, period in (
            (DELAY, geometry.delay, geometry.grid.delay_bins),
            (DOPPLER, geometry.doppler, geometry.grid.doppler_bins),
        ):
            theta[..., column].clamp_(window[0] - OVERHANG, window[-1] + OVERHANG)
            theta[..., column].clamp_(-0.99 * period, 0.99 * period)
        return theta


def refine(
    problem: Any, theta: Tensor, tolerance: Tensor, steps: int, share: float = 0.0
) -> tuple[Tensor, Tensor, Tensor]:
    """Damped Gauss–Newton on all paths at once. Each item stops on its own.

    Args:
        problem: A ``Problem``, or anything with its ``tried``, ``cost``, ``step``,
            ``inside`` and indexing.
        theta: Where to start.
        tolerance: An item stops after a step that promised fewer nats than this, ``[B]``.
        steps: At most.
        share: Or fewer than this share of the cost that is clearly more than noise.

    Returns:
        The parameters, their residual and their cost.
    """
    theta, residual = problem.tried(theta.clone())
    samples = residual[0].numel()
    cost = problem.cost(theta, residual)
    damping = torch.full_like(cost, 1e-7)
    live = torch.arange(len(cost), device=cost.device)
    for _ in range(steps):
        step, promised = problem.step(theta[live], residual[live], damping[live])
        trial, left = problem.tried(problem.inside(theta[live] + step))
        now = problem.cost(trial, left)
        going = promised > tolerance[live].maximum(
            share * (now.minimum(cost[live]) - 1.05 * samples)
        )
        # So close to the optimum, rounding in the cost would hide the gain of a good step.
        better = (now < cost[live]) | (~going & (now < cost[live] * (1 + 1e-9)))
        moved = live[better]
        theta[moved], residual[moved], cost[moved] = trial[better], left[better], now[better]
        damping[live] = torch.where(
            better, damping[live] / 10, (damping[live] * 30).clamp_min(1e-4)
        )
        if not going.any():
            break
        if not going.all():
            live, problem = live[going], problem[going]
    return theta, residual, cost


def with_best_gains(problem: Problem, theta: Tensor) -> Tensor:
    """``theta`` with the gains that fit best while the paths stay where they are."""
    curvature, downhill = problem.linearised(theta, problem.data - problem.model(theta))
    count = DELAY * theta.shape[1]
    step = _solve(curvature[:, :count, :count], downhill[:, :count], downhill.new_zeros(()))
    return torch.cat(
        [theta[..., :DELAY] + step.unflatten(1, (DELAY, -1)).mT, theta[..., DELAY:]], -1
    )


def _solve(curvature: Tensor, downhill: Tensor, damping: Tensor) -> Tensor:
    scale = curvature.diagonal(dim1=-2, dim2=-1).clamp_min(1e-200).rsqrt()
    ridge = torch.diag_embed((damping + 1e-13).expand_as(scale))
    unit = curvature * scale[:, :, None] * scale[:, None] + ridge
    return torch.linalg.solve(unit, downhill * scale) * scale
