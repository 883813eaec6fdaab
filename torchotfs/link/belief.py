"""What a receiver knows of a frame's channel."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs.channel.taps import Taps
from torchotfs.receiver.estimation import Estimate


@dataclass(frozen=True)
class Belief:
    """What a receiver takes the channel of its frames to be.

    Attributes:
        taps: ``[..., F, K, L]``.
        error: Their expected squared error, summed over taps. Broadcasts to ``[..., F]``.
        noise_var: N₀. Broadcasts to ``[..., F]``.
    """

    taps: Taps
    error: float | Tensor
    noise_var: float | Tensor

    @classmethod
    def predicted(
        cls, predictor: nn.Module, estimate: Estimate, frames: checks.Frames, targets: checks.Frames
    ) -> "Belief":
        """The belief about ``targets`` that ``predictor`` draws from the pilots of ``frames``.

        A predictor whose ``fit`` gives no ``expected_error`` claims none. ``Link.equalise`` then
        finds the error in the received symbols.
        """
        noise_var = estimate.noise_var.mean(-1, keepdim=True)
        if hasattr(predictor, "fit"):
            model = predictor.fit(estimate.taps, frames, estimate.tap_var)  # type: ignore[operator]
            error = model.expected_error(targets) if hasattr(model, "expected_error") else 0.0
            return cls(model.predict(targets), error, noise_var)
        taps = predictor(estimate.taps, frames, targets, noise_var=estimate.tap_var)
        expected = (*estimate.tap_var.shape[:-1], len(targets))
        if not isinstance(taps, Taps) or taps.batch_shape != expected:
            came = list(taps.values.shape) if isinstance(taps, Taps) else type(taps).__name__
            raise ValueError(
                f"{type(predictor).__name__} must return Taps of shape {[*expected, 'K', 'L']}, "
                f"one filter per target, got {came}"
            )
        return cls(taps, 0.0, noise_var)

    def __getitem__(self, index: Any) -> "Belief":
        """Some of the frames, picked from the leading dimensions."""
        values, shape = self.taps.values, self.taps.batch_shape
        error, noise_var = (
            checks.as_variance(name, getattr(self, name), values).expand(shape)[index]
            for name in ("error", "noise_var")
        )
        return Belief(self.taps[index], error, noise_var)
