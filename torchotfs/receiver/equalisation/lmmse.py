"""The exact linear MMSE equaliser."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks, kernels
from torchotfs._support.numerics import full_precision, in_chunks, indices, nonzero, uncompiled
from torchotfs.channel.gains import MAX_LEAD, SPARE, fits_kernel, planar_gains, planes
from torchotfs.channel.noise import per_frame
from torchotfs.channel.taps import Taps, as_taps, trimmed
from torchotfs.channel.twisted import adjoint, check_window, compose, convolve
from torchotfs.receiver.equalisation.banded import solve_cyclic_band
from torchotfs.receiver.equalisation.bases import Basis, narrowest_basis
from torchotfs.receiver.equalisation.whitening import ACCURACY, whitening_filter
from torchotfs.waveform.grid import Grid, as_frame

CHUNK_ENTRIES = 2**19
"""Entries of the band that are solved at a time. More take memory, and gain under a tenth."""

NOISE_FLOOR = 64
"""Least noise over channel energy, in rounding errors. Below it a null cannot be factorised."""


class LMMSE(nn.Module):
    """Unbiased LMMSE estimates of unit-energy symbols, with their error variance.

    The channel matrix is a cyclic band in time and in frequency, so the cost is MN·min(K, L)²
    for K delay and L Doppler taps. The noise counts as at least −51 dB of the channel's energy
    in complex64, and −138 dB in complex128. An all-zero channel gives zero symbols and a huge,
    finite variance. The noise is taken to have the colour that the matched filter of the grid's
    pulse gives it.

    Example:
        >>> identity = Taps(torch.ones(1, 1), range(1), range(1))
        >>> symbols, error_var = LMMSE(Grid())(torch.ones(50, 50), identity, 0.25)
        >>> error_var
        tensor([[0.2500]])
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = checks.instance("grid", grid, Grid)

    @uncompiled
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
        y, taps = as_frame("y", y, self.grid), as_taps("taps", taps)
        batch = checks.broadcast(y=y.shape[:-2], taps=taps.batch_shape)
        y = y.to(torch.promote_types(y.dtype, taps.values.dtype))
        noise = per_frame("noise_var", noise_var, y, batch)
        symbols, error_var = equalise_streams(
            self.grid, y.unsqueeze(-3), taps[..., None, None], noise, guard
        )
        return symbols.squeeze(-3), error_var.squeeze(-3)

    def of_streams(
        self, y: Tensor, taps: Taps, noise_var: Tensor, guard: range
    ) -> tuple[Tensor, Tensor]:
        """The same for T streams at R antennas, in the shapes that ``MimoLink`` describes."""
        return equalise_streams(self.grid, y, taps, noise_var[..., 0, 0, 0], guard)


@full_precision
def equalise_streams(
    grid: Grid, y: Tensor, taps: Taps, noise: Tensor, guard: range
) -> tuple[Tensor, Tensor]:
    """``LMMSE`` for T streams at R antennas. The streams' unknowns interleave in one band.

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
    check_window(grid, taps.delay, taps.doppler)
    basis = narrowest_basis(grid, taps, checks.instance("guard", guard, range))

    def equalise(y: Tensor, values: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        return _equalise(grid, basis, y, taps.with_values(values), noise)

    size = CHUNK_ENTRIES // (basis.width * basis.size * taps.batch_shape[-1] ** 2)
    symbols, error_var = in_chunks(equalise, size, (y, 3), (taps.values, 4), (noise, 0))
    return symbols, error_var


def _equalise(
    grid: Grid, basis: Basis, y: Tensor, taps: Taps, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve ``(HᴴH + σ²I) x = Hᴴy`` in ``basis``, for a batch ``[B, ...]``."""
    # The result does not depend on this scale, which keeps faint channels from underflow.
    eps, peak = torch.finfo(noise.dtype).eps, taps.values.detach().abs().amax((1, 2, 3, 4))
    scale = nonzero(peak)[:, None, None, None]
    taps, y = taps.with_values(taps.values / scale.unsqueeze(-1)), y / scale
    energy = taps.energy().sum(1).clamp_min(eps**2)
    noise = (noise / nonzero(peak) / nonzero(peak)).masked_fill(peak == 0, 1).unsqueeze(-1)
    noise = torch.maximum(noise, NOISE_FLOOR * eps * energy.sum(1, keepdim=True)).clamp_max(eps**-2)

    bands, rhs = _normal_equations(grid, basis, y, taps)
    band = _interleaved(bands)
    band[:, 0] += noise
    solved = solve_cyclic_band(band, basis.kept(rhs).mT.flatten(1))
    x, inverse = (part.unflatten(1, (basis.size, -1)).mT for part in solved)

    error = noise * inverse.mean(-1)
    # Deep in noise, 1 − error cancels to nothing, and this bound on it is tight.
    gain = torch.where(noise > energy * eps**-0.5, energy / (energy + noise), 1 - error)
    gain = gain.clamp_min(eps**4)[..., None, None]
    return basis.to_frame(x) / gain, error[..., None, None] / gain


def _normal_equations(grid: Grid, basis: Basis, y: Tensor, taps: Taps) -> tuple[Tensor, Tensor]:
    """The bands ``[B, T, T, W, n]`` of ``HᴴH``, and ``Hᴴy`` ``[B, T, MN]``."""
    if kernels.usable(y, taps.values) and fits_kernel(grid, taps):
        values, tones, offset = basis.diagonals(taps)
        (count, _, streams, width, _), n = values.shape, grid.size
        if width <= MAX_LEAD:
            from torchotfs.receiver.equalisation.normal_kernel import correlate

            rows = indices(range(offset, offset + n + width + SPARE), y.device) % n
            heard = planes(basis.from_frame(y).gather(-1, rows.expand(*y.shape[:2], -1)))
            bands, rhs = (
                y.new_empty(count, streams, streams, width, n),
                y.new_empty(count, streams, n),
            )
            correlate(count, planar_gains(grid, values, tones), heard, bands, rhs)
            return basis.closed_up(basis.kept(bands)), rhs
    matched = adjoint(grid, taps)
    pairs = compose(grid, matched[:, :, :, None], taps[:, :, None])
    rhs = basis.from_frame(convolve(grid, matched, y.unsqueeze(2)).sum(1))
    return basis.band(pairs.with_values(pairs.values.sum(1))), rhs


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
