"""The predictors for channels of a few sharp paths."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, uncompiled
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.taps import Taps
from torchotfs.predict.geometry import Geometry, widened
from torchotfs.predict.hint import calibrated
from torchotfs.predict.inputs import Observations, antenna_pairs, observe
from torchotfs.predict.paths.atoms import from_paths, present
from torchotfs.predict.paths.fit import DOPPLER_RATE_STD, MAX_PATHS, fit_paths
from torchotfs.predict.paths.model import FittedPaths
from torchotfs.predict.selection import error_of_paths, may_be_fading, weight_of_clusters
from torchotfs.predict.spectrum.model import fit_clusters, predict_clusters
from torchotfs.predict.spectrum.posterior import Posterior
from torchotfs.waveform.grid import Grid, refuse_learning


class PathModel:
    """The fitted paths, from ``PathFit.fit``.

    Attributes:
        paths: In seconds and hertz, at frame (0, 0), ``[..., P]``. The strongest come first, and
            zero gains pad.
        num_paths: int64 ``[...]``.
        noise_var: Per tap, as given or estimated, ``[..., F]``.
    """

    def __init__(self, seen: Observations, fitted: FittedPaths) -> None:
        self._seen, self._fitted, self._geometry = seen, fitted, fitted.problem.geometry
        paths = fitted.paths()
        self.paths = replace(paths, gain=paths.gain * seen.scale[:, None]).map(seen.unflatten)
        self.num_paths = seen.unflatten(present(fitted.theta).sum(-1))
        self.noise_var = seen.as_power(1 / fitted.problem.frame_weight)

    @uncompiled
    def predict(self, targets: checks.Frames) -> Taps:
        """The paths' taps ``[..., T, K, L]`` in ``targets`` ``[T, 2]``, on a full window."""
        targets = checks.as_frames("targets", targets)
        return EffectiveChannel(self._geometry.grid)(self.paths, targets)

    @full_precision
    @torch.no_grad()
    def expected_error(self, targets: checks.Frames) -> Tensor:
        """Squared error of ``predict``, summed over taps, real ``[..., T]``, without gradients.

        It is ``own_error``, unless fading clusters explain the estimates better than the paths.
        Then their posterior judges the prediction. The first call fits them where that may be so.
        """
        wide = self._wide(targets)
        error = self._own(wide)
        if self._rivals:
            taps = self._fitted.taps(wide)
            for item, clusters, weight in self._rivals:
                mean, variance = predict_clusters(clusters, wide)
                error[item] = error_of_paths(taps[item], error[item], mean[0], variance, weight)
        return self._seen.as_power(error)

    @full_precision
    def own_error(self, targets: checks.Frames) -> Tensor:
        """The same by the paths alone, which is quicker, and up to 9 dB too low on fading taps.

        It is the fit's covariance carried to the targets, plus what the fit left unexplained, and
        the paths too faint to be found. The covariance is widened where the fit leaves more than
        noise or barely resolves its paths.
        """
        return self._seen.as_power(self._own(self._wide(targets)))

    def _own(self, wide: Geometry) -> Tensor:
        return self._fitted.error(wide) + self._fitted.undetected.unsqueeze(-1)

    def _wide(self, targets: checks.Frames) -> Geometry:
        device = self._seen.frames.device
        return widened(self._geometry, checks.as_frames("targets", targets, device))

    @cached_property
    def _rivals(self) -> list[tuple[int, Posterior, float]]:
        """Each item that clusters explain better, with those clusters and their weight."""
        fitted, rivals = self._fitted, []
        for item in may_be_fading(fitted).nonzero().flatten().tolist():
            one = slice(item, item + 1)
            values = self._seen.values[one].detach().to(torch.complex128)
            noise, lost = 1 / fitted.problem.frame_weight[one], self._seen.lost[item]
            clusters = fit_clusters(self._geometry, values, noise, lost)
            if weight := weight_of_clusters(clusters, fitted, one):
                rivals.append((item, clusters, weight))
        return rivals


