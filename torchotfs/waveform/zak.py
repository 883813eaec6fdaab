"""The discrete Zak transform pair. Both directions are unitary."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs.waveform.grid import Grid, as_frame


def to_samples(frame: Tensor) -> Tensor:
    """Frame ``[..., M, N]`` to its samples ``[..., MN]``, in the order ``q = k + nM``."""
    return torch.fft.ifft(frame, norm="ortho").mT.flatten(-2)


def to_frame(samples: Tensor, grid: Grid) -> Tensor:
    """Samples ``[..., MN]`` to their frame ``[..., M, N]``."""
    return torch.fft.fft(samples.unflatten(-1, grid.shape[::-1]).mT, norm="ortho")


class ZakTransform(nn.Module):
    """Time samples ``[..., MN]`` to a delay-Doppler frame ``[..., M, N]``."""

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = checks.instance("grid", grid, Grid)

    def forward(self, samples: Tensor) -> Tensor:
        samples = checks.as_complex("samples", samples)
        checks.trailing_shape("samples", samples, [self.grid.size], "one per bin")
        return to_frame(samples, self.grid)


class InverseZakTransform(nn.Module):
    """A delay-Doppler frame ``[..., M, N]`` to its time samples ``[..., MN]``."""

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = checks.instance("grid", grid, Grid)

    def forward(self, x: Tensor) -> Tensor:
        return to_samples(as_frame("x", x, self.grid))
