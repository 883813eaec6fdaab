"""The tracker's bounded memory of recent estimates, and what it expects from them."""

from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, nonzero, power
from torchotfs.channel.taps import Taps
from torchotfs.link.belief import Belief
from torchotfs.mac.tracking.fits import Fits
from torchotfs.predict.fits.paths import PathFit
from torchotfs.predict.screening import already_screened
from torchotfs.receiver.knowledge import Knowledge

AGEING = 1.3
"""Each frame of age multiplies an estimate's variance by this: real paths soon leave a model."""

SUDDEN = 8.0
"""A change is sudden at this many times the expected error."""

CLEAR_LEAD, MOST_LEAD = 0.6, 2.0
"""Logarithms of the ratio of the fits' errors: from which the worse one rests, and the most that
one frame counts."""

LEAD_SMOOTHING, LEAD_FADING = 0.4, 0.95
"""Weight of the latest comparison, and what is left of a lead after a frame without one. As a
lead fades, the fit that rests gets another try."""

HARMLESS = 0.03
"""Error, over the noise, that costs about 0.1 dB. No second fit is run to lower it."""

MOST_PAST = 6
"""Frames that a forecast reaches back. That covers the wait for a pilot, and two frames more."""

NOW, NEXT, LATER, PAST = 0, 1, 2, slice(3, None)
"""The frames of a forecast: the newest, the next, the one that feedback reaches, and −1, −2, …"""


