"""An arm's taps as series that are nearly uncorrelated, and of which few hold the channel."""

import torch
from torch import Tensor

from torchotfs._support.numerics import identity_like, indices, nonzero, power

LARGEST = 256
"""Rows of a covariance that is still worth its eigenvectors."""

EDGE_MARGIN = 1.35
"""By which an eigenvalue must pass the largest that noise alone would give."""


class Bases:
    """Unitary changes of basis over delays, and over antennas or Doppler taps, without gradients.

    Taps that are zero throughout change nothing, so neither does a wider window.

    Args:
        values: Complex ``[B, K, L, A]``, in units of the noise's deviation.
    """

    def __init__(self, values: Tensor) -> None:
        values = values.detach()
        delays, columns = values.shape[1:3]
        self._delays = _delay_basis(values) if delays <= LARGEST else None
        self._columns = _column_basis(values) if columns <= LARGEST else None

    def into(self, values: Tensor) -> Tensor:
        """Taps ``[B, K, L, n]`` to series of that shape."""
        return self._changed(values, True)

    def out_of(self, series: Tensor) -> Tensor:
        """The inverse of ``into``."""
        return self._changed(series, False)

    def _changed(self, values: Tensor, into: bool) -> Tensor:
        for basis in (self._delays, self._columns):
            if basis is not None:
                values = ((basis.mH if into else basis) @ values.flatten(2)).view(values.shape)
            values = values.transpose(1, 2)
        return values


def _delay_basis(values: Tensor) -> Tensor:
    """Columns ``[B, K, K]`` that lie within the signal's span or outside it, narrow in delay."""
    rows, live = values.flatten(2), values.any(-1)
    count = live.any(2).sum(-1, keepdim=True)
    samples = live.any(1).sum(-1, keepdim=True) * values.shape[-1]
    energies, vectors = torch.linalg.eigh(rows @ rows.mH)
    edge = EDGE_MARGIN * (count.double().sqrt() + samples.double().sqrt()) ** 2
    signal = (energies > edge) & (samples >= 2 * count)
    place = indices(range(rows.shape[1]), rows.device, torch.float64)
    position = vectors.mH @ (place.unsqueeze(-1) * vectors)
    position = position * (signal.unsqueeze(-1) == signal.unsqueeze(-2))
    # The shift keeps the two spans from sharing an eigenvalue.
    position = position + 2 * len(place) * signal.unsqueeze(-1) * identity_like(position)
    return vectors @ torch.linalg.eigh(position)[1]


def _column_basis(values: Tensor) -> Tensor:
    """Columns ``[B, L, L]``. A delay counts by its amplitude, so that the weak ones have a say."""
    energy = power(values).sum((2, 3), keepdim=True)
    rows = (values / nonzero(energy) ** 0.25).transpose(1, 2).flatten(2)
    return torch.linalg.eigh(rows @ rows.mH)[1]
