"""The posterior under learned statistics, hedged against the doubt about them."""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero
from torchotfs.predict.paths.atoms import Geometry
from torchotfs.predict.spectrum.conditioning import Conditioned
from torchotfs.predict.spectrum.prior import Prior

DELAY_PRICE = 10.0
"""Nats that a cluster's fitted delay and power cost."""


FLATTERY = 0.25
"""Share of the unexplained energy by which a prediction's error passes the posterior's own."""

LOOSE = 0.1
"""Bins by which a cluster may lie off if no frames at other frequencies show it."""


class Posterior(Conditioned):
    """One item's channel under the statistics that its own estimates suggest.

    Attributes:
        evidence: Of the estimates, less what fitting the prior to them has gained, in nats.
    """

    prior: Prior

    def __init__(self, prior: Prior) -> None:
        super().__init__(prior)
        price = DELAY_PRICE * len(prior.delay) + float(prior.spectra.flattery)
        self.evidence = self.likelihood - price

    def predict(self, seen: Geometry) -> tuple[Tensor, Tensor]:
        """The taps ``[S, T, K, L]`` in ``seen`` without their twist, and their error ``[T]``."""
        delay, trust = self.prior.delay, self.reach(seen.frames)
        d = seen.profiles(delay, delay[:1], slopes=True)[0]
        sure, misplaced = self._doubt(self.looks.levers(seen.frames), d)
        energy, known = self.explained(seen, trust > 1e-9)
        # A fitted spectrum flatters itself, and most where it claims to explain only a little.
        unknown = (energy - known).clamp_min(0)
        trust = trust * known / nonzero(known + FLATTERY * unknown)
        error = energy - trust.square() * known * (1 - misplaced) + self.unexplained
        return self.taps(seen, sure * trust.unsqueeze(-1)), error.clamp_min(0)

    def _doubt(self, levers: Tensor, d: Tensor) -> tuple[Tensor, Tensor]:
        """How much ``[T, C]`` of each cluster's phase is known, given the doubt about its delay,
        and the share ``[T]`` of the energy that this doubt costs."""
        column, looks = self.prior.column, self.looks
        count, turn = len(column.delay), -2j * math.pi * levers[:, None, None]
        # A cluster that only the taps place is lost one frame away.
        away = (levers.unsqueeze(-1) - looks.levers(looks.frames)).abs().amin(-1, keepdim=True)
        spread = (2 * math.pi * LOOSE * away).square().repeat(1, len(self.prior.delay))
        share = self.prior.power / self.prior.power.sum()
        lost = -torch.expm1(-spread[:, count:]) @ share[count:]
        if count:
            phases = torch.exp(turn * column.delay.unsqueeze(-1))
            moved = (d[1, :count] + turn * d[0, :count]) * phases
            moved = moved - column.follow.mT @ (d[0, :count] * phases)
            gram = column.amplitudes @ column.amplitudes.mH
            parts = (moved @ moved.mH * gram).real * torch.linalg.inv(2 * column.curvature)
            # Close neighbours are each in doubt, but their errors cancel.
            own = torch.minimum(parts.sum(-1).clamp_min(0), parts.diagonal(dim1=-2, dim2=-1))
            own = own * (parts.sum((-2, -1)) / nonzero(own.sum(-1))).unsqueeze(-1)
            strength = gram.diagonal().real
            spread[:, :count] = own / nonzero(strength)
            lost = lost - torch.expm1(-spread[:, :count]) @ strength / nonzero(strength.sum())
        return torch.exp(-spread.square() / (2 * spread + 1)), lost.clamp(0, 1)
