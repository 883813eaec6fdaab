"""The error of α and of β, each matched on itself and held against the bound of its own arm."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchotfs._support.numerics import cheapest_assignment, power
from torchotfs.channel.taps import Taps
from torchotfs.harness.metrics import SHARE, Quantity
from torchotfs.harness.probes import Sample
from torchotfs.predict.bounds.signatures import signature_bound

ROTATIONS = ("alpha", "beta")

GUESS = 2.0
"""Mean squared error of a random guess on the unit circle."""

UNMATCHED = 10.0
"""Above any squared distance of two rotations, so that no poor estimate is left out."""

MEDIAN_SQUARE = 0.454936
"""Median of a squared standard normal: where an estimate that meets its bound has its median."""

PathParameters = tuple[Tensor, Tensor, Taps]
"""α and β ``[B, P]``, and A ``[B, P, K, L]``."""


def arm_bounds(
    true: PathParameters, frames: Tensor, noise_var: Tensor, support: Tensor
) -> list[Tensor]:
    """The bounds ``[B, P]`` on α from the time arm and on β from the other, up to a guess's."""
    alpha, beta, signatures = true
    count, bounds = (signatures.energy() > 0).sum(-1, keepdim=True), []
    for axis, name in enumerate(ROTATIONS):
        arm = frames[frames[:, 1 - axis] == 0]
        # An arm cannot tell apart as many paths as it has frames, or paths that turn alike.
        alike = (true[:2][axis][:, :, None] == true[:2][axis][:, None]).sum(-1) > 1
        told = (count < len(arm)) & ~alike
        apart = signatures.with_values(signatures.values * told[..., None, None])
        bound = getattr(signature_bound(alpha, beta, apart, arm, noise_var, support), name)
        bounds.append(bound.where(told & (bound > 0), GUESS).clamp_max(GUESS))
    return bounds


class RotationMatch:
    """Pairs true and estimated rotations at the least total squared distance.

    Args:
        true: The paths.
        fitted: Their estimates. A zero signature pads.
        axis: 0 for α, 1 for β.
        draw: Uniform on [0, 1), ``[B]``. It picks the path of each trial that a median counts:
            a trial's paths depend on each other, and an interval needs independent ones.

    Attributes:
        found: Which true paths ``[B, P]`` have an estimate.
        error: Its squared error.
    """

    def __init__(
        self, true: PathParameters, fitted: PathParameters, axis: int, draw: Tensor
    ) -> None:
        self.present, real = true[2].energy() > 0, fitted[2].energy() > 0
        distance = power(true[:2][axis][:, :, None] - fitted[:2][axis][:, None])
        distance = distance.masked_fill(~(self.present[..., None] & real[:, None]), torch.inf)
        cost = torch.nn.functional.pad(distance, (0, distance.shape[1]), value=UNMATCHED)
        index = cheapest_assignment(cost)
        self.found = index < real.shape[1]
        self.error = cost.gather(-1, index[..., None])[..., 0]
        rank = (draw.to(index.device) * self.present.sum(-1)).long().unsqueeze(-1)
        self._picked = self.found & (self.present.cumsum(-1) == rank + 1)

    def samples(self, bound: Tensor) -> Iterable[Sample]:
        """Of ``quantities``, given the arm's ``bound`` ``[B, P]``."""
        yield from self.mean_and_median(self.error)
        yield _over(self.found, self.error / bound, torch.ones_like(bound))
        yield _over(self._picked, self.error, MEDIAN_SQUARE * bound)
        yield self.found.sum(-1), self.present.sum(-1)

    def mean_and_median(self, values: Tensor) -> Iterable[Sample]:
        """Of ``values`` ``[B, P]``, over the found paths."""
        return (
            _over(paths, values, torch.ones_like(values)) for paths in (self.found, self._picked)
        )


def quantities(method: str, rotation: str) -> list[Quantity]:
    """Mean and median of the error, the same of each error over its bound, and the share found."""
    return [
        Quantity(method, f"{rotation}_mean_db", "ratio_db"),
        Quantity(method, f"{rotation}_median_db", "median_db"),
        Quantity(method, f"{rotation}_mean_excess_db", "ratio_db"),
        Quantity(method, f"{rotation}_median_excess_db", "median_db"),
        Quantity(method, f"{rotation}_found", "ratio", within=SHARE),
    ]


def _over(paths: Tensor, numerator: Tensor, denominator: Tensor) -> Sample:
    return numerator.where(paths, 0).sum(-1), denominator.where(paths, 0).sum(-1)
