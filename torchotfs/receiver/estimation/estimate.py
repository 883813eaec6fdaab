"""What an estimator returns."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs.channel.taps import Taps, as_taps


@dataclass(frozen=True)
class Estimate:
    """What the pilot of each frame shows. A float stands for the same variance in every frame.

    Attributes:
        taps: As read, ``[..., K, L]``. Their error is unbiased, as predictors need it.
        tap_var: Variance of that error, averaged over the window, ``[...]``.
        denoised: The taps with those below the noise dropped, for equalising the same frame.
        error: Expected squared error of ``denoised``, summed over taps, ``[...]``.
        noise_var: Estimated N₀, ``[...]``.

    Example:
        >>> Estimate.of(Taps(torch.ones(2, 4, 1), range(4), range(1)), 0.25, noise_var=0.1).error
        tensor([1., 1.])
    """

    taps: Taps
    tap_var: Tensor
    denoised: Taps
    error: Tensor
    noise_var: Tensor

    def __post_init__(self) -> None:
        batch = as_taps("taps", self.taps).batch_shape
        if as_taps("denoised", self.denoised).batch_shape != batch:
            raise ValueError(
                f"denoised must have the batch shape of taps, {list(batch)}, "
                f"got {list(self.denoised.batch_shape)}"
            )
        for name in ("tap_var", "error", "noise_var"):
            checks.set_fields(self, **{name: _of_each_frame(name, getattr(self, name), self.taps)})

    @classmethod
    def of(cls, taps: Taps, tap_var: float | Tensor, noise_var: float | Tensor) -> "Estimate":
        """From an estimator that drops no taps, so that each adds ``tap_var`` to the error."""
        variance = _of_each_frame("tap_var", tap_var, as_taps("taps", taps))
        error = variance * len(taps.delay) * len(taps.doppler)
        return cls(taps, variance, taps, error, _of_each_frame("noise_var", noise_var, taps))

    def to(self, device: torch.device) -> "Estimate":
        """The same estimate on ``device``."""
        return Estimate(*(getattr(self, part.name).to(device) for part in fields(self)))


def rearranged(estimate: Estimate, move: Callable[[Tensor, int], Tensor]) -> Estimate:
    """With other batch axes. ``move`` takes a tensor, and how many of its last axes to leave."""
    taps, denoised = (x.with_values(move(x.values, 2)) for x in (estimate.taps, estimate.denoised))
    tap_var, error, noise_var = (
        move(x, 0) for x in (estimate.tap_var, estimate.error, estimate.noise_var)
    )
    return Estimate(taps, tap_var, denoised, error, noise_var)


def _of_each_frame(name: str, value: float | Tensor, taps: Taps) -> Tensor:
    variance, batch = checks.as_variance(name, value, taps.values), taps.batch_shape
    if checks.broadcast(**{name: variance.shape}, taps=batch) != batch:
        raise ValueError(
            f"{name} must broadcast to the batch shape of taps, {list(batch)}, "
            f"got {list(variance.shape)}"
        )
    return variance.expand(batch)
