"""What a receiver knows of a frame's channel."""

import inspect
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs.channel.taps import Taps
from torchotfs.receiver.estimation import Estimate


def fits_a_model(predictor: nn.Module) -> bool:
    """Whether it has ``fit(estimates, frames, noise_var)``, and not some other ``fit``."""
    fit = getattr(predictor, "fit", None)
    return callable(fit) and "noise_var" in inspect.signature(fit).parameters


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
        # Copies, since other predictors get the same estimate and this one may work in place.
        seen = estimate.taps.with_values(estimate.taps.values.clone())
        tap_var = estimate.tap_var.clone()
        frames, targets = (
            checks.as_frames(*x, tap_var.device).clone()
            for x in (("frames", frames), ("targets", targets))
        )
        try:
            if fits_a_model(predictor):
                model = predictor.fit(seen, frames, noise_var=tap_var)  # type: ignore[operator]
                error = model.expected_error(targets) if hasattr(model, "expected_error") else 0.0
                return cls(model.predict(targets), error, noise_var)
            taps = predictor(seen, frames, targets, noise_var=tap_var)
        except ValueError as fault:
            name = type(predictor).__name__
            raise ValueError(str(fault) if name in str(fault) else f"{name}: {fault}") from fault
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
