"""Taps and noise where pilots' responses fill the Doppler period, and overlap at its ends.

No bin is then free of the channel, and a bin may hold two taps. But paths fill few of the
Dopplers that they might. A row of delay is ``y = A·x + noise``, where A holds a grid of Dopplers
and the variance of x is the frame's Doppler spectrum. That is found by sparse Bayesian learning.
What it leaves empty shows the noise, and it says whose a bin is.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import full_precision, in_chunks, indices, nonzero, phasor, power
from torchotfs.inference.evidence import Scores
from torchotfs.receiver.estimation.covariance import Lines, energy_of
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.layouts.point import DELAY_MARGIN, PointPilot

LINES_PER_BIN = 3
"""Of the spectrum. A few neighbouring lines make up a path between them."""

STEPS = 8
"""Updates of the spectrum. More hardly change the noise or the taps."""

SPARSITY = 1.2
"""A line fades unless it meets this many times the power expected.

At 1 the lines fit noise, and N₀ comes out 5 % low. At 2 they miss the weak rays of fading taps.
"""

LEAST_NOISE = 1e-10
"""Over the mean power of a sample. It keeps a covariance invertible."""

CHUNK_ENTRIES = 2**19
"""Of the covariances, over all rows and frames handled at a time."""


class Unfolded(NamedTuple):
    """What ``unfold`` reads of S pilots.

    Attributes:
        values: Taps ``[S, ..., K, L]``.
        noisy: ``[S, L]``: the taps that hold their bin's noise. The others are inferred.
        error: Expected squared error of that inference, summed over a pilot's taps, ``[...]``.
        row_var: Variance of the noise in each row's bins, ``[..., K, 1]``.
        samples: As how many independent samples that variance is known, ``[..., 1, 1]``.
    """

    values: Tensor
    noisy: Tensor
    error: Tensor | float
    row_var: Tensor
    samples: Tensor | int


@functools.lru_cache(maxsize=8)
@torch.inference_mode(False)
def _lines(
    grid: Grid,
    row: int,
    columns: tuple[int, ...],
    window: tuple[range, range],
    reach: float,
    device: torch.device,
) -> tuple[Lines, Tensor, Tensor]:
    """What pilots in ``row`` and ``columns`` each show of J unit paths within ±``reach`` bins.

    Returns:
        Their lines, one pilot's taps ``[K, L, J]`` with its twist, and the standard deviation
        ``[K, N]`` that the pulse gives unit noise in each row's samples. The lines are over it.
    """
    shape, n = grid.pulse.doppler, grid.doppler_bins
    count = 2 * math.ceil(reach * LINES_PER_BIN) + 1
    v = torch.linspace(-reach, reach, count, dtype=torch.float64, device=device)
    k, l = (indices(span, device, torch.float64) for span in window)
    lag, periods = k[:, None, None] / grid.size, math.ceil(shape.extent / 2) + 1
    centre = row / grid.size + lag / 2

    # In time a row is N samples, onto which the pulse's window is folded.
    time = indices(range(-periods * n, periods * n), device, torch.float64).view(-1, n) / n
    sent, matched = shape.window(time + centre - lag / 2), shape.window(time + centre + lag / 2)
    offset = l.unsqueeze(-1) - v
    taps = shape.ambiguity(offset, lag) * phasor(offset * centre)
    colour = matched.square().sum(-2).clamp_min(LEAST_NOISE).sqrt()
    weight = sent * matched / (colour.unsqueeze(1) * n**0.5)
    tones = torch.cat([v + column for column in columns])
    samples = torch.einsum("kmn,mnj->knj", weight + 0j, phasor(time.unsqueeze(-1) * tones))
    used = weight.flatten(1).any(0).nonzero()
    span = range(int(used.min()), int(used.max()) + 1)
    instant, weight = indices(span, device), weight.flatten(1)[:, span.start : span.stop]
    by_lag = phasor((instant - span.start).double().unsqueeze(-1) * tones / n)
    return Lines(samples, weight.contiguous(), instant % n, by_lag), taps, colour


def _learn_spectrum(row: Lines, y: Tensor) -> tuple[Tensor, Tensor]:
    """Powers ``[B, J]`` of one row's lines, and the noise ``[B]``, in ``y`` ``[B, K, N]``."""
    matched = row.samples[0].conj().resolve_conj()
    spectrum = power(y @ matched).mean(-2) / LINES_PER_BIN
    noise = spectrum.new_full((len(y),), 1e-2)
    for _ in range(STEPS):
        inverse, expected = row.invert(spectrum, noise)
        white = y @ inverse[:, 0].mT
        scores = Scores(power(white @ matched).mean(-2), expected)
        spectrum = spectrum * scores.ratio() / SPARSITY
        noise = (energy_of(white) / y.shape[-2] / energy_of(inverse[:, 0])).clamp_min(LEAST_NOISE)
    return spectrum * SPARSITY, noise


@full_precision
def unfold(layout: PointPilot, strip: Tensor, shifts: Sequence[int], doppler: range) -> Unfolded:
    """Read ``strip`` ``[..., K, N]``, whose unit pilots lie ``shifts`` bins from the layout's.

    The taps still bear the pilot's twist. Those that share a bin add up to what it holds.
    """
    grid, (row, column), device = layout.grid, layout.position, strip.device
    n, l = grid.doppler_bins, indices(doppler, device)
    reach = min(layout.doppler_reach, (n // len(shifts) - 1) / 2)
    pilots = tuple(column + shift for shift in shifts)
    model, taps, colour = _lines(grid, row, pilots, (layout.delay, doppler), reach, device)
    lines = model.samples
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
        spectrum, noise = _learn_spectrum(model.row(middle), unit)
        inverse, spectrum = model.invert(spectrum, noise)[0], spectrum.unsqueeze(1)
        white = (inverse @ signal.unsqueeze(-1)).squeeze(-1)
        gains = torch.einsum("bkn,knj->bkj", white, lines.conj()) * spectrum
        fitted = torch.einsum("bksj,klj->bksl", gains.unflatten(-1, (len(shifts), -1)), taps)
        rest = y.index_add(-1, columns.flatten(), -fitted.flatten(-2))
        values = fitted + rest[..., columns] * noisy

        cross = (inferred * spectrum) @ lines[middle].mH
        known = ((cross @ inverse[:, middle]) * cross.conj()).real.sum((-2, -1))
        error = ((power(inferred) * spectrum).sum((-2, -1)) - known) * energy.flatten()
        passed, square = energy_of(inverse), inverse[:, middle] @ inverse[:, middle]
        samples = passed[:, middle] ** 2 / energy_of(square)
        return values, error, power(white).sum(-1) / passed, samples

    size, real = CHUNK_ENTRIES // (len(lines) * n * n), strip.real.dtype
    values, error, row_var, samples = in_chunks(read, size, (strip.to(torch.complex128), 2))
    # What an inferred tap gets wrong, the tap that shares its bin gets wrong too.
    error = 2 * error.clamp_min(0) * len(layout.delay) / len(shifts)
    return Unfolded(
        values.movedim(-2, 0).to(strip.dtype),
        noisy,
        error.to(real),
        row_var.unsqueeze(-1).to(real),
        samples[..., None, None].to(real),
    )
