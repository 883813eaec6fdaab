"""The posterior under learned statistics, hedged against the error in them.

The mean of ``process.conditioning`` is scaled by ``shrinkage`` for its fitted spectra. A cluster's
fitted delay has a posterior variance too, so its phase is lost ever more at other frequencies.
"""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.spectrum.clusters import ClusterFit
from torchotfs.predict.spectrum.doppler.learning import Learner
from torchotfs.predict.spectrum.prior import Prior
from torchotfs.predict.spectrum.shrinkage import shrinkage

DELAY_PRICE = 10.0
"""Nats that a cluster's fitted delay and power cost."""

OPTIMISM, OWN_OPTIMISM = 0.2, 0.25
"""Of the shared spectrum, and as much more for smooth ones of the clusters' own, and for lines."""

DRIFT = 4.0
"""As much more for lines, per span of the frames ahead: each lies a little off its ray."""

CROWDED, HIDDEN = 0.1, 0.8
"""A cluster is barely resolved if its delay's deviation is the first share of the way to its
neighbour. Others have then merged: each such cluster but one adds the second to the variance."""

LOOSE = 0.1
"""Bins by which a cluster may lie off if no frames at other frequencies show it."""


class Posterior:
    """One item's channel under the statistics that its own estimates suggest.

    Attributes:
        evidence: Of the estimates, less what fitting the prior to them has gained, in nats.
    """

    def __init__(self, prior: Prior) -> None:
        self.prior, self.whitened, self.learner = prior, prior.whitened, Learner(prior)
        self._fit = self.learner.fit
        price = DELAY_PRICE * len(prior.delay) + self.learner.overfit
        self.evidence = self._fit.evidence - price

    def predict(self, seen: Geometry) -> tuple[Tensor, Tensor]:
        """The taps ``[S, T, K, L]`` in ``seen`` without their twist, and their error ``[T]``."""
        fit, delay = self._fit, self.prior.delay
        d = seen.profiles(delay, delay[:1], slopes=True)[0]
        coherence, misplaced = self._coherence(seen.frames, d)
        energy, known = fit.explained(seen)
        smooth, lines = self.learner.smooth, self.learner.lines
        ahead = self.whitened.gap(seen.frames) / max(self.whitened.span, 4)
        optimism = OPTIMISM + OWN_OPTIMISM * (smooth + lines) + DRIFT * lines * ahead
        trust = shrinkage(energy, known, optimism)
        error = energy - trust.square() * known * (1 - misplaced)
        return fit.taps(seen, coherence * trust.unsqueeze(-1)), error.clamp_min(0)

    def lost(self) -> float:
        """The share of the energy that the spectra cannot foresee a third of their span ahead."""
        whitened = self.whitened
        n = whitened.frames[:, 0].max() + math.ceil(whitened.span / whitened.expansion / 3)
        seen = whitened.geometry.seen_in(torch.stack([n, whitened.corner[1]])[None])
        energy, known = self._fit.explained(seen)
        return float(1 - known / energy)

    def _coherence(self, frames: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
        """How much ``[T, C]`` of each cluster's phase is known, given the variance of its delay,
        and the share ``[T]`` of the energy that this variance costs."""
        column, whitened = self.prior.column, self.whitened
        slopes = whitened.phase_slopes(frames)
        count, turn = len(column.delay), -2j * math.pi * slopes[:, None, None]
        # A cluster that only the taps place is lost one frame away.
        seen = whitened.phase_slopes(whitened.frames)
        away = (slopes.unsqueeze(-1) - seen).abs().amin(-1, keepdim=True)
        spread = (2 * math.pi * LOOSE * away).square().repeat(1, len(self.prior.delay))
        share = power(self._fit.mean.detach() @ self._fit.turns(frames).mT).sum(0).mT
        lost = (-torch.expm1(-spread) * share)[:, count:].sum(-1) / nonzero(share.sum(-1))
        if count:
            phases = torch.exp(turn * column.delay.unsqueeze(-1))
            moved = (d[1, :count] + turn * d[0, :count]) * phases
            moved = moved - column.follow.mT @ (d[0, :count] * phases)
            gram = column.amplitudes @ column.amplitudes.mH
            covariance = torch.linalg.inv(2 * column.curvature)
            hidden = _hidden(column, covariance) * (away / (away + 1)).unsqueeze(-1)
            parts = (moved @ moved.mH * gram).real * covariance * (1 + hidden)
            # Close neighbours are each uncertain, but their errors cancel.
            own = torch.minimum(parts.sum(-1).clamp_min(0), parts.diagonal(dim1=-2, dim2=-1))
            own = own * (parts.sum((-2, -1)) / nonzero(own.sum(-1))).unsqueeze(-1)
            strength = gram.diagonal().real
            spread[:, :count] = own / nonzero(strength * d[0, :count].square().sum(-1))
            lost = lost - torch.expm1(-spread[:, :count]) @ strength / nonzero(strength.sum())
        return torch.exp(-spread.square() / (2 * spread + 1)), lost.clamp(0, 1)


def _hidden(column: ClusterFit, covariance: Tensor) -> Tensor:
    """By what share of the delays' ``covariance`` merged clusters add to it."""
    way = (column.delay.unsqueeze(-1) - column.delay).abs().fill_diagonal_(math.inf).amin(-1)
    barely = 1 / (1 + (CROWDED * way).pow(4) / nonzero(covariance.diagonal()).square())
    return HIDDEN * (barely.sum() - 1).clamp_min(0)
