"""The posterior mean of independent series, and its error.

With C the covariance of a series y, and k that of a target with y, the mean is ``k·C⁻¹·y``. It
explains the energy ``k·C⁻¹·kᴴ``.
"""

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.predict.spectrum.series.lags import Lags
from torchotfs.predict.spectrum.series.spectra import (
    Schedule,
    own_spectra,
    shared_spectrum,
    strong_series,
)
from torchotfs.predict.spectrum.shrinkage import shrinkage

TARGETS_AT_ONCE = 32


class Wiener:
    """Learns the spectra of series, and predicts them. Gradients pass with the spectra fixed.

    Args:
        series: Complex128 ``[groups, members, F]``. Those of a group have similar spectra.
        frames: int64 ``[F, 2]``.
        noise: Variance in each frame, ``[F]``.
        schedule: Of learning their own spectra.
    """

    def __init__(self, series: Tensor, frames: Tensor, noise: Tensor, schedule: Schedule) -> None:
        self._schedule = schedule
        self._lags = lags = Lags(frames, noise.sqrt())
        self._size, white = series.shape[:2], series.flatten(0, 1) / lags.root
        self._shared = shared = shared_spectrum(lags, white.detach())
        self._strong = strong = strong_series(lags, shared)
        spectra, self._inverse = own_spectra(
            lags, white.detach().view_as(series), shared, strong, schedule
        )
        self._correlation = lags.correlation(spectra)
        self._energy = shared.level.index_copy(0, strong, spectra.sum(-1)).unsqueeze(-1)
        self._measured = (power(series.detach()) - noise).mean(-1).sum().clamp_min(0)
        self._common = white @ shared.vectors.conj() * shared.precision * shared.level[:, None]
        self._own = self._inverse @ white[strong].unsqueeze(-1)

    def __call__(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The mean ``[groups, members, T]`` and its squared error, in ``targets`` ``[T, 2]``."""
        parts = zip(*map(self._forecast, targets.split(TARGETS_AT_ONCE)), strict=True)
        mean, error = (torch.cat(part, -1).unflatten(0, self._size) for part in parts)
        return mean, error

    def _forecast(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        lags, shared = self._lags, self._shared
        common = (lags.cross(lags.correlation(shared.shape), targets) @ shared.vectors).mT
        own = lags.cross(self._correlation, targets)
        mean = (self._common @ common).index_copy(0, self._strong, (own @ self._own).squeeze(-1))
        known = shared.level.square().unsqueeze(-1) * shared.precision @ power(common)
        known = known.index_copy(0, self._strong, (own @ self._inverse * own.conj()).real.sum(-1))
        unknown = (self._energy - known).clamp_min(0)
        trust, wrong = lags.trust(targets)
        optimism = self._schedule.optimism + self._schedule.drift * lags.gap(targets).sum(-1)
        trust = trust * shrinkage(self._energy, known, optimism)
        error = unknown + (1 - trust.square() * (1 - wrong)) * known
        # These rest on lags that no two frames show, which about doubles a small error.
        error = error + lags.off_the_arms(targets) * trust * unknown * known / nonzero(self._energy)
        # Where nothing is known, the error is the channel's power, which the frames show best.
        energy = nonzero(self._energy.sum())
        return mean * trust, error * (1 + (self._measured / energy - 1) * error.sum(0) / energy)
