"""Taps estimated from a whole frame whose symbols are known."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, indices, nonzero, power
from torchotfs.channel.taps import Taps, as_window
from torchotfs.channel.twisted import convolve, twist
from torchotfs.waveform.grid import Grid, as_frame
from torchotfs.waveform.zak import to_samples


def correlate(grid: Grid, sent: Tensor, received: Tensor, delay: range, doppler: range) -> Tensor:
    """Inner products ``[..., K, L]`` of ``received`` with ``sent`` through each single tap."""
    q, k = indices(range(grid.size), sent.device), indices(delay, sent.device)
    products = received[..., (k.unsqueeze(-1) + q) % grid.size] * sent.conj().unsqueeze(-2)
    return torch.fft.fft(products)[..., indices(doppler, sent.device) % grid.size]


class DataAidedEstimator(nn.Module):
    """Least-squares taps from a frame that was decoded and encoded again.

    All MN symbols serve as the pilot, so each tap is as good as from a point pilot with the
    whole frame's energy, and no data leaks into it.

    Args:
        grid: Frame size.
        delay: The taps to estimate. There must be fewer of them than bins.
        doppler: The same.
    """

    def __init__(self, grid: Grid, delay: range, doppler: range) -> None:
        super().__init__()
        self.grid = grid
        self.delay = as_window("delay", delay)
        self.doppler = as_window("doppler", doppler)
        checks.whole("the number of taps", len(delay) * len(doppler), most=grid.size - 1)

    @full_precision
    def forward(self, y: Tensor, x: Tensor) -> tuple[Taps, Tensor, Tensor]:
        """Estimate from received ``y`` and sent ``x``, both ``[..., M, N]``.

        Returns:
            The taps ``[..., K, L]``, the variance of their error ``[...]``, and N₀ ``[...]``.
        """
        grid, (rows, columns) = self.grid, (len(self.delay), len(self.doppler))
        y, x = as_frame("y", y, grid), as_frame("x", x, grid)
        checks.broadcast(y=y.shape[:-2], x=x.shape[:-2])
        received, sent = to_samples(y), to_samples(x.to(y.dtype))
        energy = nonzero(power(sent).sum(-1))
        own = correlate(grid, sent, sent, range(1 - rows, rows), range(1 - columns, columns))
        k, l = indices(range(rows), y.device), indices(range(columns), y.device)
        lag, shift = (k[:, None] - k)[:, None, :, None], (l[:, None] - l)[None, :, None, :]
        turn = twist(grid, (k[:, None] - k), indices(self.doppler, y.device), y.dtype).unsqueeze(1)
        gram = (own[..., lag + rows - 1, shift + columns - 1] * turn).flatten(-4, -3).flatten(-2)
        ridge = 8 * torch.finfo(energy.dtype).eps * energy
        gram = gram + torch.diag_embed(ridge.unsqueeze(-1).expand(gram.shape[:-1]))

        match = correlate(grid, sent, received, self.delay, self.doppler).flatten(-2)
        values = torch.linalg.solve(gram, match.unsqueeze(-1)).squeeze(-1)
        taps = Taps(values.unflatten(-1, (rows, columns)), self.delay, self.doppler)
        spare = grid.size - rows * columns
        noise_var = power(y - convolve(grid, taps, x)).sum((-2, -1)) / spare
        # Random data is not quite orthogonal to its own shifts, which costs this factor.
        return taps, noise_var / energy * (grid.size / spare), noise_var
