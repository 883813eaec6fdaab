"""Greedy pursuit of a few components whose parameters are continuous.

The model is y = Σₚ a(θₚ) + noise, and each component has a price in nats. ``pursue`` adds the
components that explain most of the residual, ``refine`` moves all of them together by damped
Gauss–Newton steps (Levenberg–Marquardt), and ``prune`` drops those that no longer earn their
price. The items of a batch ``[B]`` share nothing, and each stops on its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self

import torch
from torch import Tensor

FIRST_DAMPING, LEAST_RETRY_DAMPING = 1e-7, 1e-4
"""Shares of the curvature's diagonal that are added to it: at first, and after a failed step."""


@dataclass(frozen=True)
class Fit:
    """Components, and what they leave. The fit of a single item may be of a subclass with more.

    Attributes:
        theta: ``[B, P, D]``. Rows of zeros pad.
        residual: ``[B, ...]``.
        cost: Negative log-posterior in nats, up to a constant, ``[B]``.
        size: How many components there are, ``[B]``.
    """

    theta: Tensor
    residual: Tensor
    cost: Tensor
    size: Tensor

    def __getitem__(self, items: Tensor) -> "Fit":
        """Some ``items``: a mask, or rising indices."""
        if items.all() if items.dtype == torch.bool else len(items) == len(self.cost):
            return self
        return Fit(self.theta[items], self.residual[items], self.cost[items], self.size[items])

    def updated(self, items: Tensor, other: "Fit", where: Tensor | None = None) -> "Fit":
        """With ``other`` for the rising indices ``items``, or for those that ``where`` marks."""
        if where is not None:
            items, other = items[where], other[where]
        if len(items) in (0, len(self.cost)):
            return other if len(items) else self
        pairs = (
            padded(self.theta, other.theta),
            (self.residual, other.residual),
            (self.cost, other.cost),
            (self.size, other.size),
        )
        return Fit(*(old.index_copy(0, items, new) for old, new in pairs))

    def penalised(self, price: float) -> Tensor:
        """The cost with the ``price`` of each component, by which fits of any size compare."""
        return self.cost + price * self.size


class Problem(Protocol):
    """A batch of non-linear least-squares problems."""

    def __getitem__(self, items: Tensor) -> Self: ...

    def evaluate(self, theta: Tensor) -> Fit:
        """The fit at ``theta``. Parameters that enter linearly may be solved for anew."""

    def step(self, fit: Any, damping: Tensor) -> tuple[Tensor, Tensor]:
        """``theta`` after a damped Gauss–Newton step, and the nats ``[B]`` that it should save."""


class Prunable(Problem, Protocol):
    """A problem that can tell which component it needs least."""

    def significance(self, fit: Any) -> Tensor:
        """About the nats ``[B, P]`` that each component saves. Infinite for those that stay."""

    def without(self, theta: Tensor, place: Tensor) -> Tensor:
        """``theta`` less the component at each item's ``place`` ``[B]``."""


def pursue(
    fit: Fit,
    propose: Callable[[Tensor, Any], tuple[Fit, Tensor, Tensor]],
    settle: Callable[[Tensor, Tensor], Fit],
    price: float,
    most: int,
) -> Fit:
    """Add components to ``fit`` while they save more than their ``price``, up to ``most``.

    Args:
        fit: Where to start.
        propose: Takes the indices of some items and their fit. Gives that fit, under the weights
            that hold from then on, new components ``[b, N, D]``, and which items have any.
        settle: Takes such indices and their ``theta``, and refines it.
        price: Of a component, in nats.
        most: Components at which an item stops.
    """
    live = _everyone(fit)
    for _ in range(2 * most):
        live = live[fit.size[live] < most]
        if not len(live):
            break
        before, new, found = propose(live, fit[live])
        fit, live, before = fit.updated(live, before), live[found], before[found]
        if not len(live):
            break
        grown = settle(live, torch.cat([before.theta, new[found]], 1))
        gain = before.penalised(price) - grown.penalised(price)
        fit, live = fit.updated(live, grown, gain > 0), live[gain > 1]
    return fit


def refine(
    problem: Problem,
    start: Tensor | Fit,
    tolerance: float,
    steps: int,
    share: float = 0.0,
    last: bool = True,
) -> Fit:
    """The local optimum near ``start``.

    Args:
        problem: Whose noise has unit variance under its weights.
        start: Parameters, or their fit.
        tolerance: An item stops at a step that should save fewer nats than this.
        steps: At most.
        share: Or fewer than this share of the cost that is clearly more than noise.
        last: Whether a step below ``tolerance`` is worth its evaluation, if no item goes on.
    """
    fit = start if isinstance(start, Fit) else problem.evaluate(start)
    live, damping = _everyone(fit), torch.full_like(fit.cost, FIRST_DAMPING)
    noise = 1.05 * fit.residual[0].numel()
    for _ in range(steps):
        old = fit[live]
        theta, predicted = problem.step(old, damping)
        if not last and predicted.max() <= tolerance:
            break
        new = problem.evaluate(theta)
        going = predicted > (share * (new.cost.minimum(old.cost) - noise)).clamp_min(tolerance)
        # So close to the optimum, rounding in the cost would hide the gain of a good step.
        better = (new.cost < old.cost) | (~going & (new.cost < old.cost * (1 + 1e-9)))
        fit = fit.updated(live, new, better)
        if not going.any():
            break
        damping = torch.where(better, damping / 10, (damping * 30).clamp_min(LEAST_RETRY_DAMPING))
        if not going.all():
            live, problem, damping = live[going], problem[going], damping[going]
    return fit


def prune(
    problem: Prunable, fit: Fit, price: float, most: int, steps: int = 0, share: float = 0.0
) -> Fit:
    """Drop the least significant component while the others fit within ``price`` without it.

    At ``most`` so many are dropped, and after each the others are refined for some ``steps``.
    """
    live = _everyone(fit)
    for _ in range(most):
        least, place = problem[live].significance(fit[live]).min(-1)
        live, place = live[least < price], place[least < price]
        if not len(live):
            break
        some = problem[live]
        fewer = refine(some, some.without(fit.theta[live], place), price / 8, steps, share)
        fine = fewer.cost < fit.cost[live] + price
        fit, live = fit.updated(live, fewer, fine), live[fine]
        if not len(live):
            break
    return fit


def padded(*thetas: Tensor) -> list[Tensor]:
    """Parameters ``[..., P, D]``, all padded with zeros to the largest P."""
    width = max(theta.shape[-2] for theta in thetas)
    return [torch.nn.functional.pad(theta, (0, 0, 0, width - theta.shape[-2])) for theta in thetas]


def _everyone(fit: Fit) -> Tensor:
    return torch.arange(len(fit.cost), device=fit.cost.device)
