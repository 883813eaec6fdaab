"""One item's channel, as series that are predicted each on its own."""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.inference.noise import noise_from_eigenvalues
from torchotfs.predict.spectrum.series.bases import antenna_bases, delay_basis
from torchotfs.predict.spectrum.series.lags import Lags
from torchotfs.predict.spectrum.series.spectra import SHARP, Schedule
from torchotfs.predict.spectrum.series.wiener import Wiener

MOST_FRAMES, MOST_CELLS = 64, 2**12
"""That are read, and the area of the box round them. A fit costs the cube of the first."""

NOISE_FLOOR = 1e-7
"""Relative to the strongest series. Below it, rounding would decide the expected error."""


class Item:
    """Decorrelates delays and antennas, and learns a spectrum for each series that results.

    Args:
        values: ``[K, A, F]``, by delay, antenna or Doppler tap, and frame.
        frames: int64 ``[F, 2]``.
        noise: Variance in each frame ``[F]``, if known.
        real: Every path's taps are real but for one factor.
        schedule: Of learning the series' own spectra.

    Attributes:
        noise: As given or estimated, ``[F]``.
    """

    def __init__(
        self,
        values: Tensor,
        frames: Tensor,
        noise: Tensor | None,
        real: bool = False,
        schedule: Schedule = SHARP,
    ) -> None:
        self.noise = noise_in(values, frames) if noise is None else noise
        read = latest_frames(frames)
        values = values[..., read].to(torch.complex128)
        self._scale = nonzero(values.detach().abs().amax())
        values, noise = values / self._scale, self.noise[read] / self._scale**2
        floor = NOISE_FLOOR * nonzero(power(values.detach()).mean())
        root = noise.maximum(floor).sqrt()

        self._delays = delay_basis(values.detach() / root, root.new_ones(()), real)
        values = _mixed(self._delays, values.transpose(0, 1), True).transpose(0, 1)
        self._antennas = antenna_bases(values.detach() / root)
        values = _mixed(self._antennas, values, True)
        floor = NOISE_FLOOR * nonzero(power(values.detach()).mean(-1).amax())
        self._wiener = Wiener(values, frames[read], noise.maximum(floor), schedule)

    def __call__(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The mean ``[K, A, T]`` in ``targets``, and its squared error ``[A, T]``."""
        mean, error = self._wiener(targets)
        mean = _mixed(self._delays, _mixed(self._antennas, mean).transpose(0, 1)).transpose(0, 1)
        error = _mixed(None if self._antennas is None else power(self._antennas), error)
        return mean * self._scale, error.sum(0) * self._scale**2


def latest_frames(frames: Tensor) -> Tensor:
    """Indices of as many ``frames`` as a fit can afford, from the latest outwards."""
    order = frames.unique(dim=0, return_inverse=True)[1].argsort(descending=True)
    distance = (frames[order] - frames[order[0]]).abs().amax(-1)
    order = order[distance.argsort(stable=True)[:MOST_FRAMES]]
    box = frames[order].cummax(0).values - frames[order].cummin(0).values + 1
    return order[box.double().prod(-1) <= MOST_CELLS]


def _mixed(basis: Tensor | None, values: Tensor, into: bool = False) -> Tensor:
    """``values`` ``[..., n, F]`` out of a basis, or ``into`` it."""
    if basis is None:
        return values
    # A matrix product would copy one shared basis for each of the series' rows.
    return torch.einsum("...ij,...jf->...if", basis.mH if into else basis, values)


def noise_in(values: Tensor, frames: Tensor) -> Tensor:
    """The variance ``[F]``: the least of three estimates, each of which a channel can only raise.

    They hold where it has a low rank, where it leaves most taps empty, and most Dopplers.
    """
    count, read = len(frames), latest_frames(frames)
    series, frames = values.detach().flatten(0, 1)[:, read].to(torch.complex128), frames[read]
    series = series[series.any(-1)]
    if not len(series):
        return series.real.new_zeros(count)
    found = [noise_from_eigenvalues(series.mT[None], frames.new_tensor([len(series)]))[0]]
    cells = [power(series)]
    if len(series) < len(frames):
        lags = Lags(frames, series.real.new_ones(len(frames)))
        place = (frames - frames.amin(0) + 0.5).double() / lags.span
        taper = torch.sin(math.pi * place).square().prod(-1)
        cells.append(lags.of_vectors(series * taper / taper.norm()))
    return torch.stack(found + [each.median() / math.log(2) for each in cells]).amin().expand(count)
