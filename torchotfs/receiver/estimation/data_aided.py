"""Taps estimated from a whole frame whose symbols are known."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import full_precision, in_chunks, indices, nonzero, power
from torchotfs.channel.taps import Taps, as_window
from torchotfs.channel.twisted import CHUNK_PRODUCTS, convolve, twist
from torchotfs.waveform.grid import Grid, as_frame
from torchotfs.waveform.zak import to_samples


def correlate(grid: Grid, sent: Tensor, received: Tensor, delay: range, doppler: range) -> Tensor:
    """Inner products ``[..., K, L]`` of ``received`` with ``sent`` through each single tap."""
    q = indices(range(delay.start, delay.stop + grid.size - 1), sent.device) % grid.size
    l = indices(doppler, sent.device) % grid.size

    def spectra(sent: Tensor, received: Tensor) -> tuple[Tensor]:
        products = received.unfold(-1, grid.size, 1) * sent.conj_physical().unsqueeze(-2)
        return (torch.fft.fft(products)[..., l],)

    size = CHUNK_PRODUCTS // (len(delay) * grid.size)
    return in_chunks(spectra, size, (sent, 1), (received[..., q], 1))[0]


def _least_squares(own: Tensor, turn: Tensor, ridge: Tensor, match: Tensor) -> Tensor:
    """Taps ``[B, KL]`` from the frame's correlation with itself, ``[B, 2K − 1, 2L − 1]``."""
    rows, columns = ((size + 1) // 2 for size in own.shape[1:])
    by_lags = own.unfold(1, rows, 1).unfold(2, columns, 1).flip(-2, -1)
    gram = (by_lags * turn).reshape(len(own), rows * columns, rows * columns)
    gram.diagonal(dim1=-2, dim2=-1).add_(ridge.unsqueeze(-1))
    factor, failed = torch.linalg.cholesky_ex(gram)
    if failed.any():  # Rounding, for a frame that does not show every tap.
        return torch.linalg.solve(gram, match.unsqueeze(-1)).squeeze(-1)
    half = torch.linalg.solve_triangular(factor, match.unsqueeze(-1), upper=False)
    return torch.linalg.solve_triangular(factor.mH, half, upper=True).squeeze(-1)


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
        k = indices(range(rows), y.device)
        turn = twist(grid, (k[:, None] - k), indices(self.doppler, y.device), y.dtype).unsqueeze(1)
        ridge = 8 * torch.finfo(energy.dtype).eps * energy
        match = correlate(grid, sent, received, self.delay, self.doppler).flatten(-2)

        def fit(own: Tensor, ridge: Tensor, match: Tensor) -> tuple[Tensor]:
            return (_least_squares(own, turn, ridge, match),)

        # One frame at a time stays in cache, and no other's failure changes its solver.
        (values,) = in_chunks(fit, 1, (own, 2), (ridge, 0), (match, 1))
        taps = Taps(values.unflatten(-1, (rows, columns)), self.delay, self.doppler)
        spare = grid.size - rows * columns
        noise_var = power(y - convolve(grid, taps, x)).sum((-2, -1)) / spare
        # Random data is not quite orthogonal to its own shifts, which costs this factor.
        return taps, noise_var / energy * (grid.size / spare), noise_var
