"""The weighted least-squares problem of fitting paths to estimates, and its local solver."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchotfs.predict.paths.atoms import (
    DELAY,
    DOPPLER,
    Geometry,
    among_present,
    free_parameters,
    gains,
    per_frame_product,
)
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
    """

    geometry: Geometry
    data: Tensor
    frame_weight: Tensor
    row_weight: Tensor
    prior: Tensor

    def __getitem__(self, items: Tensor) -> "Problem":
        parts = self.data, self.frame_weight, self.row_weight, self.prior
        return Problem(self.geometry, *(part[items] for part in parts))

    def weighted(self, residual: Tensor) -> Tensor:
        """``residual`` ``[B, F, K, L]`` over its noise variance."""
        weight = self.frame_weight[:, :, None] * self.row_weight[:, None]
        return residual * weight.unsqueeze(-1).to(residual.dtype)

    def model(self, theta: Tensor) -> Tensor:
        """The taps of the paths, in the form of ``data``."""
        phases, t, v = self.geometry.in_frames(theta)
        along_delay, along_doppler = self.geometry.profiles(t, v)
        turned = (phases * gains(theta).unsqueeze(1)).to(self.data.dtype)
        left = turned.unsqueeze(2) * along_delay.mT.to(turned.dtype)
        return per_frame_product(left, along_doppler)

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
        phases, t, v = self.geometry.in_frames(theta)
        d, e = self.geometry.profiles(t, v, slopes=True)
        both = per_frame_product(self.weighted(residual), torch.cat([e[0], e[1]], -2).mT)
        plain, sloped = both.chunk(2, -1)
        d = d.mT.to(both.dtype)
        projections = torch.stack([plain * d[0], plain * d[1], sloped * d[0]], 2).sum(3)
        vectors = terms(self.geometry, theta, phases)
        downhill = score(self.geometry, vectors, projections) - (self.prior * theta).mT.flatten(1)
        return self.curvature(theta, vectors), downhill * free_parameters(theta)

    def step(self, theta: Tensor, residual: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        """A Gauss–Newton step in the shape of ``theta``, and the nats ``[B]`` that it promises."""
        curvature, downhill = self.linearised(theta, residual)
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
    problem: Any, theta: Tensor, tolerance: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Damped Gauss–Newton on all paths at once. Each item stops on its own.

    Args:
        problem: A ``Problem``, or anything with its ``data``, ``model``, ``cost``, ``step``,
            ``inside`` and indexing.
        theta: Where to start.
        tolerance: An item stops after a step that promised fewer nats than this, ``[B]``.
        steps: At most.

    Returns:
        The parameters, their residual and their cost.
    """
    theta, residual = theta.clone(), problem.data - problem.model(theta)
    cost = problem.cost(theta, residual)
    damping = torch.full_like(cost, 1e-7)
    live = torch.arange(len(cost), device=cost.device)
    for _ in range(steps):
        step, promised = problem.step(theta[live], residual[live], damping[live])
        trial = problem.inside(theta[live] + step)
        left = problem.data - problem.model(trial)
        now = problem.cost(trial, left)
        going = promised > tolerance[live]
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
    step = _solve(curvature[:, :count, :count], downhill[:, :count], downhill.new_zeros(len(theta)))
    return torch.cat(
        [theta[..., :DELAY] + step.unflatten(1, (DELAY, -1)).mT, theta[..., DELAY:]], -1
    )


def _solve(curvature: Tensor, downhill: Tensor, damping: Tensor) -> Tensor:
    scale = curvature.diagonal(dim1=-2, dim2=-1).clamp_min(1e-200).rsqrt()
    ridge = torch.diag_embed((damping[:, None] + 1e-13).expand_as(scale))
    unit = curvature * scale[:, :, None] * scale[:, None] + ridge
    return torch.linalg.solve(unit, downhill * scale) * scale
