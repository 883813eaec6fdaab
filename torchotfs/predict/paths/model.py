"""Fitted paths, and the error that they expect of their own prediction."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.models.paths import Paths
from torchotfs.inference.pursuit import Fit
from torchotfs.predict.bounds.signatures import regular_inverse
from torchotfs.predict.geometry import Geometry
from torchotfs.predict.noise import excess
from torchotfs.predict.paths.atoms import among_present, gains, present, to_paths
from torchotfs.predict.paths.information import spread
from torchotfs.predict.paths.problem import Problem, gain_variance

LOW_SNR, COLLINEAR = 200.0, 10.0
"""A path is barely resolved if its power is less than the first times its gain's variance, and
its neighbours have raised that variance by more than the second."""

MERGED = 8.0
"""Where paths are barely resolved, more have merged. They add this many times the covariance.
Without it, ``SpectrumFit`` understates its error on ray-traced drives by up to 5 dB more."""

MISFIT_NATS = 200
"""Unexplained nats that mislead a fit as much as its noise does. They lie near the paths.
Without it, the paths' own error on fading taps is 6 to 9 dB further off."""

UNDETECTED = 2.0
"""Paths just too faint to be found, for each one that is found at the threshold."""


@dataclass(frozen=True)
class FittedPaths:
    """The paths of a batch ``[B]``, in the scale of their ``problem``.

    Attributes:
        theta: ``[B, P, D]``, the strongest first.
        residual: What they leave of the problem's data.
        covariance: Of the parameters, ``[B, D·P, D·P]``.
        unexplained: The energy of a frame's residual that is clearly more than noise, ``[B]``.
        undetected: The energy in a frame that is expected of paths too faint to be found, ``[B]``.
    """

    problem: Problem
    theta: Tensor
    residual: Tensor
    covariance: Tensor
    unexplained: Tensor
    undetected: Tensor

    @classmethod
    def of(cls, problem: Problem, fit: Fit, price: float) -> "FittedPaths":
        """With Laplace's covariance, widened by two empirical terms.

        Both vanish for paths that stand apart and explain the frames. A path had to save ``price``
        nats.
        """
        theta, weight = fit.theta, problem.frame_weight
        curvature = 2 * problem.curvature(theta)
        covariance = among_present(regular_inverse(curvature), theta)
        variance = nonzero(gain_variance(covariance, theta))
        snr = power(gains(theta)) / variance
        raised = variance * curvature.diagonal(dim1=1, dim2=2)[:, : theta.shape[1]] / 2
        barely = present(theta) / (1 + (snr / LOW_SNR) ** 2) / (1 + (COLLINEAR / raised) ** 2)
        barely, misfit = barely.sum(-1), excess(fit.residual, weight)
        factor = 1 + MERGED * barely / (1 + barely) + misfit / MISFIT_NATS
        covariance = covariance * factor[:, None, None]
        faint = undetected(power(gains(theta)), weight, price)
        return cls(problem, theta, fit.residual, covariance, misfit / weight.sum(-1), faint)

    def paths(self) -> Paths:
        """In seconds and hertz, in the precision of the data."""
        paths = to_paths(self.problem.geometry, self.theta)
        return replace(paths, gain=paths.gain.to(self.residual.dtype))

    def taps(self, seen: Geometry) -> Tensor:
        """The prediction ``[B, T, K, L]`` in the frames and window of ``seen``."""
        taps = EffectiveChannel(seen.grid)(self.paths(), seen.frames)
        return taps.on(seen.delay, seen.doppler).values

    def error(self, seen: Geometry) -> Tensor:
        """Its expected squared error ``[B, T]``, if the channel has no paths but those found."""
        theta = self.theta.detach()
        parts = spread(seen, theta, self.covariance)
        # A path whose phase is lost costs twice its power, and no more.
        own, most = parts.diagonal(dim1=-2, dim2=-1), 2 * power(gains(theta)).unsqueeze(1)
        damping = (most * -torch.expm1(-own / nonzero(most)) / nonzero(own)).clamp_min(0).sqrt()
        error = (parts * damping.unsqueeze(-1) * damping.unsqueeze(-2)).sum((-2, -1))
        # That limit spoils the way in which the errors of close paths cancel.
        error = error.minimum(parts.sum((-2, -1)))
        return error.clamp_min(0) + self.unexplained.unsqueeze(-1)

    def each(self, items: slice) -> tuple[Tensor, Tensor]:
        """Each path's power ``[P]``, and its part ``[P, S, F, K, L]`` of S ``items``' data."""
        theta = self.theta.detach()[items]
        theta = theta[:, : max(int(present(theta).sum(-1).max()), 1)]
        like = self.residual[:1].expand(theta.shape[:2].numel(), -1, -1, -1)
        taps = replace(self.problem, data=like).model(theta.transpose(0, 1).flatten(0, 1)[:, None])
        return power(gains(theta)).mean(0), taps.unflatten(0, (-1, len(theta)))


def undetected(strength: Tensor, frame_weight: Tensor, price: float) -> Tensor:
    """The energy ``[B]`` of the paths that would save less than ``price`` nats.

    Path powers spread about evenly in decibels. If ρ of them fall in each factor e, those below the
    least detectable power hold ρ times that power. The powers ``strength`` ``[B, P]`` that were
    found give ρ, each counting by how near it lies to the least. If none was found, the channel may
    be one path just below it.
    """
    least = price / frame_weight.sum(-1, keepdim=True)
    near = ((least / nonzero(strength)).clamp_max(1) * (strength > 0)).sum(-1)
    return least.squeeze(-1) * torch.where(near > 0, UNDETECTED * near, 1)