class PathFit(nn.Module):
    """Fits each path's gain, delay and Doppler to all estimates at once.

    The estimate of frame (n, m) is modelled as

        ĥ[n, m] = Σₚ gₚ · exp(j2π(νₚ·n·T′ − τₚ·m·B′)) · a(τₚ, νₚ) + noise,

    where a holds the taps of a unit path under the grid's pulse, and T′ and B′ are a frame's
    duration and bandwidth. The noise is Gaussian, with a variance for each frame. The fit is the
    maximum a posteriori under wide Gaussian priors, found by greedy pursuit with Gauss–Newton
    steps on all paths, as in Newtonized orthogonal matching pursuit (Mamandipoor, Ramasamy and
    Madhow, IEEE Transactions on Signal Processing, 2016).

    Any set of training frames works, down to a single one. It is told neither the number of
    paths nor where to look: it searches the whole window. Gradients reach the estimates by
    implicit differentiation at the optimum.

    Args:
        grid: Of the estimates.
        carrier_frequency: In Hz. If given, the paths move, and each has a Doppler rate.
        doppler_rate_std: Of the Gaussian prior on that rate, in Hz per second. The default
            suits a car that passes its scatterers at some tens of metres.
        max_paths: The most that are fitted.

    Example:
        >>> from torchotfs import EffectiveChannel
        >>> paths, frames = Paths([1, 0.5j], [0, 1e-6], [100, -300]), [(0, 0), (-1, 0), (0, -1)]
        >>> model = PathFit(Grid()).fit(EffectiveChannel(Grid())(paths, frames), frames)
        >>> model.paths.doppler.round().tolist()
        [100.0, -300.0]
    """

    needs_pulse = True

    def __init__(
        self,
        grid: Grid,
        carrier_frequency: float | None = None,
        doppler_rate_std: float = DOPPLER_RATE_STD,
        max_paths: int = MAX_PATHS,
    ) -> None:
        super().__init__()
        checks.instance("grid", grid, Grid)
        if carrier_frequency is not None:
            carrier_frequency = checks.number(
                "carrier_frequency", carrier_frequency, grid.frame_bandwidth
            )
        self.grid, self.carrier_frequency = grid, carrier_frequency
        self.doppler_rate_std = checks.positive("doppler_rate_std", doppler_rate_std)
        self.max_paths = checks.whole("max_paths", max_paths)

    @uncompiled
    def forward(
        self,
        estimates: Taps,
        frames: checks.Frames,
        targets: checks.Frames,
        noise_var: float | Tensor | None = None,
    ) -> Taps:
        """Predict ``targets`` ``[T, 2]`` as ``[..., T, K', L']``. See ``fit`` for the rest."""
        return self.fit(estimates, frames, noise_var).predict(targets)

    @full_precision
    def fit(
        self,
        estimates: Taps,
        frames: checks.Frames,
        noise_var: float | Tensor | None = None,
        start: Paths | None = None,
    ) -> PathModel:
        """Find the paths.

        Args:
            estimates: Of the training frames, ``[..., F, K, L]``.
            frames: Their indices, ``[F, 2]``.
            noise_var: Of the error on each tap, broadcast to ``[..., F]``. Estimated if ``None``.
                It is a hint: the estimates correct its common scale where they show their noise.
            start: The paths of an earlier fit, to go on from. ``noise_var`` then holds as it is,
                so that it can make old frames count for less.
        """
        seen = observe(estimates, frames, noise_var)
        seen = calibrated(seen) if start is None else seen
        geometry = self._geometry(seen)
        theta = None if start is None else _first_guess(geometry, seen, start)
        limits = self.doppler_rate_std, self.max_paths
        fitted = fit_paths(geometry, seen.values, seen.noise_var, seen.lost, *limits, theta)
        return PathModel(seen, fitted)

    def _geometry(self, seen: Observations) -> Geometry:
        refuse_learning(self.grid, type(self).__name__)
        window = seen.delay, seen.doppler
        return Geometry.around(self.grid, *window, seen.frames, self.carrier_frequency)


class JointPathFit(PathFit):
    """``PathFit`` for estimates ``[..., R, T, F, K, L]``: shared paths, and a gain for each pair.

    It assumes no array geometry. Its gradients leave out the curvature that the residual adds,
    which is as small as the noise.
    """

    @full_precision
    def fit(
        self,
        estimates: Taps,
        frames: checks.Frames,
        noise_var: float | Tensor | None = None,
        start: Paths | None = None,
    ) -> PathModel:
        """Find the paths ``[..., R, T, P]``. It takes no ``start``."""
        if start is not None:
            raise ValueError("start: a joint fit always begins afresh")
        pairs = math.prod(antenna_pairs(estimates))
        seen = calibrated(observe(estimates, frames, noise_var))
        geometry, limits = self._geometry(seen), (self.doppler_rate_std, self.max_paths)
        fitted = fit_paths(geometry, seen.values, seen.noise_var, seen.lost, *limits, pairs=pairs)
        return PathModel(seen, fitted)


@torch.no_grad()
def _first_guess(geometry: Geometry, seen: Observations, start: Paths) -> Tensor:
    checks.instance("start", start, Paths, "Paths")
    if checks.broadcast(start=start.batch_shape, estimates=seen.batch_shape) != seen.batch_shape:
        raise ValueError(
            f"start has the batch shape {list(start.batch_shape)}, larger than the estimates'"
        )
    theta = from_paths(geometry, start)
    theta = theta.expand(*seen.batch_shape, -1, -1).reshape(-1, *theta.shape[-2:]).clone()
    theta[..., :2] /= seen.scale[:, None, None]
    return theta
