"""A second start for fits whose paths crowd, or have paired delays with the wrong Dopplers.

On an L, one arm gives the fine Dopplers and the other the fine delays, and only the taps say
which belong together. Where paths lie within a bin, a greedy search can mix them up, and then
mends its fit on the arms with further paths that are wrong everywhere else. The frames at one
time offer no such choice, so their paths are a safe start. Their Dopplers are rough, so the
other frames join by stages, each of which places them well enough for the next. A slow
crowd still has many wrong turns, so it gets further attempts, and the best fit is kept.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs.inference.pursuit import Fit, padded
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.noise import excess
from torchotfs.predict.paths.atoms import DELAY, RATE, from_paths, present, to_paths
from torchotfs.predict.paths.finding.pursuit import PathPursuit

SAME_PEAK = 0.2
"""Two delays or Dopplers count as one within this share of the width of a path's peak."""

SAME_TAPS = 0.25
"""Bins within which two paths have nearly the same taps."""

HOPELESS, CROWD = 3, 6
"""Tangled or crowded paths at which the first search is not worth finishing, and crowded ones at
which one attempt is not enough."""

LEAST_ARM = 4
"""Frames that each arm needs for a second start."""


class Attempt(NamedTuple):
    """One way for the frames to join.

    Attributes:
        shares: Of the span in time, in each stage.
        stiffness: How much narrower the rate's prior is meanwhile. A wild rate can hide a wrong
            Doppler.
        splits_only: Whether paths are added only beside the arm's. Elsewhere, two false ones can
            cancel on the arm.
        from_best: Whether it begins with the best paths so far, less their rates, not the arm's.
    """

    shares: tuple[float, ...]
    stiffness: float
    splits_only: bool
    from_best: bool = False


ATTEMPTS = (
    Attempt((0.15, 0.3, 0.6, 1.0), 8.0, False),
    Attempt((0.1, 0.2, 0.35, 0.5, 0.75, 1.0), 100.0, True),
    Attempt((0.07, 0.14, 0.24, 0.37, 0.54, 0.75, 1.0), 100.0, True),
    Attempt((0.2, 0.4, 0.7, 1.0), 100.0, False),
    Attempt((0.3, 0.6, 1.0), 100.0, True, from_best=True),
)
"""On a slow crowd of 14 paths, the second gains 3 to 7 dB up to ten frames ahead, and the last
three another 1 to 2 dB."""

AGREED = 5.0
"""Nats within which two attempts have found the same fit, which ends the search."""

SURPLUS, FUTILE = 2, 10
"""Paths beyond the arm's own that suggest a wrong turn, and call for another attempt, and those
that show a disturbance which no attempt will explain."""

EARLY_SHARE = 0.75
"""Of the paths, what the stages may use. Paths spent on a few frames do not serve the rest."""


def with_restarts(pursuit: PathPursuit) -> Fit:
    """``pursuit.run()``, begun again from one arm wherever its paths get tangled."""
    geometry, frames = pursuit.geometry, pursuit.geometry.frames
    distance = (frames - frames.mode(0).values).abs()
    if (distance == 0).sum(0).min() < LEAST_ARM:
        return pursuit.run()
    fit = pursuit.run(give_up=lambda theta: _hopeless(geometry, theta))
    (items,) = (pursuit.abandoned | (_tangled(geometry, fit.theta) > 0)).nonzero(as_tuple=True)
    if not len(items):
        return fit

    arm = _stage(pursuit, items, distance[:, 0] == 0, ATTEMPTS[0])[0]
    for attempt in ATTEMPTS:
        start = fit.theta[items] if attempt.from_best else arm
        start[..., RATE:] *= not attempt.from_best
        start, full = _grown(pursuit, items, start, distance[:, 0] / distance[:, 0].max(), attempt)
        # Where paths cannot describe the channel, the plain search spends them best.
        start, plain = padded(start, fit.theta[items])
        again = pursuit.part(items)
        found = again.run(torch.where(full[:, None, None], plain, start))

        before = again.problem.fit(fit.theta[items], fit.residual[items])
        gain = before.penalised(pursuit.threshold) - found.penalised(pursuit.threshold)
        better, pursuit.abandoned[items] = (gain > 0) | pursuit.abandoned[items], False
        fit = fit.updated(items, found, better)
        pursuit.problem.data[items[better]] = again.problem.data[better]
        pursuit.problem.prior[items[better]] = again.problem.prior[better]
        pursuit.weigh(items[better], found.residual[better])
        count = fit.size[items]
        surplus = count - present(arm).sum(-1)
        unsettled = (surplus >= SURPLUS) | (_crowded(fit.theta[items]) >= CROWD)
        unsettled &= ~full & (count < pursuit.max_paths)
        if attempt is not ATTEMPTS[0]:
            unsettled &= (gain.abs() > AGREED) & (surplus < FUTILE)
        items, arm = items[unsettled], arm[unsettled]
        if not len(items):
            break
    return fit


def _stage(
    pursuit: PathPursuit,
    items: Tensor,
    frames: Tensor,
    attempt: Attempt,
    start: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """A rough fit to the ``frames`` of a mask, in the whole's geometry, and whether it misses."""
    whole, part = pursuit.geometry, pursuit.part(items, frames)
    part.max_paths, part.splits_only = _early_paths(pursuit), attempt.splits_only
    part.problem.prior[..., RATE:] *= attempt.stiffness**2
    start = None if start is None else from_paths(part.geometry, to_paths(whole, start))
    fit = part.run(start, rough=True)
    misses = excess(fit.residual, part.problem.frame_weight) > 0
    return from_paths(whole, to_paths(part.geometry, fit.theta)), misses


def _grown(
    pursuit: PathPursuit, items: Tensor, theta: Tensor, distance: Tensor, attempt: Attempt
) -> tuple[Tensor, Tensor]:
    """``theta`` after the frames have joined by ``distance``, and whether the paths ran out."""
    theta, full = theta.clone(), torch.zeros_like(items, dtype=torch.bool)
    for share in attempt.shares:
        (live,) = (~full).nonzero(as_tuple=True)
        grown, misses = _stage(pursuit, items[live], distance <= share, attempt, theta[live])
        theta, grown = padded(theta, grown)
        theta[live], full[live] = grown, misses & (present(grown).sum(-1) >= _early_paths(pursuit))
        if full.all():
            break
    return theta, full


def _early_paths(pursuit: PathPursuit) -> int:
    return math.ceil(EARLY_SHARE * pursuit.max_paths)


def _apart(theta: Tensor) -> Tensor:
    """Bins ``[B, P, P, 2]`` between the paths' delays and Dopplers. NaN where one is absent."""
    position = theta[..., DELAY:RATE].where(present(theta).unsqueeze(-1), torch.nan)
    return (position[:, :, None] - position[:, None]).abs()


def _tangled(geometry: Geometry, theta: Tensor) -> Tensor:
    """How many paths ``[B]`` share a delay with a second path and a Doppler with a third."""
    phase_slopes = geometry.phase_slopes[:, :2]
    same = _apart(theta) * (phase_slopes.amax(0) - phase_slopes.amin(0)) < SAME_PEAK
    return (same & ~same.flip(-1)).any(2).all(-1).sum(-1)


def _crowded(theta: Tensor) -> Tensor:
    """How many paths ``[B]`` have nearly the taps of two others."""
    return ((_apart(theta) < SAME_TAPS).all(-1).sum(-1) > 2).sum(-1)


def _hopeless(geometry: Geometry, theta: Tensor) -> Tensor:
    return torch.maximum(_tangled(geometry, theta), _crowded(theta)) >= HOPELESS
