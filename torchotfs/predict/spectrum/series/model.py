"""What SpectrumFit has learned of the taps of an unknown pulse."""

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, nonzero, uncompiled
from torchotfs.channel.taps import Taps
from torchotfs.predict.inputs import Observations
from torchotfs.predict.spectrum.series.arms import ItemByArms
from torchotfs.predict.spectrum.series.item import NOISE_FLOOR


class SeriesModel:
    """The posterior of each item's channel, from ``SpectrumFit.fit`` without a grid.

    Attributes:
        noise_var: Per tap, as given or estimated, ``[..., F]``.
    """

    def __init__(self, seen: Observations, pairs: int) -> None:
        self._seen, self._pairs = seen, pairs
        scale = seen.scale.double().view(-1, pairs)
        unit, given = scale.amax(-1, keepdim=True).expand_as(scale), None
        if seen.noise_var is not None:
            # Each pair is measured in units of its own noise, so that all have about the same.
            given = (
                seen.noise_var.detach().double().view(*scale.shape, -1).clamp_min(NOISE_FLOOR**2)
            )
            level = nonzero(given.mean(-1))
            unit, given = scale * level.sqrt(), (given / level.unsqueeze(-1)).mean(1)
        self._gain = (scale / unit).flatten()
        values = seen.values * self._gain[:, None, None, None]
        values = values.unflatten(0, (-1, pairs)).permute(0, 3, 1, 4, 2).flatten(2, 3)
        # Items differ in the size of every matrix, and each is a large problem of its own.
        self._items = [
            ItemByArms(data, seen.frames, None if given is None else given[item])
            for item, data in enumerate(values)
        ]
        noise = seen.noise_var
        if noise is None:
            noise = torch.stack([item.noise for item in self._items]).repeat_interleave(pairs, 0)
            noise = (noise / self._gain.unsqueeze(-1) ** 2).to(seen.scale.dtype)
        self.noise_var = seen.unflatten(noise * seen.scale.unsqueeze(-1) ** 2)

    @uncompiled
    def predict(self, targets: checks.Frames) -> Taps:
        """The posterior mean ``[..., T, K, L]`` in ``targets`` ``[T, 2]``, on the taps' window."""
        mean = self._forecast(targets)[0].unflatten(2, (self._pairs, -1)).permute(0, 2, 4, 1, 3)
        return self._seen.as_taps(mean.flatten(0, 1) / self._gain[:, None, None, None])

    def expected_error(self, targets: checks.Frames) -> Tensor:
        """Squared error of ``predict``, summed over taps, real ``[..., T]``, without gradients."""
        error = self._forecast(targets)[1].unflatten(1, (self._pairs, -1)).sum(2).flatten(0, 1)
        scale = self._seen.scale
        return self._seen.unflatten((error * (scale / self._gain)[:, None] ** 2).to(scale.dtype))

    @full_precision
    def _forecast(self, targets: checks.Frames) -> tuple[Tensor, Tensor]:
        targets = checks.as_frames("targets", targets, self._seen.frames.device)
        means, errors = zip(*(item(targets) for item in self._items), strict=True)
        return torch.stack(means), torch.stack(errors)
