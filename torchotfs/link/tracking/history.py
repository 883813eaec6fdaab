"""The tracker's bounded memory of recent estimates, and what it expects from them."""

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, nonzero
from torchotfs.channel.taps import Taps
from torchotfs.link.belief import Belief
from torchotfs.link.tracking.fits import Fits, Outlook
from torchotfs.predict.paths.fit import PathFit

AGEING = 1.3
"""Each frame of age multiplies an estimate's variance by this: real paths soon leave a model."""

SUDDEN = 8.0
"""A change is sudden at this many times the expected error."""

SMOOTHING = 0.75
"""Weight of the latest surprise in the usual one."""

CLEAR_LEAD, MOST_LEAD = 0.6, 2.0
"""Logarithms of the ratio of the fits' errors: from which the worse one rests, and the most that
one frame counts."""

LEAD_SMOOTHING, LEAD_FADING = 0.4, 0.95
"""Weight of the latest comparison, and what is left of a lead after a frame without one. As a
lead fades, the fit that rests gets another try."""

HARMLESS = 0.03
"""Error, over the noise, that costs about 0.1 dB. No second fit is run to lower it."""

MOST_PAST = 6
"""Frames that an outlook looks back. That covers the wait for a pilot, and two frames more."""

NOW, NEXT, LATER, PAST = 0, 1, 2, slice(3, None)
"""The frames of an outlook: the newest, the next, the one that feedback reaches, and −1, −2, …"""


class History:
    """The last few estimates of a batch of channels ``[B]``. The newest is frame (0, 0).

    Each channel is served by the fit that has lately predicted it better. Where it is close, and
    the error matters, both run and are blended.

    Attributes:
        outlook: On the frames ``NOW``, ``NEXT``, ``LATER`` and ``PAST``.
        past: How many of those there are.
        surprise: The usual squared distance of an estimate from its prediction, less the noise.
        lead: The usual logarithm of the paths' error over the spectrum's.
        ran: Whether the paths and the spectrum were fitted to the newest frame, ``[2, B]``.
    """

    def __init__(self, fit: PathFit, length: int, blank: Taps) -> None:
        count, device = len(blank.values), blank.values.device
        self.estimates = blank.with_values(blank.values.unsqueeze(1).repeat(1, length, 1, 1))
        self.variance = self._aged = blank.values.real.new_full((count, length), torch.inf)
        age = indices(range(1 - length, 1), device)
        self._fits = Fits(fit, blank, torch.stack([age, torch.zeros_like(age)], -1))
        self.surprise = self.lead = torch.zeros_like(self.variance[:, 0])
        self.ran = torch.zeros(2, count, dtype=torch.bool, device=device)
        self.past = min(length - 1, MOST_PAST)
        nothing = self.estimates[:, [0] * (3 + self.past)].on(*self._fits.window)
        self.outlook = Outlook(nothing, nothing.energy(), self.ran[0].long())
        self._next = nothing[None, :, NEXT]

    def add(self, estimate: Taps, variance: Tensor, expected: Belief, delay: int) -> None:
        """Move on one frame.

        Args:
            estimate: Of the new frame, ``[B, K, L]``.
            variance: Of its taps, ``[B]``. Infinite where the frame gave no estimate.
            expected: What had been predicted for it.
            delay: Of the feedback, in frames.
        """
        known, taps = variance.isfinite(), estimate.values.shape[-2:].numel()
        noise = variance.where(known, 0)
        scatter = taps**0.5 * noise

        def excess_of(predicted: Taps) -> Tensor:
            distance = (estimate - predicted.on(estimate.delay, estimate.doppler)).energy()
            return (distance - taps * noise - 2 * scatter).where(known, 0).clamp_min(0)

        excess = excess_of(expected.taps)
        sudden = excess > SUDDEN * expected.error + 3 * scatter
        # A model without paths has made no claim, so it cannot have been surprised.
        self.surprise = torch.where(
            known & (self.outlook.count > 0),
            torch.lerp(self.surprise, excess, SMOOTHING),
            self.surprise,
        )
        of_paths, of_spectrum = nonzero(excess_of(self._next) + 3 * scatter).log().expand(2, -1)
        lead = (of_paths - of_spectrum).clamp(-MOST_LEAD, MOST_LEAD)
        self.lead = torch.where(
            known & self.ran.all(0),
            torch.lerp(self.lead, lead, LEAD_SMOOTHING),
            self.lead * LEAD_FADING,
        )

        # Where a path has come or gone, the older frames are wrong by that much. They still
        # tell of the stronger paths. A spectrum expects change, and takes all frames as they are.
        older = self._aged[:, 1:] * AGEING + (excess * sudden)[:, None]
        self._aged = torch.cat([older, variance[:, None]], 1)
        self.variance = torch.cat([self.variance[:, 1:], variance[:, None]], 1)
        values = torch.cat([self.estimates.values[:, 1:], estimate.values[:, None]], 1)
        self.estimates = estimate.with_values(values * self.variance.isfinite()[..., None, None])
        self.ran = self._worth_running(expected.noise_var)
        times = 0, 1, delay, *range(-1, -1 - self.past, -1)
        self._refit(self._fits.frames.new_tensor([(n, 0) for n in times]))

    def amend(self, frames: Tensor, estimates: Taps, variance: Tensor) -> None:
        """Fill in ``frames`` of the past, bool ``[B, past]``, for the next fit."""
        items, back = frames.nonzero().unbind(-1)
        place = items, -2 - back
        self.estimates.values[place], self.variance[place] = estimates.values, variance
        self._aged[place] = variance * AGEING ** (1 + back).to(variance)

    def _worth_running(self, noise_var: float | Tensor) -> Tensor:
        # In the first frame the noise is not known yet, and both run.
        close = (self.surprise >= HARMLESS * noise_var) & (self.lead.abs() < CLEAR_LEAD)
        spectrum = (close | (self.lead > 0)) & self.variance.isfinite().any(-1)
        return torch.stack([close | ~spectrum, spectrum])

    def _refit(self, targets: Tensor) -> None:
        self._fits.move_on()
        old = self.outlook
        taps, error, count = (
            x.new_zeros(2, *x.shape) for x in (old.taps.values, old.error, old.count)
        )
        fits = (self._fits.paths, self._aged), (self._fits.spectrum, self.variance)
        for which, (fit, variance) in enumerate(fits):
            if len(items := self.ran[which].nonzero().flatten()):
                own = fit(items, self.estimates[items], variance[items], targets)
                taps[which, items], error[which, items] = own.taps.values, own.error
                count[which, items] = own.count
        share = torch.where(self.ran.all(0), (3 * self.lead).sigmoid(), self.ran[1].to(self.lead))
        weight = torch.stack([1 - share, share]).unsqueeze(-1)
        self._next = old.taps.with_values(taps[:, :, NEXT])
        self.outlook = Outlook(
            old.taps.with_values((taps * weight[..., None, None]).sum(0)),
            (error * weight).sum(0),
            torch.where(share > 0.5, count[1], count[0]),
        )
