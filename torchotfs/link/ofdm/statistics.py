"""The Doppler spectrum, delay profile and noise under which readings of a channel are likeliest."""

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power

FIRST_NOISE, LEAST_NOISE = 0.05, 1e-9
"""Noise over the pilots' received power: where its fit starts, and what float64 still resolves."""


class Axis:
    """The pilots' covariance along time or frequency, in its eigenvectors.

    Args:
        waves: What each point of the spectrum looks like on the pilots, ``[pilots, points]``.
        spectrum: Power of each point, ``[..., 1, points]``.
    """

    def __init__(self, waves: Tensor, spectrum: Tensor) -> None:
        values, self.vectors = torch.linalg.eigh((waves * spectrum) @ waves.mH)
        self.values = values.clamp_min(0).unsqueeze(-1)
        self.spectrum, self.waves = spectrum, self.vectors.mH @ waves

    def correlation(self, everywhere: Tensor) -> Tensor:
        """Of the channel at every place with each eigenvector, ``[..., places, pilots]``."""
        return everywhere @ (self.waves * self.spectrum).mH

    def updated(self, weighted: Tensor, precision: Tensor, other: "Axis") -> Tensor:
        """The spectrum after one step. Both matrices have this axis last."""
        found = other.values.mT @ power(weighted @ self.waves.conj())
        expected = other.values.mT @ precision @ power(self.waves)
        # Both axes step at once and their spectra multiply, so each takes half a step.
        return self.spectrum * (found / nonzero(expected)).sqrt()


def whitened(seen: Tensor, time: Axis, frequency: Axis, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The pilots times their inverse covariance, and that inverse, in both axes' eigenvectors."""
    precision = 1 / (time.values * frequency.values.mT + noise)
    return time.vectors.mH @ seen @ frequency.vectors.conj() * precision, precision


def fit(
    seen: Tensor, held: Tensor, waves: tuple[Tensor, ...], spectra: tuple[Tensor, ...], steps: int
) -> tuple[Axis, Axis, Tensor]:
    """Both axes and the noise, by fixed-point steps on the likelihood of ``seen``.

    ``held`` is its part in the bases of ``waves``. The rest is noise.
    """
    total = power(seen).sum((-2, -1), keepdim=True)
    rest = (total - power(held).sum((-2, -1), keepdim=True)).clamp_min(0)
    count = seen.shape[-2:].numel()
    level, spare = nonzero(total / count), count - held.shape[-2:].numel()
    noise = FIRST_NOISE * level
    if spectra and spare:
        noise = torch.maximum(rest / spare, LEAST_NOISE * level)
    spectra = spectra or tuple(
        level.sqrt().expand(*level.shape[:-1], w.shape[-1]) / w.shape[-1] for w in waves
    )
    time, frequency = map(Axis, waves, spectra)
    for _ in range(steps):
        weighted, precision = whitened(held, time, frequency, noise)
        found = power(weighted).sum((-2, -1), True) + bool(spare) * rest / noise.square()
        expected = precision.sum((-2, -1), True) + spare / noise
        noise = torch.maximum(noise * found / expected, LEAST_NOISE * level)
        time, frequency = (
            Axis(waves[0], time.updated(weighted.mT, precision.mT, frequency)),
            Axis(waves[1], frequency.updated(weighted, precision, time)),
        )
    return time, frequency, noise
