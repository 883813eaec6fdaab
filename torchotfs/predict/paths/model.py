"""What PathFit has learned of a channel."""

from dataclasses import replace

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, nonzero, power, uncompiled
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.taps import Taps
from torchotfs.predict.inputs import Observations
from torchotfs.predict.paths.atoms import Geometry, gains, present
from torchotfs.predict.paths.information import spread


def widened(geometry: Geometry, targets: Tensor) -> Geometry:
    """``targets``, seen through a window that holds the paths' tails as well."""
    pulse = geometry.grid.pulse
    delay, doppler = (
        range(span.start - min(shape.margin, 12), span.stop + min(shape.margin, 12))
        for span, shape in ((geometry.delay, pulse.delay), (geometry.doppler, pulse.doppler))
    )
    return geometry.seen_in(targets, delay, doppler)


class PathModel:
    """The fitted paths, from ``PathFit.fit``.

    Attributes:
        paths: In seconds and hertz, at frame (0, 0), ``[..., P]``. The strongest come first, and
            zero gains pad.
        num_paths: int64 ``[...]``.
        noise_var: Per tap, as given or estimated, ``[..., F]``.
    """

    def __init__(
        self,
        seen: Observations,
        geometry: Geometry,
        theta: Tensor,
        covariance: Tensor,
        noise: Tensor,
        unexplained: Tensor,
    ) -> None:
        self._seen, self._geometry, self._theta = seen, geometry, theta.detach()
        self._covariance, self._unexplained = covariance, unexplained.reshape(len(theta), -1)
        paths = geometry.to_paths(theta)
        paths = replace(paths, gain=paths.gain.to(seen.values.dtype) * seen.scale[:, None])
        self.paths = paths.map(seen.unflatten)
        self.num_paths = seen.unflatten(present(theta).sum(-1))
        self.noise_var = seen.unflatten(noise.to(seen.scale.dtype) * seen.scale[:, None] ** 2)

    @uncompiled
    def predict(self, targets: checks.Frames) -> Taps:
        """The paths' taps ``[..., T, K, L]`` in ``targets`` ``[T, 2]``, on a full window."""
        targets = checks.as_frames("targets", targets)
        return EffectiveChannel(self._geometry.grid)(self.paths, targets)

    @full_precision
    def expected_error(self, targets: checks.Frames) -> Tensor:
        """Squared error of ``predict``, summed over taps, real ``[..., T]``, without gradients.

        It is the fit's covariance carried to the targets, plus what the fit left unexplained.
        The covariance is widened where the fit leaves more than noise or barely resolves its paths.
        """
        targets = checks.as_frames("targets", targets, self._theta.device)
        parts = spread(widened(self._geometry, targets), self._theta, self._covariance)
        # A path whose phase is lost costs twice its power, and no more.
        own, most = parts.diagonal(dim1=-2, dim2=-1), 2 * power(gains(self._theta)).unsqueeze(1)
        damping = (most * -torch.expm1(-own / nonzero(most)) / nonzero(own)).clamp_min(0).sqrt()
        error = (parts * damping.unsqueeze(-1) * damping.unsqueeze(-2)).sum((-2, -1))
        # That limit spoils the way in which the errors of close paths cancel.
        error, scale = error.minimum(parts.sum((-2, -1))), self._seen.scale
        # Frames at the target's own time say best what is left unexplained there.
        alike = self._geometry.frames[:, :1] == targets[:, 0]
        alike = (alike | ~alike.any(0)).double()
        unexplained = self._unexplained.double().expand(-1, len(alike)) @ (alike / alike.sum(0))
        error = (error.clamp_min(0) + unexplained).to(scale.dtype)
        return self._seen.unflatten(error * scale[:, None] ** 2)
