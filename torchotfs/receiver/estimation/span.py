"""Noisy taps, shrunk onto the paths that could have made them.

A small roll-off spreads a path over thousands of taps, but all paths within a largest delay and
Doppler span few dimensions. Within that span the prior is a delay profile times a Doppler
spectrum. Both are learned from the taps themselves, by sparse Bayesian learning, and as the
covariance is a Kronecker product, a step costs two small real eigendecompositions.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, nonzero, phasor, power
from torchotfs.channel.taps import Taps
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


class Shrunk(NamedTuple):
    """Taps ``[..., P, K, L]``, and for each group ``[...]`` of P filters:

    Attributes:
        error: Expected squared error of one filter, summed over taps.
        tap_var: Of the noisy taps, as given or as learned.
    """

    taps: Taps
    error: Tensor
    tap_var: Tensor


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

    def shrink(self, noisy: Taps, tap_var: Tensor | None) -> Shrunk:
        """The posterior mean on ``window``, tails included, of taps on any window.

        Args:
            noisy: ``[..., P, K, L]``. The P filters, of pairs of antennas, share their profiles.
            tap_var: Of their white error, ``[...]``. Without it, it is learned too.
        """
        grid, device, window = self.grid, noisy.values.device, self.window
        middle = (self.delay[0] + self.delay[-1]) / (2 * grid.size)
        rows = _axis(grid.pulse.delay, self.delay, noisy.delay, window[0], 0.0, device)
        columns = _axis(grid.pulse.doppler, self.doppler, noisy.doppler, window[1], middle, device)
        values = noisy.values * self._twist(noisy.delay, noisy.doppler, device).conj()
        energy = nonzero(power(values).sum((-2, -1)).mean(-1))
        scale = energy.sqrt()[..., None, None, None]
        z = rows.basis.mT @ (values / scale) @ columns.basis
        noise = None if tap_var is None else (tap_var / energy).clamp_min(LEAST_NOISE)
        gains, error, noise = _posterior(z, rows.lines, columns.lines, noise)
        values = rows.taps @ (gains * scale) @ columns.taps.mT * self._twist(*window, device)
        real = noisy.values.real.dtype
        energy = energy * noisy.values.flatten(-3).any(-1)
        taps = Taps(values.to(noisy.values.dtype), *window)
        return Shrunk(taps, (error * energy).to(real), (noise * energy).to(real))

    def _twist(self, delay: range, doppler: range, device: torch.device) -> Tensor:
        """Without this phase, a path's taps are a real column times a real row."""
        k, l = (indices(span, device, torch.float64) for span in (delay, doppler))
        return phasor(k.unsqueeze(-1) * l / (2 * self.grid.size))


def _modes(lines: Tensor, profile: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The eigenvalues and eigenvectors of one axis's covariance, and the lines in that basis."""
    strength, vectors = torch.linalg.eigh((lines * profile.unsqueeze(-2)) @ lines.mT)
    return strength.clamp_min(0), vectors, vectors.mT @ lines


def _posterior(
    z: Tensor, rows: Tensor, columns: Tensor, tap_var: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The gain of each pair of lines in ``z`` ``[..., P, I, J]``, the error, and the noise."""
    parts, filters = torch.cat([z.real, z.imag], -3), z.shape[-3]
    with torch.no_grad():
        profile, spectrum, noise = _learn(parts, rows, columns, tap_var)
        (a, left, delays), (b, right, dopplers) = _modes(rows, profile), _modes(columns, spectrum)
    signal = a.unsqueeze(-1) * b.unsqueeze(-2)
    total = signal + noise[..., None, None]
    white = left.mT.unsqueeze(-3) @ parts @ right.unsqueeze(-3) / total.unsqueeze(-3)
    gains = delays.mT.unsqueeze(-3) @ white @ dopplers.unsqueeze(-3)
    gains = gains * (profile.unsqueeze(-1) * spectrum.unsqueeze(-2)).unsqueeze(-3)
    error = (signal / total).sum((-2, -1)) * noise
    return torch.complex(*gains.split(filters, -3)), error, noise


def _learn(
    parts: Tensor, rows: Tensor, columns: Tensor, tap_var: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """MacKay's updates, on real and imaginary ``parts`` ``[..., 2P, I, J]`` of unit energy."""
    # Squares of the matched powers favour the peaks, from where few steps are needed.
    matched = 2 * (rows.mT @ parts @ columns).square().mean(-3)
    peaks = (_shares(matched.square().sum(axis)) for axis in (-1, -2))
    profile, spectrum = (x + FLOOR / x.shape[-1] for x in peaks)
    noise = tap_var
    if noise is None:  # Too little at first, so that every path finds its lines.
        noise = (2 * parts.square().mean(-3)).flatten(-2).amin(-1)
    for step in range(STEPS_WITH_NOISE if tap_var is None else STEPS):
        noise = noise.clamp_min(LEAST_NOISE)
        (a, left, delays), (b, right, dopplers) = _modes(rows, profile), _modes(columns, spectrum)
        inverse = 1 / (a.unsqueeze(-1) * b.unsqueeze(-2) + noise[..., None, None])
        white = left.mT.unsqueeze(-3) @ parts @ right.unsqueeze(-3) * inverse.unsqueeze(-3)
        profile = profile * _surprise(white, inverse, delays, b)
        spectrum = _shares(spectrum * _surprise(white.mT, inverse.mT, dopplers, a))
        if tap_var is None and step >= STEPS // 2:
            noise = noise * 2 * white.square().mean(-3).sum((-2, -1)) / inverse.sum((-2, -1))
    return profile, spectrum, noise.clamp_min(LEAST_NOISE)


def _surprise(white: Tensor, inverse: Tensor, lines: Tensor, other: Tensor) -> Tensor:
    """The power that each line meets, over what the model expects of it."""
    met = 2 * (lines.mT.unsqueeze(-3) @ white).square().mean(-3)
    both = torch.stack([met, lines.square().mT @ inverse]) * other.unsqueeze(-2)
    return both[0].sum(-1) / nonzero(both[1].sum(-1))


def _shares(x: Tensor) -> Tensor:
    return x / nonzero(x.sum(-1, keepdim=True))
