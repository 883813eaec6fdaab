"""Receiver noise, and the ratio that sets it."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks, draws
from torchotfs._support.numerics import fft_size, uncompiled
from torchotfs.waveform.grid import Grid, as_frame
from torchotfs.waveform.modulator import fold, time_window
from torchotfs.waveform.pulses.base import MAX_MARGIN

MAX_TPNR_DB = 300
"""Single precision ends a little farther out."""


def noise_var_for_tpnr(grid: Grid, tpnr_db: float | Tensor) -> Tensor:
    """N₀ at a total power to noise ratio ``(E_pilot + E_data) / (N₀B'T')``, for any layout.

    Example:
        >>> round(float(noise_var_for_tpnr(Grid(), 0.0)), 4)
        0.6944
    """
    grid, level = checks.instance("grid", grid, Grid), checks.as_real("tpnr_db", tpnr_db)
    if (level.abs() > MAX_TPNR_DB).any():
        raise ValueError(f"tpnr_db must lie within ±{MAX_TPNR_DB}, got {level.tolist()!r:.60}")
    return grid.size / grid.frame_area * 10 ** (-level / 10)


class AWGN(nn.Module):
    """Adds white circular Gaussian noise to a frame, or to some of its delay bins."""

    @uncompiled
    def forward(
        self,
        y: Tensor,
        noise_var: float | Tensor,
        *,
        generator: draws.Source | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Add noise of variance ``noise_var``, a float or one per frame, to ``[..., M, N]``."""
        y = checks.as_complex("y", y)
        variance = per_frame("noise_var", noise_var, y, y.shape[:-2])
        variance = variance[..., None, None] if variance.ndim else variance
        shape = torch.broadcast_shapes(y.shape, variance.shape)
        noise = draws.normal(draws.choose(generator, seed), shape).to(y)
        return y + noise * variance.sqrt()


def per_frame(name: str, value: float | Tensor, like: Tensor, batch: torch.Size) -> Tensor:
    """A variance that broadcasts to ``batch``, from one given as ``[...]`` or ``[..., 1, 1]``."""
    variance = checks.as_variance(name, value, like)
    if variance.shape == batch:
        return variance
    if variance.shape[-2:] == (1, 1):
        variance = variance[..., 0, 0]
    elif batch and variance.ndim > len(batch):
        raise ValueError(
            f"{name} must be one per frame, {list(batch)} or {[*batch, 1, 1]}, "
            f"got {list(variance.shape)}"
        )
    checks.broadcast(**{name: variance.shape, "the batch of frames": batch})
    return variance


class MatchedNoise(nn.Module):
    """Adds the noise that the matched filter of the grid's pulse leaves: white or coloured."""

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = checks.instance("grid", grid, Grid)

    @uncompiled
    def forward(
        self,
        y: Tensor,
        noise_var: float | Tensor,
        *,
        generator: draws.Source | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Add noise of variance ``noise_var``, a float or one per frame, to ``[..., M, N]``."""
        grid, y = self.grid, as_frame("y", y, self.grid)
        if grid.pulse.white:
            return AWGN()(y, noise_var, generator=generator, seed=seed)
        variance = per_frame("noise_var", noise_var, y, y.shape[:-2])
        q, weight = time_window(grid, y)
        # The filter along delay colours the samples, and the window along time then folds them.
        size = fft_size(len(q) + 2 * MAX_MARGIN)
        lags = torch.fft.fftfreq(size, 1 / size, dtype=torch.float64, device=y.device)
        spectrum = torch.fft.fft(grid.pulse.delay.ambiguity(lags, lags.new_zeros(()))).real
        shape = (*torch.broadcast_shapes(y.shape[:-2], variance.shape), size)
        white = draws.normal(draws.choose(generator, seed), shape).to(y)
        samples = torch.fft.ifft(white * spectrum.clamp_min(0).sqrt().to(weight), norm="ortho")
        return y + fold(samples[..., : len(q)] * weight, q, grid) * variance.sqrt()[..., None, None]
