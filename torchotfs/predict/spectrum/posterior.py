"""The posterior under learned statistics, hedged against the doubt about them."""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.spectrum.clusters import ClusterFit
from torchotfs.predict.spectrum.doppler.learning import Learner
from torchotfs.predict.spectrum.prior import Prior

DELAY_PRICE = 10.0
"""Nats that a cluster's fitted delay and power cost."""

FLATTERY, OWN_FLATTERY = 0.2, 0.25
"""Half the share by which a prediction's error passes the posterior's own, and as much more for
smooth spectra of the clusters' own, and again for lines."""

DRIFT = 4.0
"""As much more for lines, per span of the frames ahead: each lies a little off its ray."""

CROWDED, HIDDEN = 0.1, 0.8
"""A cluster is barely resolved if its delay is in doubt by the first share of the way to its
neighbour. Others have then merged: each such cluster but one adds the second share to the doubt."""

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
        price = DELAY_PRICE * len(prior.delay) + self.learner.flattery
        self.evidence = self._fit.likelihood - price

    def predict(self, seen: Geometry) -> tuple[Tensor, Tensor]:
        """The taps ``[S, T, K, L]`` in ``seen`` without their twist, and their error ``[T]``."""
        fit, delay = self._fit, self.prior.delay
        d = seen.profiles(delay, delay[:1], slopes=True)[0]
        sure, misplaced = self._doubt(seen.frames, d)
        energy, known = fit.explained(seen)
        # A fitted spectrum flatters itself, and most where it claims to explain only a little.
        smooth, lines = self.learner.smooth, self.learner.lines
        ahead = self.whitened.gap(seen.frames) / max(self.whitened.span, 4)
        flattery = FLATTERY + OWN_FLATTERY * (smooth + lines) + DRIFT * lines * ahead
        trust = known / nonzero(known + flattery * (energy - known).clamp_min(0))
        error = energy - trust.square() * known * (1 - misplaced) + fit.unexplained
        return fit.taps(seen, sure * trust.unsqueeze(-1)), error.clamp_min(0)

    def lost(self) -> float:
        """The share of the energy that the spectra cannot foresee a third of their span ahead."""
        whitened = self.whitened
        n = whitened.frames[:, 0].max() + math.ceil(whitened.span / whitened.expansion / 3)
        seen = whitened.geometry.seen_in(torch.stack([n, whitened.corner[1]])[None])
        energy, known = self._fit.explained(seen)
        return float(1 - known / energy)

    def _doubt(self, frames: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
        """How much ``[T, C]`` of each cluster's phase is known, given the doubt about its delay,
        and the share ``[T]`` of the energy that this doubt costs."""
        column, whitened = self.prior.column, self.whitened
        levers = whitened.levers(frames)
        count, turn = len(column.delay), -2j * math.pi * levers[:, None, None]
        # A cluster that only the taps place is lost one frame away.
        away = (
            (levers.unsqueeze(-1) - whitened.levers(whitened.frames)).abs().amin(-1, keepdim=True)
        )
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
            # Close neighbours are each in doubt, but their errors cancel.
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
