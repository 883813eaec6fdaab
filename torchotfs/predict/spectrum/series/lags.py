"""Between spectra on an even grid and the covariances that they give to any frames."""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, power
from torchotfs.predict.spectrum.shrinkage import fade

ON_A_LINE, IN_A_PLANE = 8, 4
"""Atoms per resolution cell along an axis, for frames that spread along one axis or both."""

DRIFT = 6.0
"""A line's relative error, over the squared distance in periods of the grid. It is measured."""


class Lags:
    """The atoms ``exp(j2π(an + bm))`` of frames (n, m), applied by FFTs.

    A spectrum ``[..., J]`` holds their variances. Noise is whitened: a series is divided by
    ``root`` before it comes here.

    Args:
        frames: int64 ``[F, 2]``.
        root: The noise's standard deviation in each, ``[F]``.
    """

    def __init__(self, frames: Tensor, root: Tensor) -> None:
        self.frames, self.root = frames, root
        self.span = frames.amax(0) - frames.amin(0) + 1
        self._fineness = IN_A_PLANE if (self.span > 1).all() else ON_A_LINE
        self.shape = [self._fineness * n if n > 1 else 1 for n in self.span.tolist()]
        self._axes = [axis - 2 for axis in range(2) if self.shape[axis] > 1] or [-1]
        self.size, self.cell = math.prod(self.shape), self._fineness ** len(self._axes)
        self._pairs, self._places = self._index(frames[:, None] - frames), self._index(frames)
        self._whiten = 1 / (root[:, None] * root)

    def covariance(self, spectrum: Tensor) -> Tensor:
        """Of the whitened frames, without their noise, ``[..., F, F]``."""
        return self.correlation(spectrum)[..., self._pairs] * self._whiten

    def correlation(self, spectrum: Tensor) -> Tensor:
        """At every lag, ``[..., J]``."""
        grid = spectrum.unflatten(-1, self.shape)
        return torch.fft.ifftn(grid, dim=self._axes, norm="forward").flatten(-2)

    def cross(self, correlation: Tensor, targets: Tensor) -> Tensor:
        """Covariance ``[..., T, F]`` of ``targets`` with the whitened frames."""
        return correlation[..., self._index(targets[:, None] - self.frames)] / self.root

    def gap(self, targets: Tensor) -> Tensor:
        """How far ``[T, 2]`` they lie outside the frames, in spans."""
        low = self.frames.amin(0)
        gap = torch.maximum(low - targets, targets - low - self.span + 1).clamp_min(0)
        return gap.to(self.root.dtype) / self.span

    def trust(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """How much ``[T]`` of a prediction to keep, and the share of it that will be wrong.

        A line between two atoms drifts away from them.
        """
        gap = self.gap(targets)
        wrong = (DRIFT * (gap / self._fineness).square().sum(-1)).square().clamp_max(1)
        return fade(gap + (self.span == 1)).prod(-1) * (1 - wrong), wrong

    def off_the_arms(self, targets: Tensor) -> Tensor:
        """Which ``[T]`` share neither their time nor their frequency with any frame."""
        return (targets[:, None] != self.frames).all(-1).all(-1)

    def of_vectors(self, vectors: Tensor) -> Tensor:
        """``|atom^H vector|²`` ``[..., J]``, of ``[..., F]``."""
        return power(self._transform(vectors / self.root, self._places))

    def of_matrices(self, matrices: Tensor) -> Tensor:
        """``atom^H matrix atom`` ``[..., J]``, of positive ``[..., F, F]``."""
        entries = (matrices * self._whiten).flatten(-2)
        return self._transform(entries, self._pairs.flatten()).real.clamp_min(0)

    def smoothed(self, spectrum: Tensor, deviation: float) -> Tensor:
        """``[..., J]`` blurred round the circle by a Gaussian of so many cells."""
        grid = spectrum.unflatten(-1, self.shape)
        for axis in self._axes if deviation else ():
            count = self.shape[axis]
            place = indices(range(count), grid.device, grid.dtype)
            kernel = (place.minimum(count - place) / (deviation * self._fineness)).square().div(-2)
            window = torch.fft.rfft(kernel.softmax(0)).real.view(-1, *[1] * (-1 - axis))
            grid = torch.fft.irfft(torch.fft.rfft(grid, dim=axis) * window, count, axis)
        return grid.flatten(-2).clamp_min(0)

    def _transform(self, entries: Tensor, places: Tensor) -> Tensor:
        grid = entries.new_zeros(*entries.shape[:-1], self.size)
        grid.scatter_add_(-1, places.expand_as(entries), entries)
        return torch.fft.fftn(grid.unflatten(-1, self.shape), dim=self._axes).flatten(-2)

    def _index(self, lags: Tensor) -> Tensor:
        return lags[..., 0] % self.shape[0] * self.shape[1] + lags[..., 1] % self.shape[1]
