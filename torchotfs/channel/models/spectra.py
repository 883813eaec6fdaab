"""Where the energy of a recording lies in delay and Doppler, and whether its phase holds."""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import fft_size, in_chunks, indices, nonzero, power

SEGMENT, MOST_SERIES = 2048, 64
"""Most samples of one periodogram, and most series whose periodograms are averaged."""

TAPER = 7.0
"""Kaiser's β. The sidelobes lie below −50 dB."""

CLEAR = 4.5
"""Standard deviations by which a bin must pass the noise to count as signal."""

EDGE = 0.03
"""Cycles per sample from either end of the spectrum within which interpolation fails."""


def taper(size: int, like: Tensor) -> Tensor:
    """A window without zeros at its ends, in the real dtype of ``like``."""
    dtype = like.dtype.to_real()
    return torch.kaiser_window(size, False, TAPER, dtype=dtype, device=like.device)


def signal_spectrum(x: Tensor, quiet: float) -> Tensor:
    """Each frequency's share ``[B, bins]`` of the energy above the noise, in the order of an FFT.

    Args:
        x: Complex ``[B, series, n]``.
        quiet: A share of the frequencies that is sure to hold noise alone.
    """
    x, size = x.detach()[:, :: math.ceil(x.shape[1] / MOST_SERIES)], min(x.shape[-1], SEGMENT)

    def periodogram(x: Tensor) -> tuple[Tensor]:
        segments = x.to(torch.complex128).unfold(-1, size, max(size // 4, 1)).flatten(1, 2)
        bins = fft_size(max(2 * size, 256))
        return (power(torch.fft.fft(segments * taper(size, segments), bins)).mean(1),)

    (spectrum,) = in_chunks(periodogram, 8, (x, 2))

    def level(deviations: float) -> float:
        """Of a mean of so many exponentials, by Wilson and Hilferty's cube."""
        return (1 - 1 / (9 * x.shape[1]) + deviations / (3 * math.sqrt(x.shape[1]))) ** 3

    usual = float(torch.special.ndtri(torch.tensor(quiet, device="cpu")))
    noise = spectrum.quantile(quiet, -1, keepdim=True) / level(usual)
    excess = (spectrum - noise) * (spectrum > noise * level(CLEAR))
    # A flat spectrum is all signal, for all that can be told.
    excess = excess.where(2 * excess.sum(-1, keepdim=True) > spectrum.sum(-1, True), spectrum)
    return excess / nonzero(excess.sum(-1, keepdim=True))


def first_delay(shares: Tensor) -> Tensor:
    """Where the period of delays begins ``[B]``, in cycles: at a quiet place just before zero."""
    bins = shares.shape[-1]
    cuts, reach = -indices(range(bins // 4), shares.device), math.ceil(EDGE * bins)
    near = shares[:, (cuts[:, None] + indices(range(-reach, reach + 1), shares.device)) % bins]
    cost = (near.sum(-1) + 1e-4) * (1 + (10 * cuts / bins) ** 2)
    return cuts[cost.argmin(-1)].double() / bins


def extent(shares: Tensor, first: Tensor, tail: float) -> Tensor:
    """The least and largest frequency ``[B, 2]`` beyond which lies a share ``tail``, in cycles.

    Frequencies run from ``first`` ``[B]`` to one cycle more.
    """
    bins = shares.shape[-1]
    order = (first.unsqueeze(-1) * bins).round().long() + indices(range(bins), shares.device)
    passed = shares.gather(-1, order % bins).cumsum(-1)
    ends = torch.stack([(passed < share).sum(-1) for share in (tail, 1 - tail)], -1)
    return order.gather(-1, ends.clamp_max(bins - 1)).double() / bins * (passed[:, -1:] > 0)


def delay_doppler_spectrum(values: Tensor) -> Tensor:
    """Mean power ``[2S, 4C]`` of ``values`` ``[..., S, C]`` by Doppler and delay, in FFT order."""
    snapshots, subcarriers = values.shape[-2:]
    values = values.reshape(-1, snapshots, subcarriers)[:MOST_SERIES]
    values = values * taper(snapshots, values).unsqueeze(-1) * taper(subcarriers, values)
    values = torch.fft.fft(values, 2 * snapshots, -2)
    return power(torch.fft.ifft(values, 4 * subcarriers)).mean(0)
