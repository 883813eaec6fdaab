"""Many series with one spectrum, each at its own level.

Series g is ``y_g = A·x_g + n``, with ``x_g ~ CN(0, level_g·diag(shape))`` and white noise of unit
variance. One eigendecomposition, that of ``A·diag(shape)·Aᴴ``, then serves them all.
"""

from typing import Protocol

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.inference.evidence import TINY, Scores


class Dictionary(Protocol):
    """The J atoms that are the columns of A."""

    def covariance(self, spectrum: Tensor) -> Tensor:
        """``A·diag(spectrum)·Aᴴ``, ``[..., F, F]``."""

    def of_matrices(self, matrices: Tensor) -> Tensor:
        """``aᴴ·matrix·a`` for each atom, ``[..., J]``."""


class SharedSpectrum:
    """The model, conditioned on the series.

    Args:
        dictionary: Of A.
        series: P independent copies of each, ``[P, G, F]``. With real atoms, their ``real_copies``.
        shape: With a sum of one, ``[J]``.
        level: ``[G]``.
        fit_levels: Whether they first take a step of MacKay's rule.

    Attributes:
        vectors: Eigenvectors of the shape's covariance, ``[F, F]``.
        precision: Of each series along them, ``[G, F]``.
        weights: The series times their inverse covariances, in those eigenvectors, ``[P, G, F]``.
        evidence: Log-likelihood of all series, up to a constant, in nats.
    """

    def __init__(
        self, dictionary: Dictionary, series: Tensor, shape: Tensor, level: Tensor, fit_levels: bool
    ) -> None:
        self._dictionary, self._series, self._fit_levels = dictionary, series, fit_levels
        values, self.vectors = torch.linalg.eigh(dictionary.covariance(shape))
        values, turned = values.clamp_min(0), series @ self.vectors.conj()
        energy = power(turned).mean(0)
        if fit_levels:
            precision = 1 / (level.unsqueeze(-1) * values + 1)
            level = level * Scores(energy * precision.square() @ values, precision @ values).ratio()
        self.shape, self.level = shape, level
        self.precision = 1 / (self.level.unsqueeze(-1) * values + 1)
        self.weights = turned * self.precision
        copies = len(series) if series.is_complex() else len(series) / 2
        self.evidence = copies * (self.precision.log() - energy * self.precision).sum()

    def scores(self) -> Scores:
        """Of the shape, ``[J]``."""
        weights = (self.weights * self.level.sqrt().unsqueeze(-1)).flatten(0, 1)
        found = weights.mT @ weights.conj() / len(self.weights)
        moments = torch.stack([found, (self.level @ self.precision).diag().to(found.dtype)])
        return Scores(*self._dictionary.of_matrices(self.vectors @ moments @ self.vectors.mH))

    def reshaped(self, shape: Tensor) -> "SharedSpectrum":
        """Under a ``shape`` of any sum, which passes to the levels."""
        shape = shape + TINY * nonzero(shape.mean())
        return self.under(shape / shape.sum(), self.level * shape.sum())

    def under(self, shape: Tensor, level: Tensor) -> "SharedSpectrum":
        """The same series under another prior."""
        return SharedSpectrum(self._dictionary, self._series, shape, level, self._fit_levels)
