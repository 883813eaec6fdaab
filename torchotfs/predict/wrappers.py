"""Predictors made of another one. Each fits a model, and states an error, if that one does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import uncompiled
from torchotfs.channel.taps import Taps
from torchotfs.predict.forecast import fits_a_model
from torchotfs.predict.inputs import antenna_pairs


class _Wrapper(nn.Module, ABC):
    def __init__(self, predictor: nn.Module) -> None:
        super().__init__()
        self.predictor: Any = predictor

    @property
    def fit(self) -> Callable[..., Any]:
        """``fit(estimates, frames, noise_var)``, which exists only if the predictor has one."""
        if not fits_a_model(self.predictor):
            raise AttributeError("fit")
        return self._fit

    @abstractmethod
    def _fit(self, estimates: Taps, frames: checks.Frames, noise_var: Any = None) -> Any:
        """The predictor's ``fit``, as this wrapper changes it."""


class Untold(_Wrapper):
    """Keeps ``noise_var`` from a predictor."""

    def forward(
        self, estimates: Taps, frames: checks.Frames, targets: checks.Frames, noise_var: Any = None
    ) -> Taps:
        """The predictor's own call, without the noise."""
        return self.predictor(estimates, frames, targets, noise_var=None)

    @property
    def continue_response(self) -> Callable[..., Tensor]:
        """The predictor's own, if it has one. It takes no noise."""
        return self.predictor.continue_response

    def _fit(self, estimates: Taps, frames: checks.Frames, noise_var: Any = None) -> Any:
        return self.predictor.fit(estimates, frames, noise_var=None)


class Stacked(_Wrapper):
    """Runs a predictor that ignores the taps' order, such as ``ESPRIT``, on all pairs as one.

    The pairs get equal shares of the error that it states.

    Args:
        predictor: Must keep the window. It gets the pairs' windows one below the other.
    """

    @uncompiled
    def forward(
        self,
        estimates: Taps,
        frames: checks.Frames,
        targets: checks.Frames,
        noise_var: float | Tensor | None = None,
    ) -> Taps:
        """Estimates ``[..., R, T, F, K, L]`` to ``[..., R, T, targets, K, L]``."""
        tall, noise_var = _stacked(estimates, noise_var)
        return _unstacked(self.predictor(tall, frames, targets, noise_var), estimates)

    def _fit(
        self, estimates: Taps, frames: checks.Frames, noise_var: float | Tensor | None = None
    ) -> SimpleNamespace:
        tall, noise_var = _stacked(estimates, noise_var)
        model, pairs = self.predictor.fit(tall, frames, noise_var), antenna_pairs(estimates)

        def expected_error(targets: checks.Frames) -> Tensor:
            share = model.expected_error(targets) / math.prod(pairs)
            return share[..., None, None, :].expand(*share.shape[:-1], *pairs, -1)

        stated = {"expected_error": expected_error} if hasattr(model, "expected_error") else {}
        return SimpleNamespace(predict=lambda x: _unstacked(model.predict(x), estimates), **stated)


def _stacked(estimates: Taps, noise_var: float | Tensor | None) -> tuple[Taps, Tensor | None]:
    antenna_pairs(estimates)
    tall = estimates.values.movedim(-3, -5).flatten(-4, -2)
    if noise_var is not None:
        variance = checks.as_variance("noise_var", noise_var, tall)
        noise_var = variance.expand(estimates.batch_shape).mean((-3, -2))
    return Taps(tall, range(tall.shape[-2]), estimates.doppler), noise_var


def _unstacked(tall: Taps, like: Taps) -> Taps:
    return like.with_values(tall.values.unflatten(-2, (*antenna_pairs(like), -1)).movedim(-5, -3))
