"""What PathFit has learned of a channel."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, nonzero, power, uncompiled
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.taps import Taps
from torchotfs.predict.geometry import Geometry, widened
from torchotfs.predict.inputs import Observations
from torchotfs.predict.paths.atoms import gains, present, to_paths
from torchotfs.predict.paths.information import spread
from torchotfs.predict.paths.second_opinion import SecondOpinion, evidence_with_jitter
from torchotfs.predict.paths.uncertainty import Uncertainty
from torchotfs.predict.spectrum.whitening import Whitened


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
        noise: Tensor,
        doubt: Uncertainty,
    ) -> None:
        self._seen, self._geometry, self._theta = seen, geometry, theta.detach()
        self._doubt = doubt
        paths = to_paths(geometry, theta)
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

        It is ``own_error``, unless fading clusters explain the estimates better than the paths.
        Then their posterior judges the prediction. The first call fits them where that may be so.
        """
        targets = checks.as_frames("targets", targets, self._theta.device)
        wide, scale = widened(self._geometry, targets), self._seen.scale
        error = self._own_error(targets)
        with torch.no_grad():
            for item, opinion in self._opinions.items():
                paths = to_paths(self._geometry, self._theta[item])
                taps = EffectiveChannel(wide.grid, wide.delay, wide.doppler)(paths, targets)
                error[item] = opinion.error(wide, taps.values, error[item])
        return self._seen.unflatten(error.to(scale.dtype) * scale[:, None] ** 2)

    @full_precision
    def own_error(self, targets: checks.Frames) -> Tensor:
        """The same by the paths alone, which is quicker, and up to 9 dB too low on fading taps.

        It is the fit's covariance carried to the targets, plus what the fit left unexplained.
        The covariance is widened where the fit leaves more than noise or barely resolves its paths.
        """
        targets = checks.as_frames("targets", targets, self._theta.device)
        scale = self._seen.scale
        return self._seen.unflatten(self._own_error(targets).to(scale.dtype) * scale[:, None] ** 2)

    def evidence_with_jitter(self, item: int, whitened: Whitened) -> float:
        """Of one ``item`` whose fit is in doubt, if each frame may have a phase of its own."""
        if item not in self._doubt.doubtful:
            return -math.inf
        return evidence_with_jitter(whitened, self._doubt.doubtful[item], self._theta[item, None])

    @cached_property
    def _opinions(self) -> dict[int, SecondOpinion]:
        """Those that count, by item."""
        doubtful = self._doubt.doubtful.items()
        each = ((item, SecondOpinion(x, self._theta[item, None])) for item, x in doubtful)
        return {item: opinion for item, opinion in each if opinion.weight}

    def _own_error(self, targets: Tensor) -> Tensor:
        parts = spread(widened(self._geometry, targets), self._theta, self._doubt.covariance)
        # A path whose phase is lost costs twice its power, and no more.
        own, most = parts.diagonal(dim1=-2, dim2=-1), 2 * power(gains(self._theta)).unsqueeze(1)
        damping = (most * -torch.expm1(-own / nonzero(most)) / nonzero(own)).clamp_min(0).sqrt()
        error = (parts * damping.unsqueeze(-1) * damping.unsqueeze(-2)).sum((-2, -1))
        # That limit spoils the way in which the errors of close paths cancel.
        error = error.minimum(parts.sum((-2, -1)))
        # Frames at the target's own time say best what is left unexplained there.
        alike = self._geometry.frames[:, :1] == targets[:, 0]
        alike = (alike | ~alike.any(0)).double()
        return error.clamp_min(0) + self._doubt.unexplained.double() @ (alike / alike.sum(0))
