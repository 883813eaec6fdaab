"""The one way in which any predictor is called, a user's own included."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs.channel.taps import Taps, as_taps


def fits_a_model(predictor: nn.Module) -> bool:
    """Whether it has ``fit(estimates, frames, noise_var)``, and not some other ``fit``."""
    fit = getattr(predictor, "fit", None)
    return callable(fit) and "noise_var" in inspect.signature(fit).parameters


class Forecast:
    """A predictor with its estimates. One that fits a model does so once, for all targets.

    Attributes:
        model: What its ``fit`` gave, or ``None`` if it has none.
    """

    def __init__(
        self,
        predictor: nn.Module,
        estimates: Taps,
        frames: checks.Frames,
        noise_var: Tensor | None,
    ) -> None:
        checks.instance("predictor", predictor, nn.Module, "a module such as ESPRIT()")
        self._predictor, self._name = predictor, type(predictor).__name__
        self._estimates, self._noise_var = as_taps("estimates", estimates), noise_var
        self._frames = checks.as_frames("frames", frames, estimates.values.device)
        self.model: Any = None
        if fits_a_model(predictor):
            estimates, frames, noise_var = self._copies()
            with self._named_errors():
                self.model = predictor.fit(estimates, frames, noise_var=noise_var)  # type: ignore[operator]

    @property
    def states_error(self) -> bool:
        """Whether the error comes from the predictor. If not, it is unknown, and reads 0.0."""
        return hasattr(self.model, "expected_error")

    def __call__(self, targets: checks.Frames) -> tuple[Taps, Tensor | float]:
        """Taps ``[..., T, K, L]``, and their expected error ``[..., T]``: 0.0 if none is stated."""
        targets = checks.as_frames("targets", targets, self._frames.device).clone()
        with self._named_errors():
            if self.model is None:
                estimates, frames, noise_var = self._copies()
                taps = self._predictor(estimates, frames, targets, noise_var=noise_var)
            else:
                taps = self.model.predict(targets)
            expected = (*self._estimates.batch_shape[:-1], len(targets))
            if not isinstance(taps, Taps) or taps.batch_shape != expected:
                came = list(taps.values.shape) if isinstance(taps, Taps) else type(taps).__name__
                raise ValueError(
                    f"{self._name} must return Taps of shape {[*expected, 'K', 'L']}, "
                    f"one filter per target, got {came}"
                )
            if not self.states_error:
                return taps, 0.0
            error = self.model.expected_error(targets)
            error = checks.as_variance("expected_error", error, taps.values)
            return taps, error.expand(checks.broadcast(expected_error=error.shape, taps=expected))

    def _copies(self) -> tuple[Taps, Tensor, Tensor | None]:
        """Other predictors get the same estimates, and this one may work in place."""
        noise_var = None if self._noise_var is None else self._noise_var.clone()
        estimates = self._estimates.with_values(self._estimates.values.clone())
        return estimates, self._frames.clone(), noise_var

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except ValueError as fault:
            message = str(fault) if self._name in str(fault) else f"{self._name}: {fault}"
            raise ValueError(message) from fault
