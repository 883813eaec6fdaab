"""Wiener filters of spectra on an even grid of Dopplers, in real arithmetic.

A tone looks the same backwards and conjugated. So one unitary map makes every tone real, and with
them every covariance, whose inverse then costs a quarter.
"""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import identity_like, indices, phasor, power
from torchotfs.inference.evidence import Scores

BINS = 128
"""Of a spectrum. Its predictions repeat after so many frames."""

SHARED_STEPS, SHARED_BLUR, OVER_RELAXATION = 8, 0.3, 1.3
"""Of the shared spectrum's fit: steps, their blur in resolution cells, and their exponent."""

TINY = 1e-9
"""Keeps empty bins alive, and their ratios finite."""


class Tones:
    """The tones of a spectrum over ``length`` adjacent frames, whose noise has unit variance."""

    def __init__(self, length: int, device: torch.device) -> None:
        self.length = length
        self._cycles = indices(range(BINS), device, torch.float64) / BINS
        time = indices(range(length), device, torch.float64) - (length - 1) / 2
        tones = phasor(self._cycles.unsqueeze(-1) * time)
        self.real = tones.real - tones.imag
        self._outer = (self.real.unsqueeze(-1) * self.real.unsqueeze(-2)).flatten(1)

    def folded(self, series: Tensor) -> Tensor:
        """Complex ``[..., A]`` under the map, as two real parts ``[..., 2, A]``."""
        mapped = (series - 1j * series.flip(-1)) / (1 - 1j)
        return torch.stack([mapped.real, mapped.imag], -2)

    def ahead(self, steps: Tensor) -> Tensor:
        """The tones ``[BINS, T]`` so many frames past the last."""
        return phasor(self._cycles.unsqueeze(-1) * (steps.double() + (self.length - 1) / 2))

    def blur(self, cells: float) -> Tensor:
        """``[BINS, BINS]``, a Gaussian round the circle with a deviation in resolution cells."""
        apart = (self._cycles.unsqueeze(-1) - self._cycles + 0.5) % 1 - 0.5
        weights = (apart * self.length / cells).square().div(-2).softmax(-1)
        return weights * (weights > 1e-6)  # Subnormal numbers make products many times slower.

    def covariance(self, spectrum: Tensor) -> Tensor:
        """``[..., A, A]`` of ``[..., BINS]``, without the noise."""
        return (spectrum @ self._outer).unflatten(-1, (self.length, self.length))

    def solved(self, spectrum: Tensor, folded: Tensor) -> tuple[Tensor, Tensor]:
        """The noisy covariance's inverse, and each tone's match ``[..., 2, BINS]`` through it."""
        covariance = self.covariance(spectrum)
        inverse = torch.linalg.inv(covariance + identity_like(covariance))
        return inverse, folded @ inverse @ self.real.T

    def fit(self, spectrum: Tensor, folded: Tensor) -> Scores:
        """Of each bin's log-variance ``[B, G, BINS]``, with each series under its own spectrum."""
        inverse, match = self.solved(spectrum, folded)
        expected = (inverse.flatten(-2) @ self._outer.T).clamp_min(0)
        return Scores(spectrum * match.square().sum(-2), spectrum * expected)


class Shared:
    """One spectrum for all series of an item, each at a level of its own. It has no gradient.

    Args:
        tones: Of the arm.
        folded: The series ``[B, G, 2, A]`` to which it is fitted.

    Attributes:
        shape: With a sum of one, ``[B, 1, BINS]``.
    """

    def __init__(self, tones: Tones, folded: Tensor) -> None:
        self._tones, folded, blur = tones, folded.detach(), tones.blur(SHARED_BLUR)
        self._take(folded.new_full((len(folded), 1, BINS), 1 / BINS))
        level = self.levels(folded, 0)
        live = level > TINY
        for _ in range(SHARED_STEPS):
            level = self.levels(folded, 1, level)
            weights, precision = self._weights(folded, level)
            weights = (weights * level.sqrt().unsqueeze(-1)).flatten(1, 2)
            found = (weights.mT @ weights @ self._along * self._along).sum(1, keepdim=True)
            expected = (live * level * precision).sum(1, keepdim=True) @ self._along.square()
            scores = Scores(found, expected).pooled(
                self.shape, lambda x: x.clamp_min(0) @ blur, TINY
            )
            shape = self.shape * scores.over_relaxed(OVER_RELAXATION)
            shape = shape + TINY * shape.mean(-1, keepdim=True)
            total = shape.sum(-1, keepdim=True)
            level = level * total
            self._take(shape / total)

    def levels(self, folded: Tensor, steps: int = 2, level: Tensor | None = None) -> Tensor:
        """The power ``[B, G, 1]`` of each series, after some steps towards the likeliest."""
        energy = self._rotated(folded.detach()).square().sum(-2)
        if level is None:
            total = energy.mean(-1, keepdim=True)
            level = (total - 1).maximum(total / (2 * math.sqrt(self._tones.length)))
        for _ in range(steps):
            precision = 1 / (level * self._values + 1)
            found = (energy * precision.square()) @ self._values.mT
            level = level * found / (precision @ self._values.mT)
        return level

    def fit(self, folded: Tensor, level: Tensor) -> Scores:
        """As ``Tones.fit``, with each series under this spectrum."""
        weights, precision = self._weights(folded, level)
        match = (weights.flatten(1, 2) @ self._along).unflatten(1, (-1, 2))
        spectrum = level * self.shape
        return Scores(
            spectrum * match.square().sum(-2), spectrum * (precision @ self._along.square())
        )

    def coherence(self, folded: Tensor, level: Tensor) -> Tensor:
        """How far two series tell one story, from 0 to 1, ``[B, G, G]``."""
        weights, precision = self._weights(folded.detach(), level)
        white = torch.complex(*weights.unbind(-2)) * (1 / precision - 1).clamp_min(0).sqrt()
        white = white / (power(white).sum(-1, keepdim=True) + TINY).sqrt()
        return power(white @ white.mH).square().clamp_min(TINY)

    def predict(self, folded: Tensor, level: Tensor, steps: Tensor) -> Tensor:
        """Complex ``[B, G, T]``."""
        weights = torch.complex(*self._weights(folded, level)[0].unbind(-2))
        cross = (self._along * self.shape).to(weights.dtype) @ self._tones.ahead(steps)
        return weights @ cross * level

    def _take(self, shape: Tensor) -> None:
        values, self._vectors = torch.linalg.eigh(self._tones.covariance(shape.squeeze(1)))
        self.shape, self._values = shape, values.clamp_min(0).unsqueeze(1)
        self._along = self._vectors.mT @ self._tones.real.T

    def _rotated(self, folded: Tensor) -> Tensor:
        return (folded.flatten(1, 2) @ self._vectors).view(folded.shape)

    def _weights(self, folded: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        precision = 1 / (level * self._values + 1)
        return self._rotated(folded) * precision.unsqueeze(-2), precision
