"""Noisy taps, shrunk onto the paths that could have made them.

A small roll-off spreads a path over thousands of taps, but all paths within a largest delay and
Doppler span few dimensions. There the taps are ``A·X·Bᵀ + noise``. The columns of A and B are the
pulse at a grid of delays and of Dopplers, and the variance of X is a delay profile times a Doppler
spectrum. Both are learned from the taps themselves, by sparse Bayesian learning.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, nonzero, phasor, power
from torchotfs.channel.taps import Taps
from torchotfs.inference.kronecker import Factor, Kronecker, complex_copies, real_copies
from torchotfs.receiver.knowledge import Knowledge
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.pulses.base import MAX_MARGIN, Shape

LINES_PER_BIN = 4
"""Of each profile. A few neighbouring lines make up a path between them."""

STEPS, STEPS_WITH_NOISE = 8, 32
"""Updates of the profiles. Until they have settled, weak paths would pass for noise."""

FLOOR = 0.1
"""Share of a first profile that is flat. A line that starts near zero would stay there."""

OVERFIT = 1.5
"""Measured error of shrunk taps over the posterior's, whose prior was fitted to their noise."""

FAINTEST = 1e-3
"""Singular value, over the largest, of the last dimension of the span: −60 dB."""

LEAST_NOISE = 1e-12
"""Over the energy of the taps. It keeps the covariance invertible."""


class _Axis(NamedTuple):
    """The span's ``basis`` ``[K, I]``, and J lines in it, ``[I, J]``, and as taps, ``[K', J]``."""

    basis: Tensor
    lines: Tensor
    taps: Tensor


@functools.lru_cache(maxsize=32)
@torch.inference_mode(False)
@torch.no_grad()
def _axis(
    shape: Shape, paths: range, read: range, whole: range, shift: float, device: torch.device
) -> _Axis:
    count = (len(paths) - 1) * LINES_PER_BIN + 1
    at = torch.linspace(paths[0], paths[-1], count, dtype=torch.float64, device=device)
    seen, taps = (
        shape.ambiguity(indices(span, device).unsqueeze(-1) - at, at.new_tensor(shift))
        for span in (read, whole)
    )
    basis, strength, _ = torch.linalg.svd(seen, full_matrices=False)
    basis = basis[:, strength > FAINTEST * strength[0]]
    return _Axis(basis + 0j, basis.mT @ seen, taps + 0j)


@dataclass(frozen=True)
class Span:
    """The filters of all paths from the first to the last bin of ``delay`` and of ``doppler``."""

    grid: Grid
    delay: range
    doppler: range

    @property
    def window(self) -> tuple[range, range]:
        """The taps that hold those paths' energy. It stays within a period of MN."""
        return self.within(MAX_MARGIN)

    def within(self, bins: int) -> tuple[range, range]:
        """The part of ``window`` that lies at most so many ``bins`` past the paths."""
        pulse, size = self.grid.pulse, self.grid.size

        def widened(span: range, shape: Shape) -> range:
            margin = max(min(shape.margin, bins, (size - len(span)) // 2), 0)
            return range(span.start - margin, span.stop + margin)

        return widened(self.delay, pulse.delay), widened(self.doppler, pulse.doppler)

    def shrink(self, noisy: Taps, tap_var: Tensor | None) -> Knowledge[Taps]:
        """The posterior mean on ``window``, tails included, of taps on any window.

        Args:
            noisy: ``[..., P, K, L]``. The P filters, of pairs of antennas, share their profiles.
            tap_var: Of their white error, ``[...]``. Without it, it is learned too.

        Returns:
            The taps, the squared error ``[...]`` of one filter, and ``tap_var`` as their noise.
        """
        grid, device, window = self.grid, noisy.values.device, self.window
        middle = (self.delay[0] + self.delay[-1]) / (2 * grid.size)
        rows = _axis(grid.pulse.delay, self.delay, noisy.delay, window[0], 0.0, device)
        columns = _axis(grid.pulse.doppler, self.doppler, noisy.doppler, window[1], middle, device)
        values = noisy.values * self._twist(noisy.delay, noisy.doppler, device).conj()
        energy = nonzero(power(values).sum((-2, -1)).mean(-1))
        scale = energy.sqrt()[..., None, None, None]
        data = real_copies(rows.basis.mT @ (values / scale) @ columns.basis)
        noise = None if tap_var is None else (tap_var / energy).clamp_min(LEAST_NOISE)
        posterior = Kronecker(data, *_learn(data, rows.lines, columns.lines, noise))
        gains = complex_copies(posterior.amplitudes()) * scale
        values = rows.taps @ gains @ columns.taps.mT * self._twist(*window, device)
        real = noisy.values.real.dtype
        energy = energy * noisy.values.flatten(-3).any(-1)
        taps = Taps(values.to(noisy.values.dtype), *window)
        error, noise = ((x * energy).to(real) for x in (posterior.error(), posterior.noise))
        return Knowledge(taps, error, noise)

    def _twist(self, delay: range, doppler: range, device: torch.device) -> Tensor:
        """Without this phase, a path's taps are a real column times a real row."""
        k, l = (indices(span, device, torch.float64) for span in (delay, doppler))
        return phasor(k.unsqueeze(-1) * l / (2 * self.grid.size))


@torch.no_grad()
def _learn(
    data: Tensor, rows: Tensor, columns: Tensor, tap_var: Tensor | None
) -> tuple[Factor, Factor, Tensor]:
    """The profiles of both axes and the noise, from real ``data`` of unit energy."""
    # Squares of the matched powers favour the peaks, from where few steps are needed.
    matched = (rows.mT @ data @ columns).square().mean(-3)
    peaks = (_shares(matched.square().sum(axis)) for axis in (-1, -2))
    profile, spectrum = (x + FLOOR / x.shape[-1] for x in peaks)
    noise = tap_var
    if noise is None:  # Too little at first, so that every path finds its lines.
        noise = data.square().mean(-3).flatten(-2).amin(-1).clamp_min(LEAST_NOISE)
    for step in range(STEPS_WITH_NOISE if tap_var is None else STEPS):
        fit = Kronecker(data, Factor.of(rows, profile), Factor.of(columns, spectrum), noise)
        profile = profile * fit.row_scores().ratio()
        spectrum = _shares(spectrum * fit.column_scores().ratio())
        if tap_var is None and step >= STEPS // 2:
            noise = (noise * fit.noise_scores().ratio()).clamp_min(LEAST_NOISE)
    return Factor.of(rows, profile), Factor.of(columns, spectrum), noise.detach()


def _shares(x: Tensor) -> Tensor:
    return x / nonzero(x.sum(-1, keepdim=True))