class History:
    """The last few estimates of a batch of channels ``[B]``. The newest is frame (0, 0).

    Each channel is served by the fit that has lately predicted it better. Where it is close, and
    the error matters, both run and are blended. The evidence, by which ``predict.selection``
    chooses, would need both fits in every frame, and on the same weights.

    Args:
        fit: Of the paths.
        length: Frames that are kept.
        blank: Zeros ``[B, K, L]``, on the estimates' window.
        usual: The delays that are fitted unless a frame has shown far echoes. By default all.

    Attributes:
        window: That of the estimates.
        forecast: Of the frames ``NOW``, ``NEXT``, ``LATER`` and ``PAST``, ``[B, T]``.
        past: How many the last of those are.
        count: Of its paths or clusters, int64 ``[B]``. Zero where no channel is seen.
        innovation: The squared distance of an estimate from its prediction, less the noise: the
            lesser of the last two.
        lead: The usual logarithm of the paths' error over the spectrum's. A fit on trial is
            weighed by what it last was, before it faded.
        ran: Whether the paths and the spectrum were fitted to the newest frame, ``[2, B]``.
    """

    def __init__(self, fit: PathFit, length: int, blank: Taps, usual: range | None = None) -> None:
        count, device = len(blank.values), blank.values.device
        self.window, self._usual = (blank.delay, blank.doppler), usual or blank.delay
        self._far = torch.zeros(count, length, dtype=torch.bool, device=device)
        self.estimates = blank.with_values(blank.values.unsqueeze(1).repeat(1, length, 1, 1))
        self.variance = self._aged = blank.values.real.new_full((count, length), torch.inf)
        age = indices(range(1 - length, 1), device)
        self._fits = Fits(fit, blank, torch.stack([age, torch.zeros_like(age)], -1))
        self.innovation = self._missed = self.lead = self._proven = torch.zeros_like(
            self.variance[:, 0]
        )
        self.ran = torch.zeros(2, count, dtype=torch.bool, device=device)
        self.past = min(length - 1, MOST_PAST)
        nothing = self.estimates[:, [0] * (3 + self.past)].on(*self._fits.window)
        self.forecast = Knowledge(nothing, nothing.energy(), nothing.energy())
        self.count = self.ran[0].long()
        self._next = nothing[None, :, NEXT]

    def add(
        self,
        estimate: Taps,
        variance: Tensor,
        expected: Belief,
        delay: int,
        far: Tensor | None = None,
    ) -> None:
        """Move on one frame.

        Args:
            estimate: Of the new frame, ``[B, K, L]``.
            variance: Of its taps, ``[B]``. Infinite where the frame gave no estimate.
            expected: What had been predicted for it.
            delay: Of the feedback, in frames.
            far: Whether the frame has shown echoes past the usual delays, ``[B]``.
        """
        known = variance.isfinite()
        far = torch.zeros_like(known) if far is None else far
        self._far = torch.cat([self._far[:, 1:], far[:, None]], 1)
        rows = indices(estimate.delay, far.device) < self._usual.stop
        rows = rows | self._far.any(-1, keepdim=True)
        noise, taps = variance.where(known, 0), rows.sum(-1).to(variance) * len(estimate.doppler)
        scatter = taps**0.5 * noise

        def excess_of(predicted: Taps) -> Tensor:
            distance = power((estimate - predicted.on(*self.window)).values).sum(-1)
            distance = (distance * rows).sum(-1)
            return (distance - taps * noise - 2 * scatter).where(known, 0).clamp_min(0)

        excess = excess_of(expected.taps)
        sudden = excess > SUDDEN * expected.error + 3 * scatter
        # A model without paths has made no claim, so it cannot have been wrong.
        claimed = known & (self.count > 0)
        # One miss, after a gap or a new path, says little of the next frame. Two in a row do.
        self.innovation = torch.where(claimed, excess.minimum(self._missed), self.innovation)
        self._missed = torch.where(claimed, excess * self.variance[:, -1].isfinite(), self._missed)
        of_paths, of_spectrum = nonzero(excess_of(self._next) + 3 * scatter).log().expand(2, -1)
        lead = (of_paths - of_spectrum).clamp(-MOST_LEAD, MOST_LEAD)
        compared = known & self.ran.all(0)
        self.lead = torch.where(
            compared, torch.lerp(self.lead, lead, LEAD_SMOOTHING), self.lead * LEAD_FADING
        )
        self._proven = self.lead.where(compared, self._proven)

        # Where a path has come or gone, the older frames are wrong by that much. They still
        # tell of the stronger paths. A spectrum expects change, and takes all frames as they are.
        older = self._aged[:, 1:] * AGEING + (excess * sudden)[:, None]
        self._aged = torch.cat([older, variance[:, None]], 1)
        self.variance = torch.cat([self.variance[:, 1:], variance[:, None]], 1)
        values = torch.cat([self.estimates.values[:, 1:], estimate.values[:, None]], 1)
        self.estimates = estimate.with_values(values * self.variance.isfinite()[..., None, None])
        self.ran = self._worth_running(excess.maximum(self._missed), expected.noise_var)
        times = 0, 1, delay, *range(-1, -1 - self.past, -1)
        self._refit(self._fits.frames.new_tensor([(n, 0) for n in times]))

    def amend(self, frames: Tensor, estimates: Taps, variance: Tensor) -> None:
        """Fill in ``frames`` of the past, bool ``[B, past]``, for the next fit."""
        items, back = frames.nonzero().unbind(-1)
        place = items, -2 - back
        self.estimates.values[place], self.variance[place] = estimates.values, variance
        self._aged[place] = variance * AGEING ** (1 + back).to(variance)

    def _worth_running(self, miss: Tensor, noise_var: float | Tensor) -> Tensor:
        # In the first frame the noise is not known yet, and both run.
        close = (miss >= HARMLESS * noise_var) & (self.lead.abs() < CLEAR_LEAD)
        spectrum = (close | (self.lead > 0)) & self.variance.isfinite().any(-1)
        return torch.stack([close | ~spectrum, spectrum])

    @already_screened()  # A frame here has passed its CRC, or comes with its own variance.
    def _refit(self, targets: Tensor) -> None:
        self._fits.move_on()
        old = self.forecast
        taps, error, count = (
            x.new_zeros(2, *x.shape) for x in (old.mean.values, old.variance, self.count)
        )
        fits = (self._fits.paths, self._aged), (self._fits.spectrum, self.variance)
        far = self._far.any(-1)
        windows = (~far, self._usual), (far, self.window[0])
        for (which, (fit, variance)), (some, delay) in product(enumerate(fits), windows):
            if len(items := (self.ran[which] & some).nonzero().flatten()):
                estimates = self.estimates[items].on(delay, self.window[1])
                own, count[which, items] = fit(items, estimates, variance[items], targets)
                taps[which, items], error[which, items] = own.mean.values, own.variance
        share = torch.where(
            self.ran.all(0), (3 * self._proven).sigmoid(), self.ran[1].to(self.lead)
        )
        weight = torch.stack([1 - share, share]).unsqueeze(-1)
        self._next = old.mean.with_values(taps[:, :, NEXT])
        mean = old.mean.with_values((taps * weight[..., None, None]).sum(0))
        self.forecast = replace(old, mean=mean, error=(error * weight).sum(0))
        self.count = torch.where(share > 0.5, count[1], count[0])
