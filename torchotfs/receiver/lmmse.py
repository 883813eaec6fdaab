"""The exact linear MMSE equaliser."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, in_chunks, indices, nonzero
from torchotfs.channel.noise import per_frame
from torchotfs.channel.taps import Taps, as_taps, trimmed
from torchotfs.channel.twisted import adjoint, compose, convolve, twist
from torchotfs.receiver.banded import solve_cyclic_band
from torchotfs.receiver.whitening import ACCURACY, whitening_filter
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
    complex128. An all-zero channel gives zero symbols and a huge, finite variance. The noise
    is taken to have the colour that the matched filter of the grid's pulse gives it.

    Example:
        >>> identity = Taps(torch.ones(1, 1), range(1), range(1))
        >>> symbols, error_var = LMMSE(Grid())(torch.ones(50, 50), identity, 0.25)
        >>> error_var
        tensor([[0.2500]])
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = grid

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
        batch = checks.broadcast(y=y.shape[:-2], taps=taps.batch_shape)
        noise = per_frame(
            "noise_var", noise_var, y.to(torch.promote_types(y.dtype, taps.values.dtype)), batch
        )
        symbols, error_var = equalise_streams(
            self.grid, y.unsqueeze(-3), taps[..., None, None], noise, guard
        )
        return symbols.squeeze(-3), error_var.squeeze(-3)


@full_precision
def equalise_streams(
    grid: Grid, y: Tensor, taps: Taps, noise: Tensor, guard: range
) -> tuple[Tensor, Tensor]:
    """``LMMSE`` for T streams at R antennas. The streams' samples interleave in one band.

    Args:
        grid: Frame size and pulse.
        y: ``[..., R, M, N]``.
        taps: ``[..., R, T, K, L]``.
        noise: Variance per received bin, ``[...]``.
        guard: Delay bins known to be empty in every stream.

    Returns:
        Symbols ``[..., T, M, N]``, and each stream's error variance ``[..., T, 1, 1]``.
    """
    dtype = torch.promote_types(y.dtype, taps.values.dtype)
    y, taps = y.to(dtype), taps.to(dtype)
    if not grid.pulse.white:
        whiten = whitening_filter(grid, y.device).to(dtype)
        y, taps = convolve(grid, whiten, y), compose(grid, whiten, taps)
        taps = trimmed(taps, ACCURACY**2 * taps.energy().detach())
    taps = _within_one_period(grid, taps)
    row = indices(range(grid.size), y.device) % grid.delay_bins
    used = (row < guard.start) | (row >= guard.stop)
    if not used.any():
        raise ValueError(f"guard must leave a delay bin for data, got {guard}")
    lags = indices(range(1 - len(taps.doppler), len(taps.doppler)), y.device)
    tones = twist(grid, lags, indices(range(grid.size), y.device), dtype)

    def equalise(y: Tensor, values: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return _equalise(grid, y, taps.with_values(values), noise, used, tones)

    size = CHUNK_ENTRIES // (len(taps.delay) * grid.size * taps.batch_shape[-1] ** 2)
    symbols, error_var = in_chunks(equalise, size, (y, 3), (taps.values, 4), (noise, 0))
    return symbols, error_var


def _equalise(
    grid: Grid, y: Tensor, taps: Taps, noise: Tensor, used: Tensor, tones: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve ``(HᴴH + σ²I) x = Hᴴy`` on the ``used`` samples, for a batch ``[B, ...]``."""
    # The result does not depend on this scale, which keeps faint channels from underflow.
    eps, peak = torch.finfo(noise.dtype).eps, taps.values.detach().abs().amax((1, 2, 3, 4))
    scale = nonzero(peak)[:, None, None, None]
    taps, y = taps.with_values(taps.values / scale.unsqueeze(-1)), y / scale
    energy = taps.energy().sum(1).clamp_min(eps**2)
    noise = (noise / nonzero(peak) / nonzero(peak)).masked_fill(peak == 0, 1).unsqueeze(-1)
    noise = torch.maximum(noise, NOISE_FLOOR * eps * energy.sum(1, keepdim=True)).clamp_max(eps**-2)

    matched = adjoint(grid, taps)
    gram = compose(grid, matched[:, :, :, None], taps[:, :, None]).values.sum(1)
    band = gram[..., len(taps.delay) - 1 :, :] @ tones
    rhs = to_samples(convolve(grid, matched, y.unsqueeze(2)).sum(1))
    if not used.all():
        rhs = rhs * used
        band = band * (used & used.repeat(2).unfold(0, grid.size, 1)[: band.shape[-2]])
    band = _interleaved(band)
    band[:, 0] += noise
    x, inverse = (
        part.unflatten(1, (grid.size, -1)).mT for part in solve_cyclic_band(band, rhs.mT.flatten(1))
    )

    error = noise * (inverse * used).sum(-1) / used.sum()
    # Deep in noise, 1 − error cancels to nothing, and this bound on it is tight.
    gain = torch.where(noise > energy * eps**-0.5, energy / (energy + noise), 1 - error)
    gain = gain.clamp_min(eps**4)[..., None, None]
    return to_frame(x, grid) / gain, error[..., None, None] / gain


def _interleaved(bands: Tensor) -> Tensor:
    """From a band ``[B, T, T, K, Q]`` for each pair of streams to one, ``[B, KT, QT]``."""
    streams, width = bands.shape[1], bands.shape[3]
    if streams == 1:
        return bands[:, 0, 0]
    column = indices(range(streams), bands.device)
    row = indices(range(width * streams), bands.device).unsqueeze(-1) + column
    padded = nn.functional.pad(bands, (0, 0, 0, 1))
    return padded[:, row % streams, column, row // streams].mT.flatten(2)


def _within_one_period(grid: Grid, taps: Taps) -> Taps:
    """Fold a window longer than a tiny frame: delays MN apart act alike."""
    if len(taps.delay) <= grid.size:
        return taps
    padded = nn.functional.pad(taps.values, (0, 0, 0, -len(taps.delay) % grid.size))
    folded = padded.unflatten(-2, (-1, grid.size)).sum(-3)
    return Taps(folded, taps.delay[: grid.size], taps.doppler)
