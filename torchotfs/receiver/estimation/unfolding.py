"""Taps and noise where pilots' responses fill the Doppler period, and overlap at its ends.

No bin is then free of the channel, and a bin may hold two taps. But paths fill few of the
Dopplers that they might. So each frame's Doppler spectrum is learned, by sparse Bayesian
learning. What the spectrum leaves empty shows the noise, and it says whose a bin is.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import full_precision, in_chunks, indices, nonzero, phasor, power
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.layouts.point import DELAY_MARGIN, PointPilot

LINES_PER_BIN = 3
"""Of the spectrum. A few neighbouring lines make up a path between them."""

STEPS = 8
"""Updates of the spectrum. More hardly change the noise or the taps."""

EVIDENCE = 1.2
"""A line fades unless it meets this many times the power expected.

At 1 the lines fit noise, and N₀ comes out 5 % low. At 2 they miss the weak rays of fading taps.
"""

LEAST_NOISE = 1e-10
"""Over the mean power of a sample. It keeps a covariance invertible."""

CHUNK_ENTRIES = 2**19
"""Of the lines' samples, over all rows and frames handled at a time."""


class Unfolded(NamedTuple):
    """What ``unfold`` reads of S pilots.

    Attributes:
        values: Taps ``[S, ..., K, L]``.
        noisy: ``[S, L]``: the taps that hold their bin's noise. The others are inferred.
        doubt: Expected squared error of that inference, summed over a pilot's taps, ``[...]``.
        row_var: Variance of the noise in each row's bins, ``[..., K, 1]``.
        samples: As how many independent samples that variance is known, ``[..., 1, 1]``.
    """

    values: Tensor
    noisy: Tensor
    doubt: Tensor | float
    row_var: Tensor
    samples: Tensor | int


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)
def _lines(
    grid: Grid, row: int, delay: range, doppler: range, reach: float, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """What a pilot in ``row`` and column 0 shows of J unit paths within ±``reach`` bins.

    Returns:
        The bins ``[K, N, J]``, the taps ``[K, L, J]`` with the pilot's twist, and the standard
        deviation ``[K, N]`` that the pulse gives unit noise in each row's samples.
    """
    shape, n = grid.pulse.doppler, grid.doppler_bins
    count = 2 * math.ceil(reach * LINES_PER_BIN) + 1
    v = torch.linspace(-reach, reach, count, dtype=torch.float64, device=device)
    k, l = (indices(span, device, torch.float64) for span in (delay, doppler))
    lag, periods = k[:, None, None] / grid.size, math.ceil(shape.extent / 2) + 1
    centre = row / grid.size + lag / 2

    # In time a row is N samples, onto which the pulse's window is folded.
    time = indices(range(-periods * n, periods * n), device, torch.float64).view(-1, n) / n
    sent, matched = shape.window(time + centre - lag / 2), shape.window(time + centre + lag / 2)
    samples = torch.einsum("kmn,mnj->knj", sent * matched + 0j, phasor(time.unsqueeze(-1) * v))
    offset = l.unsqueeze(-1) - v
    taps = shape.ambiguity(offset, lag) * phasor(offset * centre)
    colour = matched.square().sum(-2).clamp_min(LEAST_NOISE).sqrt()
    return torch.fft.fft(samples, dim=-2, norm="forward"), taps, colour


def _covariance(lines: Tensor, spectrum: Tensor, noise: Tensor) -> Tensor:
    signal = (lines * spectrum) @ lines.mH
    return signal + noise * torch.eye(lines.shape[-2], dtype=noise.dtype, device=noise.device)


def _learn_spectrum(lines: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Powers ``[B, 1, J]`` of ``lines`` ``[N, J]``, and noise ``[B, 1, 1]``, in ``[B, K, N]``."""
    spectrum = power(y @ lines.conj()).mean(-2, keepdim=True) / LINES_PER_BIN
    noise = spectrum.new_full((len(y), 1, 1), 1e-2)
    for _ in range(STEPS):
        inverse = torch.linalg.inv(_covariance(lines, spectrum, noise))
        white = y @ inverse.mT
        met = power(white @ lines.conj()).mean(-2, keepdim=True)
        expected = (lines.conj() * (inverse @ lines)).real.sum(-2, keepdim=True)
        spectrum = spectrum * met / (EVIDENCE * expected)
        left = power(white).sum(-1).mean(-1) / power(inverse).sum((-2, -1))
        noise = left.clamp_min(LEAST_NOISE)[:, None, None]
    return spectrum * EVIDENCE, noise


@full_precision
def unfold(layout: PointPilot, strip: Tensor, shifts: Sequence[int], doppler: range) -> Unfolded:
    """Read ``strip`` ``[..., K, N]``, whose unit pilots lie ``shifts`` bins from the layout's.

    The taps still bear the pilot's twist. Those that share a bin add up to what it holds.
    """
    grid, (row, column), device = layout.grid, layout.position, strip.device
    n, l = grid.doppler_bins, indices(doppler, device)
    reach = min(layout.doppler_reach, (n // len(shifts) - 1) / 2)
    bins, taps, colour = _lines(grid, row, layout.delay, doppler, reach, device)
    lines = torch.cat([bins.roll(column + shift, -2) for shift in shifts], -1)
    lines = torch.fft.ifft(lines, dim=-2, norm="ortho") / colour.unsqueeze(-1)
    columns = (column + l + l.new_tensor(shifts).unsqueeze(-1)) % n
    # A bin's noise goes to the tap that lies nearest to its own pilot.
    rank = l.abs() * columns.numel() + indices(range(columns.numel()), device).view_as(columns)
    nearest = rank.new_zeros(n).scatter_reduce(
        0, columns.flatten(), rank.flatten(), "amin", include_self=False
    )
    noisy, middle = rank == nearest[columns], len(layout.delay) // 2
    inferred = torch.block_diag(*(taps[middle, ~own] for own in noisy))

    def read(y: Tensor) -> tuple[Tensor, ...]:
        signal = torch.fft.ifft(y, norm="ortho") / colour
        energy = power(signal).mean((-2, -1), keepdim=True)
        # Data leaks into the outer rows at every Doppler.
        unit = signal[:, DELAY_MARGIN:-DELAY_MARGIN] / nonzero(energy).sqrt()
        # The rows differ too little for the spectrum to mind, but enough for the noise.
        spectrum, noise = _learn_spectrum(lines[middle], unit)
        inverse = torch.linalg.inv(_covariance(lines, spectrum[:, None], noise[:, None]))
        white = (inverse @ signal.unsqueeze(-1)).squeeze(-1)
        gains = torch.einsum("bkn,knj->bkj", white, lines.conj()) * spectrum
        fitted = torch.einsum("bksj,klj->bksl", gains.unflatten(-1, (len(shifts), -1)), taps)
        rest = y.index_add(-1, columns.flatten(), -fitted.flatten(-2))
        values = fitted + rest[..., columns] * noisy

        cross = (inferred * spectrum) @ lines[middle].mH
        known = ((cross @ inverse[:, middle]) * cross.conj()).real.sum((-2, -1))
        doubt = ((power(inferred) * spectrum).sum((-2, -1)) - known) * energy.flatten()
        passed, square = power(inverse).sum((-2, -1)), inverse[:, middle] @ inverse[:, middle]
        samples = passed[:, middle] ** 2 / power(square).sum((-2, -1))
        return values, doubt, power(white).sum(-1) / passed, samples

    size, real = CHUNK_ENTRIES // lines.numel(), strip.real.dtype
    values, doubt, row_var, samples = in_chunks(read, size, (strip.to(torch.complex128), 2))
    # What an inferred tap gets wrong, the tap that shares its bin gets wrong too.
    doubt = 2 * doubt.clamp_min(0) * len(layout.delay) / len(shifts)
    return Unfolded(
        values.movedim(-2, 0).to(strip.dtype),
        noisy,
        doubt.to(real),
        row_var.unsqueeze(-1).to(real),
        samples[..., None, None].to(real),
    )
