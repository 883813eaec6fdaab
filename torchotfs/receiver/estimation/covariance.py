"""The covariance that a Doppler spectrum gives the samples of a row, and its inverse."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support import kernels
from torchotfs._support.numerics import identity_like


class Lines(NamedTuple):
    """J tones over E instants, under each row's window, folded onto N samples.

    Attributes:
        samples: The result, ``[K, N, J]``.
        window: ``[K, E]``.
        place: The sample of each instant, ``[E]``.
        tones: ``[E, J]``, at the lags from zero.
    """

    samples: Tensor
    window: Tensor
    place: Tensor
    tones: Tensor

    def row(self, k: int) -> "Lines":
        """Those of one row."""
        return self._replace(samples=self.samples[k : k + 1], window=self.window[k : k + 1])

    def invert(self, spectrum: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Invert the covariances of lines of power ``spectrum`` ``[B, J]`` in ``noise`` ``[B]``.

        Returns:
            The inverses ``[B, K, N, N]``. Then each line's quadratic form with the first row's
            inverse, ``[B, J]``.
        """
        lines, (rows, n, _) = self.samples, self.samples.shape
        if kernels.usable(lines, spectrum, noise):
            from torchotfs.receiver.estimation.covariance_kernel import invert

            by_lag, inverse = (
                (spectrum + 0j) @ self.tones.mT,
                lines.new_empty(len(noise), rows, n, n),
            )
            sums, place = torch.zeros_like(by_lag), self.place.numpy().astype("uint32")
            invert(
                len(noise), self.window, place, by_lag, noise.contiguous(), inverse, sums, grain=4
            )
            return inverse, 2 * (sums @ self.tones.conj()).real - sums[:, :1].real
        signal = (lines * spectrum[:, None, None]) @ lines.mH
        inverse = torch.linalg.inv(signal + noise[:, None, None, None] * identity_like(signal))
        return inverse, (lines[0].conj() * (inverse[:, 0] @ lines[0])).real.sum(1)


def energy_of(matrices: Tensor) -> Tensor:
    """The sum of squared magnitudes ``[...]`` of each matrix, in one pass."""
    return torch.linalg.vector_norm(torch.view_as_real(matrices), dim=(-3, -2, -1)).square()
