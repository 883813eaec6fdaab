"""What a receiver knows of a frame's channel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs.channel.taps import Taps, as_taps
from torchotfs.predict.forecast import Forecast
from torchotfs.receiver.estimation.estimate import Estimate


@dataclass(frozen=True)
class Belief:
    """What a receiver takes the channel of its frames to be.

    Attributes:
        taps: ``[..., F, K, L]``.
        error: Their expected squared error, summed over taps. Broadcasts to ``[..., F]``.
        noise_var: N₀. Broadcasts to ``[..., F]``.
        exact: These are the true taps and noise, which turbo iterations then do not renew.
    """

    taps: Taps
    error: float | Tensor
    noise_var: float | Tensor
    exact: bool = False

    def __post_init__(self) -> None:
        values, shapes = as_taps("taps", self.taps).values, {}
        for name in ("error", "noise_var"):
            shapes[name] = checks.as_variance(name, getattr(self, name), values).shape
            checks.per_frame_axis(name, shapes[name], self.taps.batch_shape)
            # One more axis may be a sweep of TPNRs. Two are those of the equaliser's variance.
            checks.no_spare_axes(name, shapes[name], (*self.taps.batch_shape, 1))
        checks.broadcast(taps=self.taps.batch_shape, **shapes)

    @classmethod
    def predicted(
        cls, predictor: nn.Module, estimate: Estimate, frames: checks.Frames, targets: checks.Frames
    ) -> "Belief":
        """The belief about ``targets`` that ``predictor`` draws from the pilots of ``frames``.

        A predictor whose ``fit`` gives no ``expected_error`` claims none. ``Link.equalise`` then
        finds the error in the received symbols.
        """
        return Forecaster(predictor, estimate, frames)(targets)

    def __getitem__(self, index: Any) -> "Belief":
        """Some of the frames, picked from the leading dimensions."""
        values, shape = self.taps.values, self.taps.batch_shape
        error, noise_var = (
            checks.as_variance(name, getattr(self, name), values).expand(shape)[index]
            for name in ("error", "noise_var")
        )
        return Belief(self.taps[index], error, noise_var, self.exact)


def as_belief(belief: Belief | None, frames: Sequence[int] = ()) -> Belief:
    """``belief``, if it is one, and has an axis for the frames of the batch shape ``frames``."""
    checks.instance("belief", belief, Belief, "a Belief, as from Belief.predicted")
    assert belief is not None
    checks.per_frame_axis("belief", belief.taps.batch_shape, frames)
    return belief


class Forecaster:
    """``Belief.predicted`` for any targets, from one fit."""

    def __init__(self, predictor: nn.Module, estimate: Estimate, frames: checks.Frames) -> None:
        checks.instance("estimate", estimate, Estimate, "what Link.sound or PilotEstimator gives")
        self._forecast = Forecast(predictor, estimate.taps, frames, estimate.tap_var)
        self._noise_var = estimate.noise_var.mean(-1, keepdim=True)

    def __call__(self, targets: checks.Frames) -> Belief:
        return Belief(*self._forecast(targets), self._noise_var)
