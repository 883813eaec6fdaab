"""The exact linear MMSE equaliser."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, in_chunks, indices, nonzero, power
from torchotfs.channel.noise import per_frame
from torchotfs.channel.taps import Taps, as_taps
from torchotfs.channel.twisted import adjoint, compose, convolve, twist
from torchotfs.receiver.banded import solve_cyclic_band
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.zak import to_frame, to_samples

CHUNK_ENTRIES = 2**18
"""Entries of the band that are solved at a time: what a core's cache holds."""

NOISE_FLOOR = 64
"""Least noise over channel energy, in rounding errors. Below it a null cannot be factorised."""


class LMMSE(nn.Module):
    """Unbiased LMMSE estimates of unit-energy symbols, with their error variance.

    In time the channel matrix is a cyclic band, so the cost is MN·K² for K delay taps. The
    noise counts as at least −51 dB of the channel's energy in complex64, and −138 dB in
    complex128. An all-zero channel gives zero symbols and a huge, finite variance.

    Example:
        >>> identity = Taps(torch.ones(1, 1), range(1), range(1))
        >>> symbols, error_var = LMMSE(Grid())(torch.ones(50, 50), identity, 0.25)
        >>> error_var
        tensor([[0.2500]])
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = grid

    @full_precision
    def forward(
        self, y: Tensor, taps: Taps, noise_var: float | Tensor, guard: range = range(0)
    ) -> tuple[Tensor, Tensor]:
        """Equalise frames.

        Args:
            y: Received, complex ``[..., M, N]``.
            taps: The channel, ``[..., K, L]``.
            noise_var: Per received bin: a float, or one per frame as ``[...]`` or ``[..., 1, 1]``.
            guard: Delay bins known to be empty. They come out as zero.

        Returns:
            Symbols ``[..., M, N]``, and their mean squared error, real ``[..., 1, 1]``.
        """
        y, taps = self.grid.as_frame("y", y), as_taps("taps", taps)
        dtype = torch.promote_types(y.dtype, taps.values.dtype)
        y, taps = y.to(dtype), _within_one_period(self.grid, taps.to(dtype))
        batch = checks.broadcast(y=y.shape[:-2], taps=taps.batch_shape)
        noise = per_frame("noise_var", noise_var, y, batch)
        row = indices(range(self.grid.size), y.device) % self.grid.delay_bins
        used = (row < guard.start) | (row >= guard.stop)
        if not used.any():
            raise ValueError(f"guard must leave a delay bin for data, got {guard}")
        lags = indices(range(1 - len(taps.doppler), len(taps.doppler)), y.device)
        tones = twist(self.grid, lags, indices(range(self.grid.size), y.device), dtype)

        def equalise(y: Tensor, values: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
            return _equalise(self.grid, y, taps.with_values(values), noise, used, tones)

        size = CHUNK_ENTRIES // (len(taps.delay) * self.grid.size)
        symbols, error_var = in_chunks(equalise, size, (y, 2), (taps.values, 2), (noise, 0))
        return symbols, error_var


def _equalise(
    grid: Grid, y: Tensor, taps: Taps, noise: Tensor, used: Tensor, tones: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve ``(HᴴH + σ²I) x = Hᴴy`` on the ``used`` samples, for a batch ``[B, ...]``."""
    # The result does not depend on this scale, which keeps faint channels from underflow.
    eps, peak = torch.finfo(noise.dtype).eps, taps.values.detach().abs().amax((-2, -1))
    scale = nonzero(peak)[:, None, None]
    taps, y = taps.with_values(taps.values / scale), y / scale
    energy = power(taps.values).sum((-2, -1), keepdim=True).clamp_min(eps**2)
    noise = (noise[:, None, None] / scale / scale).masked_fill((peak == 0)[:, None, None], 1)
    noise = torch.maximum(noise, NOISE_FLOOR * eps * energy).clamp_max(eps**-2)

    matched = adjoint(grid, taps)
    band = compose(grid, matched, taps).values[:, len(taps.delay) - 1 :] @ tones
    rhs = to_samples(convolve(grid, matched, y))
    if not used.all():
        rhs = rhs * used
        band = band * (used & used.repeat(2).unfold(0, grid.size, 1)[: band.shape[1]])
    x, inverse = solve_cyclic_band(torch.cat([band[:, :1] + noise, band[:, 1:]], 1), rhs)

    error = noise * ((inverse * used).sum(-1) / used.sum())[:, None, None]
    # Deep in noise, 1 − error cancels to nothing, and this bound on it is tight.
    gain = torch.where(noise > energy * eps**-0.5, energy / (energy + noise), 1 - error)
    return to_frame(x, grid) / gain, error / gain


def _within_one_period(grid: Grid, taps: Taps) -> Taps:
    """Fold a window longer than a tiny frame: delays MN apart act alike."""
    extra = -len(taps.delay) % grid.size
    if len(taps.delay) <= grid.size:
        return taps
    padded = nn.functional.pad(taps.values, (0, 0, 0, extra))
    return Taps(
        padded.unflatten(-2, (-1, grid.size)).sum(-3), taps.delay[: grid.size], taps.doppler
    )
