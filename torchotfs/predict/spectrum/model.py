"""What SpectrumFit has learned of a channel on a known grid."""

import math

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, nonzero, power, uncompiled
from torchotfs.channel.effective import EffectiveChannel
from torchotfs.channel.taps import Taps
from torchotfs.predict.fits.paths import PathFit
from torchotfs.predict.geometry import Geometry, widened
from torchotfs.predict.inputs import Observations
from torchotfs.predict.paths.joint import JointPathFit
from torchotfs.predict.paths.model import PathModel
from torchotfs.predict.spectrum import rays
from torchotfs.predict.spectrum.changes import outdated
from torchotfs.predict.spectrum.posterior import Posterior
from torchotfs.predict.spectrum.prior import Prior
from torchotfs.predict.spectrum.whitening import Whitened
from torchotfs.waveform.grid import Grid, refuse_learning

BENEFIT = 50.0
"""Nats by which paths may trail the spectrum in evidence and still be taken at their word. Each
further such deficit multiplies their expected error by e."""

UNSTEADY, BANDS = 0.2, 30
"""Paths that accelerate do not do so evenly. This share of the phase that their Doppler rate adds
is in doubt, and as much again for so many frames in frequency. Both suit ray-traced drives."""


class SpectrumModel:
    """The posterior of each item's channel, from ``SpectrumFit.fit``.

    Attributes:
        num_clusters: int64 ``[...]``.
        num_paths: Sharp paths that explain the estimates as well as the clusters do, or else 0.
        noise_var: Per tap, as given or estimated, ``[..., F]``.
    """

    def __init__(
        self, seen: Observations, grid: Grid, carrier_frequency: float | None, pairs: int
    ) -> None:
        refuse_learning(grid, "SpectrumFit")
        self._seen = seen
        self._latest: tuple[Tensor, Taps, Tensor] | None = None
        self._geometry = Geometry.around(
            grid, seen.delay, seen.doppler, seen.frames, carrier_frequency
        )
        scale = seen.scale.double().view(-1, pairs)
        self._scale = scale.amax(-1)
        relative = (scale / self._scale.unsqueeze(-1)).unsqueeze(-1)
        values = seen.values.unflatten(0, (-1, pairs)) * relative[..., None, None]
        given = (
            None
            if seen.noise_var is None
            else seen.noise_var.detach().view(*scale.shape, -1) * relative**2
        )
        prepared, stale = self._geometry.prepared(values), outdated(values.detach(), seen.frames)
        # Items differ in the size of every matrix, and each is a large problem of its own.
        whitened = [
            Whitened(self._geometry, data, None if given is None else given[item])
            for item, data in enumerate(prepared)
        ]
        noise = torch.stack([each.noise for each in whitened])
        if stale.any():
            given = noise.unsqueeze(1).expand(-1, pairs, -1) if given is None else given
            # The change is no white noise. It lies in about one tap, and misleads as much there.
            given = given + stale.unsqueeze(1)
            for item in stale.any(-1).nonzero().flatten().tolist():
                # The outdated frames still show best which Dopplers there are.
                limits = whitened[item].limits
                whitened[item] = Whitened(
                    self._geometry, prepared[item], given[item], limits=limits
                )
        self._items = [Posterior(Prior(each)) for each in whitened]
        self._sharp = [i for i, item in enumerate(self._items) if rays.may_be_sharp(item)]
        counts = seen.frames.new_zeros(2, len(self._items))
        counts[0] = counts.new_tensor([len(item.prior.delay) for item in self._items])
        if self._sharp:
            some = None if given is None else given[self._sharp]
            self._paths, self._distrust = self._fit_paths(values[self._sharp], some)
            found = self._paths.num_paths.view(len(self._sharp), -1)[:, 0]
            counts[1, self._sharp] = found * (self._distrust < 2)
        self.num_clusters, self.num_paths = (
            seen.unflatten(x.repeat_interleave(pairs)) for x in counts
        )
        noise = noise * self._scale[:, None] ** 2
        self.noise_var = seen.unflatten(noise.repeat_interleave(pairs, 0).to(seen.scale.dtype))

    @uncompiled
    def predict(self, targets: checks.Frames) -> Taps:
        """The posterior mean ``[..., T, K, L]`` in ``targets`` ``[T, 2]``, on a full window."""
        return self._forecast(targets)[0]

    def expected_error(self, targets: checks.Frames) -> Tensor:
        """Squared error of ``predict``, summed over taps, real ``[..., T]``, without gradients."""
        return self._forecast(targets, again=True)[1]

    def _fit_paths(self, values: Tensor, given: Tensor | None) -> tuple[PathModel, Tensor]:
        """The paths of ``values`` ``[B, S, F, K, L]``, and the factor ``[B]`` on their error."""
        geometry, window = self._geometry, (self._seen.delay, self._seen.doppler)
        fit = (PathFit if values.shape[1] == 1 else JointPathFit)(
            geometry.grid, geometry.carrier_frequency
        )
        estimates = Taps(values.to(self._seen.values.dtype).unsqueeze(2), *window)
        model = fit.fit(estimates, geometry.frames, None if given is None else given.unsqueeze(2))
        with torch.no_grad():
            fitted = EffectiveChannel(geometry.grid, *window)(model.paths, geometry.frames)
            residuals = geometry.prepared(values - fitted.values[:, :, 0])
            strengths = power(model.paths.gain).mean((1, 2))
        behind = []
        for place, item in enumerate(self._items[i] for i in self._sharp):
            plain = rays.evidence_of_paths(item.whitened, residuals[place], strengths[place])
            with torch.no_grad():
                behind.append(
                    item.evidence - max(plain, model.evidence_with_jitter(place, item.whitened))
                )
        return model, (self._scale.new_tensor(behind) / BENEFIT - 1).clamp(0, 20).exp()

    @full_precision
    def _forecast(self, targets: checks.Frames, again: bool = False) -> tuple[Taps, Tensor]:
        """Both at once, since the mean is shrunk by its error. ``again`` may reuse the last."""
        seen = self._seen
        targets = checks.as_frames("targets", targets, seen.frames.device).clone()
        if again and self._latest and torch.equal(self._latest[0], targets):
            return self._latest[1], self._latest[2].clone()
        wide = widened(self._geometry, targets)
        means, errors = zip(*(item.predict(wide) for item in self._items), strict=True)
        values = torch.stack(means) * wide.twist().conj()
        error = torch.stack(errors).unsqueeze(1).repeat(1, values.shape[1], 1)
        if self._sharp:
            sharp = targets.new_tensor(self._sharp)
            blend, error[sharp] = self._with_paths(wide, values[sharp], error[sharp])
            values = values.index_copy(0, sharp, blend)
        scale = self._scale[:, None, None]
        values = (values * scale[..., None, None]).flatten(0, 1).to(seen.values.dtype)
        taps = Taps(seen.unflatten(values), wide.delay, wide.doppler)
        error = seen.unflatten((error * scale**2).flatten(0, 1).to(seen.scale.dtype))
        self._latest = targets, taps, error.clone()
        return taps, error

    def _with_paths(self, wide: Geometry, values: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """The spectrum's ``values`` and ``error``, joined with those of the paths."""
        paths, sharp = self._paths.paths, self._paths.predict(wide.frames)
        sharp_values = sharp.on(wide.delay, wide.doppler).values[:, :, 0].to(values.dtype)
        doubt = self._paths.own_error(wide.frames)[:, :, 0] * self._distrust[:, None, None]
        energy, known = nonzero(paths.power().detach()), self._geometry.frames
        if paths.doppler_rate is not None:
            n, m = (wide.frames[:, None] - known).abs().amin(1).double().unbind(-1)
            turn = math.pi * UNSTEADY * (n * wide.grid.frame_duration) ** 2 * (1 + m / BANDS)
            doubt = doubt + power(paths.gain * paths.doppler_rate).detach().sum(-1) * turn**2
        # A phase that is lost costs twice the energy, and a prediction of zero only once.
        shrink = (1 - doubt / (2 * energy)).clamp_min(0)
        doubt = torch.maximum(energy * (1 - shrink.square()), doubt / 2 * (shrink > 0))
        weight = error.square() / nonzero(error.square() + doubt.square())
        blend = (
            values * (1 - weight)[..., None, None]
            + sharp_values * (weight * shrink)[..., None, None]
        )
        return blend, torch.lerp(error, doubt, weight)
