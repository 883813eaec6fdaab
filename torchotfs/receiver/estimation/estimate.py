"""What an estimator returns."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs.channel.taps import Taps, as_taps


@dataclass(frozen=True, init=False)
class Estimate:
    """What the pilot of each frame shows. A float stands for the same variance in every frame.

    Attributes:
        taps: As read, ``[..., K, L]``. Their error is unbiased, as predictors need it.
        tap_var: Variance of that error, averaged over the window, ``[...]``.
        denoised: The taps with those below the noise dropped, for equalising the same frame.
            By default ``taps``.
        error: Expected squared error of ``denoised``, summed over taps, ``[...]``. By default
            ``tap_var`` for each of them.
        noise_var: Estimated N₀, ``[...]``. It is required.

    Example:
        >>> Estimate(Taps(torch.ones(2, 4, 1), range(4), range(1)), 0.25, noise_var=0.1).error
        tensor([1., 1.])
    """

    taps: Taps
    tap_var: Tensor
    denoised: Taps
    error: Tensor
    noise_var: Tensor

    def __init__(
        self,
        taps: Taps,
        tap_var: float | Tensor,
        denoised: Taps | None = None,
        error: float | Tensor | None = None,
        noise_var: float | Tensor | None = None,
    ) -> None:
        batch = as_taps("taps", taps).batch_shape
        if noise_var is None:
            raise ValueError("noise_var is required, as in Estimate(taps, tap_var, noise_var=...)")
        denoised = taps if denoised is None else as_taps("denoised", denoised)
        if denoised.batch_shape != batch:
            raise ValueError(
                f"denoised must have the batch shape of taps, {list(batch)}, "
                f"got {list(denoised.batch_shape)}"
            )
        tap_var = _of_each_frame("tap_var", tap_var, taps)
        if error is None:
            error = tap_var * len(denoised.delay) * len(denoised.doppler)
        checks.set_fields(
            self,
            taps=taps,
            tap_var=tap_var,
            denoised=denoised,
            error=_of_each_frame("error", error, taps),
            noise_var=_of_each_frame("noise_var", noise_var, taps),
        )

    def to(self, device: torch.device) -> "Estimate":
        """The same estimate on ``device``."""
        return Estimate(*(getattr(self, part.name).to(device) for part in fields(self)))


def _of_each_frame(name: str, value: float | Tensor, taps: Taps) -> Tensor:
    variance, batch = checks.as_variance(name, value, taps.values), taps.batch_shape
    if checks.broadcast(**{name: variance.shape}, taps=batch) != batch:
        raise ValueError(
            f"{name} must broadcast to the batch shape of taps, {list(batch)}, "
            f"got {list(variance.shape)}"
        )
    return variance.expand(batch)
