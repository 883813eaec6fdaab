"""The predictor for any channel: sharp paths, fading clusters, or a measurement."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, uncompiled
from torchotfs.channel.taps import Taps
from torchotfs.predict.geometry import Geometry, widened
from torchotfs.predict.hint import calibrated
from torchotfs.predict.inputs import Observations, observe
from torchotfs.predict.paths.atoms import present
from torchotfs.predict.paths.fit import fit_paths
from torchotfs.predict.selection import combined, error_of_paths, may_be_sharp, weight_of_clusters
from torchotfs.predict.spectrum.model import fit_changing_clusters, predict_clusters
from torchotfs.predict.spectrum.series.model import SeriesModel
from torchotfs.predict.spectrum.series.state import continued_state
from torchotfs.waveform.grid import Grid, refuse_learning


class SpectrumModel:
    """The posterior of each item's channel, from ``SpectrumFit.fit``.

    Attributes:
        num_clusters: int64 ``[...]``.
        num_paths: Sharp paths that explain the estimates as well as the clusters do, or else 0.
        noise_var: Per tap, as given or estimated, ``[..., F]``.
    """

    def __init__(self, seen: Observations, geometry: Geometry, pairs: int) -> None:
        self._geometry = geometry
        self._latest: tuple[Tensor, Tensor] | None = None
        # The pairs of a channel share their statistics, so they need one scale.
        scale = seen.scale.view(-1, pairs).amax(-1).repeat_interleave(pairs)
        relative = (seen.scale.double() / scale).view(-1, pairs, 1)
        values = seen.values.unflatten(0, (-1, pairs)) * relative[..., None, None]
        given = seen.noise_var
        given = None if given is None else given.detach().unflatten(0, (-1, pairs)) * relative**2
        self._seen = seen = replace(seen, scale=scale)

        lost = seen.lost.unflatten(0, (-1, pairs))
        self._clusters, noise, given = fit_changing_clusters(geometry, values, given, lost.any(1))
        self._sharp = [i for i, each in enumerate(self._clusters) if may_be_sharp(each)]
        num_clusters = seen.frames.new_tensor([len(each.prior.delay) for each in self._clusters])
        num_paths = torch.zeros_like(num_clusters)
        if self._sharp:
            some = values[self._sharp].flatten(0, 1).to(seen.values.dtype)
            given = None if given is None else given[self._sharp].flatten(0, 1)
            lost = lost[self._sharp].flatten(0, 1)
            self._paths = fit_paths(geometry, some, given, lost, pairs=pairs if pairs > 1 else None)
            weights = [
                weight_of_clusters(self._clusters[i], self._paths, slice(k, k + pairs))
                for i, k in zip(self._sharp, range(0, len(some), pairs), strict=True)
            ]
            self._weight = noise.new_tensor(weights)
            found = present(self._paths.theta[::pairs]).sum(-1)
            num_paths[self._sharp] = found * (self._weight < 0.5)
        self.num_clusters = seen.unflatten(num_clusters.repeat_interleave(pairs))
        self.num_paths = seen.unflatten(num_paths.repeat_interleave(pairs))
        self.noise_var = seen.as_power(noise.repeat_interleave(pairs, 0))

    @full_precision
    def predict(self, targets: checks.Frames) -> Taps:
        """The posterior mean ``[..., T, K, L]`` in ``targets`` ``[T, 2]``, on a full window."""
        seen = self._seen
        targets = checks.as_frames("targets", targets, seen.frames.device).clone()
        wide = widened(self._geometry, targets)
        means, errors = zip(*(predict_clusters(x, wide) for x in self._clusters), strict=True)
        values = torch.stack(means)
        error = torch.stack(errors).unsqueeze(1).repeat(1, values.shape[1], 1)
        if self._sharp:
            sharp = targets.new_tensor(self._sharp)
            clusters = values[sharp], error[sharp]
            taps = self._paths.taps(wide).view_as(clusters[0])
            own = self._paths.error(wide).view_as(clusters[1])
            judged = error_of_paths(taps, own, *clusters, self._weight[:, None, None])
            taps, both = combined(taps, judged, *clusters)
            # What is too faint for the paths is so for the clusters, and favours neither.
            faint = self._paths.undetected.view(len(sharp), -1) * (1 - self._weight[:, None])
            error[sharp] = both + faint.unsqueeze(-1)
            values = values.index_copy(0, sharp, taps)
        self._latest = targets, error.flatten(0, 1)
        return replace(seen, delay=wide.delay, doppler=wide.doppler).as_taps(values.flatten(0, 1))

    def expected_error(self, targets: checks.Frames) -> Tensor:
        """Squared error of ``predict``, summed over taps, real ``[..., T]``, without gradients."""
        targets = checks.as_frames("targets", targets, self._seen.frames.device)
        # The mean is weighed by its error, so a prediction yields both.
        if self._latest is None or not torch.equal(self._latest[0], targets):
            self.predict(targets)
        assert self._latest is not None
        return self._seen.as_power(self._latest[1])


class SpectrumFit(nn.Module):
    """Learns how power is spread over delay and Doppler, and predicts the posterior mean.

    The estimate of frame (n, m) is modelled as a sum of clusters,

        ĥ[n, m] = Σ_c exp(−j2π·τ_c·m·B′) ∫ exp(j2π·ν·n·T′) · a(τ_c, ν) dZ_c(ν) + noise,

    where a holds the taps of a unit path under the grid's pulse, and T′ and B′ are a frame's
    duration and bandwidth. Each Z_c is Gaussian, with independent increments of power S_c(ν) dν.
    Greedy pursuit finds the delays τ_c. The spectra S_c maximise the evidence, by MacKay's update
    as in sparse Bayesian learning. The prediction is that of Gaussian-process regression.

    It is told nothing of the profile, the rays or the largest Doppler. The evidence chooses
    between sharp paths, clusters with lines, and smooth spectra. Where it knows nothing, its
    prediction fades to zero. Any set of training frames works. Gradients reach the estimates
    with the learned spectrum held fixed.

    Args:
        grid: Of the estimates. Without one it serves a ``Response``, or taps of an unknown pulse,
            and reads only the latest 64 frames.
        carrier_frequency: In Hz. If given, delays drift and Dopplers scale with frequency.
        joint: The estimates are ``[..., R, T, F, K, L]``, and the antenna pairs share their
            delays and spectra.

    Example:
        >>> from torchotfs import VEH_A, EffectiveChannel, l_shape
        >>> paths = VEH_A.draw(max_doppler=300.0, seed=0, rays=20)
        >>> taps = EffectiveChannel(Grid())(paths, l_shape(8))
        >>> model = SpectrumFit(Grid()).fit(taps, l_shape(8), 1e-5)
        >>> error = model.expected_error([(1, 0), (99, 0)])
        >>> bool(error[0] < 0.01 * error[1])
        True
    """

    def __init__(
        self, grid: Grid | None = None, carrier_frequency: float | None = None, joint: bool = False
    ) -> None:
        super().__init__()
        if grid is not None:
            checks.instance("grid", grid, Grid)
        if carrier_frequency is not None:
            if grid is None:
                raise ValueError("carrier_frequency has an effect only with a grid")
            least = grid.frame_bandwidth
            carrier_frequency = checks.number("carrier_frequency", carrier_frequency, least)
        self.grid, self.carrier_frequency = grid, carrier_frequency
        self.joint = checks.instance("joint", joint, bool, "true or false")

    @property
    def needs_pulse(self) -> bool:
        """Whether it models the taps of its grid's pulse."""
        return self.grid is not None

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
    def continue_response(self, past: Tensor, ahead: Tensor, subcarriers: Tensor) -> Tensor:
        """What ``predict_response`` calls: from ``[B, A, S, C]`` to ``[B, A, T, subcarriers]``."""
        items = [continued_state(item, ahead, subcarriers) for item in past]
        return torch.stack(items).to(past.dtype)

    @full_precision
    def fit(
        self, estimates: Taps, frames: checks.Frames, noise_var: float | Tensor | None = None
    ) -> SpectrumModel | SeriesModel:
        """Learn the spectrum.

        Args:
            estimates: Of the training frames, ``[..., F, K, L]``.
            frames: Their indices, ``[F, 2]``.
            noise_var: Of the error on each tap, broadcast to ``[..., F]``. Estimated if ``None``.
                It is a hint: the estimates correct its common scale where they show their noise.
        """
        seen = calibrated(observe(estimates, frames, noise_var))
        if self.joint and len(seen.batch_shape) < 2:
            raise ValueError(
                f"estimates must be [..., R, T, F, K, L], got {list(estimates.values.shape)}"
            )
        pairs = math.prod(seen.batch_shape[-2:]) if self.joint else 1
        if self.grid is None:
            return SeriesModel(seen, pairs)
        refuse_learning(self.grid, "SpectrumFit")
        window = seen.delay, seen.doppler
        geometry = Geometry.around(self.grid, *window, seen.frames, self.carrier_frequency)
        return SpectrumModel(seen, geometry, pairs)
