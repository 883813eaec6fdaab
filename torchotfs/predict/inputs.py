"""The arguments that every predictor takes, checked and brought to one batch dimension."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import nonzero
from torchotfs.channel.taps import Taps, as_taps
from torchotfs.predict.screening import screened


@dataclass(frozen=True)
class Observations:
    """Estimates of the training frames, scaled so that no predictor meets tiny or huge gains.

    Attributes:
        values: Complex ``[B, F, K, L]``, with a largest magnitude of 1 in each item.
        frames: int64 ``[F, 2]``.
        noise_var: Of ``values``, ``[B, F]``, if the caller knows it.
        scale: What ``values`` was divided by, ``[B]``. It carries no gradient.
        batch_shape: Which the B items came in.
        given: ``values`` before they were scaled.
        lost: The frames ``[B, F]`` that were missed or outliers. They hold what the frames in line
            with them suggest, for a predictor that cannot leave a frame out.
    """

    values: Tensor
    frames: Tensor
    noise_var: Tensor | None
    scale: Tensor
    batch_shape: torch.Size
    delay: range
    doppler: range
    given: Tensor
    lost: Tensor

    def unflatten(self, x: Tensor) -> Tensor:
        """``[B, ...]`` in the caller's batch shape."""
        return x.reshape((*self.batch_shape, *x.shape[1:]))

    def as_power(self, x: Tensor) -> Tensor:
        """Powers or variances ``[B, N]`` in the caller's scale, dtype and batch shape."""
        return self.unflatten(x.to(self.scale.dtype) * self.scale[:, None] ** 2)

    def as_taps(self, values: Tensor) -> Taps:
        """``[B, T, K·L]`` or ``[B, T, K, L]`` in the caller's scale, dtype and batch shape."""
        values = values.reshape(*values.shape[:2], len(self.delay), len(self.doppler))
        values = values.to(self.values.dtype) * self.scale[:, None, None, None]
        return Taps(self.unflatten(values), self.delay, self.doppler)


def observe(
    estimates: Taps, frames: checks.Frames, noise_var: float | Tensor | None
) -> Observations:
    """Check a predictor's arguments."""
    values = as_taps("estimates", estimates).values
    frames = checks.as_frames("frames", frames, values.device)
    if values.ndim < 3 or values.shape[-3] != len(frames):
        raise ValueError(
            f"estimates must have shape [..., {len(frames)}, K, L], one filter for each of "
            f"frames, got {list(values.shape)}"
        )
    distinct, counts = frames.unique(dim=0, return_counts=True)
    if len(distinct) < len(frames):
        raise ValueError(f"frames holds {tuple(distinct[counts.argmax()].tolist())} more than once")

    shape, variance = values.shape[:-2], None
    if noise_var is not None:
        variance = checks.as_variance("noise_var", noise_var, values)
        checks.no_spare_axes("noise_var", variance.shape, shape)
        shape = checks.broadcast(noise_var=variance.shape, estimates=shape)
        variance = variance.expand(shape).reshape(-1, len(frames))
    values = values.expand(*shape, -1, -1).reshape(-1, *values.shape[-3:])
    values, lost = screened(values, frames, variance)
    scale = nonzero(torch.view_as_real(values.detach().resolve_conj()).abs().amax((1, 2, 3, 4)))
    if variance is not None:
        variance = variance / scale[:, None] / scale[:, None]
    scaled = values / scale[:, None, None, None]
    return Observations(
        scaled,
        frames,
        variance,
        scale,
        shape[:-1],
        estimates.delay,
        estimates.doppler,
        values,
        lost,
    )


def antenna_pairs(estimates: Taps) -> tuple[int, int]:
    """R and T of estimates ``[..., R, T, F, K, L]``."""
    if len(estimates.batch_shape) < 3:
        raise ValueError(
            f"estimates must have shape [..., R, T, F, K, L], got {list(estimates.values.shape)}"
        )
    return estimates.batch_shape[-3], estimates.batch_shape[-2]
