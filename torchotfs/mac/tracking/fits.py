"""The tracker's two ways to look ahead: by sharp paths, and by the spectrum of fading taps."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchotfs._support.numerics import full_precision, nonzero
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.taps import Taps
from torchotfs.predict.fits.paths import PathFit
from torchotfs.predict.geometry import Geometry, widened
from torchotfs.predict.inputs import observe
from torchotfs.predict.spectrum.model import fit_clusters, predict_clusters
from torchotfs.receiver.knowledge import Knowledge

UNKNOWN = 1e8
"""Variance, relative to the best at hand, that stands for a frame without an estimate."""

FAINTEST = 20.0
"""Energy, over the variance of the best estimate's taps, below which a spectrum sees no channel."""


Fitted = tuple[Knowledge[Taps], Tensor]
"""What a fit expects of channels ``[b]`` in frames ``[T]``, with the noise of its best estimate,
and its number of paths or clusters ``[b]``, which is zero where it sees no channel."""


class Fits:
    """Both fits for a batch of channels ``[B]``, either of which may run on only some ``items``.

    Both take their ``estimates`` ``[b, F, K, L]`` of ``frames``, with a ``variance`` ``[b, F]``
    that is infinite where a frame gave none, and ``targets`` ``[T, 2]``.

    Attributes:
        window: The delay and Doppler taps of every prediction.
    """

    def __init__(self, fit: PathFit, blank: Taps, frames: Tensor) -> None:
        self.fit, self.frames = fit, frames
        wide = widened(self._geometry(blank, frames), frames)
        self.window = wide.delay, wide.doppler
        gain = blank.values.new_zeros(len(blank.values), fit.max_paths)
        zeros, carrier = torch.zeros_like(gain, dtype=torch.float64), fit.carrier_frequency
        self._paths = Paths(gain, zeros, zeros, None if carrier is None else zeros, carrier)

    def move_on(self) -> None:
        """Let a frame pass."""
        self._paths = self._paths.later(self._paths.delay.new_tensor(self.fit.grid.frame_duration))

    def paths(self, items: Tensor, estimates: Taps, variance: Tensor, targets: Tensor) -> Fitted:
        """``PathFit``, which goes on from the paths that it last found in these ``items``."""
        start = self._paths[items]
        best = nonzero(variance.amin(-1, keepdim=True).nan_to_num(posinf=1))
        variance = torch.minimum(variance, UNKNOWN * best)
        most = max(int((start.gain != 0).sum(-1).max()), 1)
        start = start.map(lambda x: x[:, :most])
        model = self.fit.fit(estimates, self.frames, variance, start)
        found = model.paths.map(lambda x: pad(x, (0, self.fit.max_paths - x.shape[-1])))
        kept = self._paths.arrays()
        parts = {name: kept[name].index_copy(0, items, x) for name, x in found.arrays().items()}
        self._paths = replace(self._paths, **parts)  # type: ignore[arg-type]
        taps = EffectiveChannel(self.fit.grid, *self.window)(model.paths, targets)
        return Knowledge(taps, model.own_error(targets), best), model.num_paths

    @full_precision
    def spectrum(self, items: Tensor, estimates: Taps, variance: Tensor, targets: Tensor) -> Fitted:
        """The posterior of ``SpectrumFit`` for fading taps. Each item needs an estimate."""
        taps, errors, counts = [], [], []
        # Items differ in their frames, and in the size of every matrix.
        for item, known in enumerate(variance.isfinite()):
            seen = observe(estimates[item][known], self.frames[known], variance[item, known])
            geometry = self._geometry(estimates, seen.frames)
            assert seen.noise_var is not None
            values = seen.values.to(torch.complex128)
            clusters = fit_clusters(geometry, values, seen.noise_var.double())
            wide = widened(geometry, targets)
            mean, error = predict_clusters(clusters, wide)
            taps.append(mean[0] * seen.scale)
            errors.append(error * seen.scale**2)
            counts.append(len(clusters.prior.delay))
        values = torch.stack(taps).to(estimates.values.dtype)
        found = Taps(values, wide.delay, wide.doppler).on(*self.window)
        heard = found.energy()[:, 0] > FAINTEST * variance.amin(-1)
        known = Knowledge(found, torch.stack(errors).to(variance), variance.amin(-1, keepdim=True))
        return known, items.new_tensor(counts) * heard

    def _geometry(self, like: Taps, frames: Tensor) -> Geometry:
        fit = self.fit
        return Geometry.around(fit.grid, like.delay, like.doppler, frames, fit.carrier_frequency)
