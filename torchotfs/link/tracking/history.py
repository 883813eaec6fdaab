"""The tracker's bounded memory of recent estimates, and its running fit."""

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, nonzero
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.taps import Taps
from torchotfs.link.belief import Belief
from torchotfs.predict.paths.fit import PathFit
from torchotfs.predict.paths.model import PathModel

AGEING = 1.3
"""Each frame of age multiplies an estimate's variance by this: real paths soon leave a model."""

UNKNOWN = 1e8
"""Variance, relative to the best at hand, that stands for a frame without an estimate."""

SUDDEN = 8.0
"""A change is sudden at this many times the expected error."""

SMOOTHING = 0.75
"""Weight of the latest surprise in the usual one."""


class History:
    """The last few estimates of a batch of channels ``[B]``. The newest is frame (0, 0).

    Attributes:
        model: Fitted to them.
        surprise: The usual squared distance of an estimate from its prediction, less the noise.
    """

    def __init__(self, fit: PathFit, length: int, blank: Taps) -> None:
        self.fit, device = fit, blank.values.device
        self.estimates = blank.with_values(blank.values.unsqueeze(1).repeat(1, length, 1, 1))
        self.variance = blank.values.real.new_full((len(blank.values), length), torch.inf)
        age = indices(range(1 - length, 1), device)
        self.frames = torch.stack([age, torch.zeros_like(age)], -1)
        self.surprise = torch.zeros_like(self.variance[:, 0])
        self.model: PathModel = self._refit(None)

    def add(self, estimate: Taps, variance: Tensor, expected: Belief) -> None:
        """Move on one frame.

        Args:
            estimate: Of the new frame, ``[B, K, L]``.
            variance: Of its taps, ``[B]``. Infinite where the frame gave no estimate.
            expected: What the model had predicted for it.
        """
        known, taps = variance.isfinite(), estimate.values.shape[-2:].numel()
        noise = variance.where(known, 0)
        distance = (estimate - expected.taps.on(estimate.delay, estimate.doppler)).energy()
        excess = (distance - (taps + 2 * taps**0.5) * noise).where(known, 0).clamp_min(0)
        sudden = excess > SUDDEN * expected.error + 3 * taps**0.5 * noise
        # A model without paths has made no claim, so it cannot have been surprised.
        self.surprise = torch.where(
            known & (self.model.num_paths > 0),
            torch.lerp(self.surprise, excess, SMOOTHING),
            self.surprise,
        )

        # Where a path has come or gone, the older frames are wrong by that much. They still
        # tell of the stronger paths.
        older = self.variance[:, 1:] * AGEING + (excess * sudden)[:, None]
        self.variance = torch.cat([older, variance[:, None]], 1)
        values = torch.cat([self.estimates.values[:, 1:], estimate.values[:, None]], 1)
        self.estimates = estimate.with_values(values * self.variance.isfinite()[..., None, None])
        step = self.variance.new_tensor(self.fit.grid.frame_duration, dtype=torch.float64)
        self.model = self._refit(self.model.paths.later(step))

    def _refit(self, start: Paths | None) -> PathModel:
        best = nonzero(self.variance.amin(-1, keepdim=True).nan_to_num(posinf=1))
        variance = torch.minimum(self.variance, UNKNOWN * best)
        return self.fit.fit(self.estimates, self.frames, variance, start)
