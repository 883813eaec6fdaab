"""From estimates to paths, with the gradients of the estimates and of their noise."""

from dataclasses import replace

import torch
from torch import Tensor

from torchotfs._support.numerics import full_precision, power
from torchotfs.predict.bounds.signatures import regular_inverse
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.paths.atoms import gains, present
from torchotfs.predict.paths.finding.pursuit import PathPursuit, exact_taps
from torchotfs.predict.paths.finding.restart import with_restarts
from torchotfs.predict.paths.joint import JointProblem, pursue_jointly
from torchotfs.predict.paths.model import FittedPaths, undetected
from torchotfs.predict.paths.problem import Problem

DOPPLER_RATE_STD, MAX_PATHS = 1e3, 32
"""The defaults of ``PathFit``, which says what they mean."""


@full_precision
def fit_paths(
    geometry: Geometry,
    values: Tensor,
    noise_var: Tensor | None,
    lost: Tensor,
    doppler_rate_std: float = DOPPLER_RATE_STD,
    max_paths: int = MAX_PATHS,
    start: Tensor | None = None,
    pairs: int | None = None,
) -> FittedPaths:
    """The paths of each item.

    Args:
        geometry: Frames and window.
        values: The estimates ``[B, F, K, L]``, scaled to magnitudes near 1.
        noise_var: Theirs, ``[B, F]``, if known.
        lost: The frames ``[B, F]`` to leave out.
        doppler_rate_std: Of the prior on the rate, in Hz per second.
        max_paths: The most that are fitted.
        start: Parameters ``[B, P, D]`` to go on from.
        pairs: If given, so many items in a row share their delays and Dopplers.
    """
    data, rate_std = geometry.prepared(values), doppler_rate_std * geometry.grid.duration**2
    with torch.no_grad():
        pursuit = PathPursuit(geometry, data.detach(), noise_var, lost, rate_std, max_paths)
    if pairs is not None:
        return _fit_jointly(pursuit, data, pairs)
    with torch.no_grad():
        pursuit.afresh = start is None
        fit = with_restarts(pursuit) if start is None else pursuit.run(start)
        fitted = FittedPaths.of(pursuit.problem, fit, pursuit.threshold)
    if not data.requires_grad and not pursuit.learns_noise:
        return fitted
    return replace(fitted, theta=_attached(pursuit.attached(data, fit.theta), fit.theta))


def _fit_jointly(pursuit: PathPursuit, data: Tensor, pairs: int) -> FittedPaths:
    pursuit.problem = replace(pursuit.problem, expanded=False)
    whole = JointProblem(pursuit.problem, pairs)
    with torch.no_grad():
        fit = pursue_jointly(pursuit, whole)
        theta, covariance = whole.by_pair(fit.theta), whole.covariance(fit.theta)
    if data.requires_grad or pursuit.learns_noise:
        attached = JointProblem(pursuit.attached(data, theta), pairs)
        moved = attached.step(attached.evaluate(fit.theta), torch.zeros_like(fit.cost))[0]
        theta = theta + whole.by_pair(moved - moved.detach())
    residual, unexplained = fit.residual.flatten(0, 1), torch.zeros_like(pursuit.energy)
    # The pairs find a path together, and share its price.
    strength = power(gains(theta.detach())).unflatten(0, (-1, pairs))
    weight = pursuit.problem.frame_weight
    nats = strength * weight.sum(-1).view(-1, pairs, 1)
    strength = nats.mean(1).repeat_interleave(pairs, 0) / weight.sum(-1, keepdim=True)
    faint = undetected(strength, weight, whole.price(pursuit.threshold) / pairs)
    return FittedPaths(pursuit.problem, theta, residual, covariance, unexplained, faint)


def _attached(problem: Problem, theta: Tensor) -> Tensor:
    """``theta`` with the gradient that keeps it at the optimum while the data moves."""
    point = theta.clone().requires_grad_()
    residual = problem.data - exact_taps(problem.geometry, point)
    (slope,) = torch.autograd.grad(problem.cost(point, residual).sum(), point, create_graph=True)
    free = present(theta).repeat_interleave(theta.shape[-1], -1)
    slope = slope.flatten(1) * free
    # Items do not interact, so one pass gives the same row of every item's Hessian.
    rows = [
        torch.autograd.grad(column.sum(), point, retain_graph=True)[0] for column in slope.unbind(1)
    ]
    hessian = torch.stack(rows, 1).flatten(2) * free[:, None]
    inverse = regular_inverse(hessian + torch.diag_embed((~free).double()))
    return theta - (inverse @ (slope - slope.detach()).unsqueeze(-1)).view_as(theta)
