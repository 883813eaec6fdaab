"""The oversampled time signal of any frame (n, m), and its matched filter (Theorem 1)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import fft_size, indices, phasor, uncompiled
from torchotfs.waveform.grid import Grid, as_frame
from torchotfs.waveform.zak import to_frame, to_samples

TAIL_SAMPLES = 2048
"""Silence on either side of a frame, besides a delay period, where the pulse's tail dies out."""


@dataclass(frozen=True)
class Signal:
    """A stretch of a time signal: ``s(t) = envelope(t) · exp(j2π·frequency·(t − time))``.

    Keeping the carrier apart lets a frame hundreds of MHz away take as few samples as (0, 0).

    Attributes:
        samples: The envelope, complex ``[..., S]``. Its squared sum is the signal's energy.
        rate: Samples per second.
        time: Of sample ``S // 2``, in seconds.
        frequency: Of the envelope's centre, in Hz from the carrier of frame (0, 0).
    """

    samples: Tensor
    rate: float
    time: float | Tensor = 0.0
    frequency: float | Tensor = 0.0

    def offsets(self) -> Tensor:
        """Seconds from ``time`` to each sample, float64 ``[S]``."""
        count = self.samples.shape[-1]
        span = range(-(count // 2), count - count // 2)
        return indices(span, self.samples.device, torch.float64) / self.rate

    def frequencies(self) -> Tensor:
        """Hz from ``frequency`` to each bin of the envelope's FFT, float64 ``[S]``."""
        count, device = self.samples.shape[-1], self.samples.device
        return torch.fft.fftfreq(count, 1 / self.rate, dtype=torch.float64, device=device)


def samples_of(signal: Signal) -> Tensor:
    """The finite samples of an argument that should be a ``Signal``."""
    checks.instance("signal", signal, Signal, "a Signal, as from Modulator")
    checks.constant("the signal's rate", signal.rate)
    return checks.as_complex("signal", signal.samples)


def time_window(grid: Grid, like: Tensor) -> tuple[Tensor, Tensor]:
    """The symbol-rate instants ``q`` that a frame covers, and the Doppler pulse's weight there."""
    half = math.floor(checks.plain(grid.pulse.doppler.extent) * grid.size / 2)
    q = indices(range(-half, half + 1), like.device)
    return q, grid.pulse.doppler.window(q.double() / grid.size).to(like.dtype.to_real())


def fold(samples: Tensor, q: Tensor, grid: Grid) -> Tensor:
    """The frame ``[..., M, N]`` of weighted ``samples`` taken at the instants ``q``."""
    period = samples.new_zeros(*samples.shape[:-1], grid.size)
    return to_frame(period.index_add(-1, q % grid.size, samples), grid)


def _centre(grid: Grid, frame: tuple[int, int]) -> tuple[float | Tensor, float | Tensor]:
    time, frequency = grid.locate(checks.as_frames("frame", [frame]))
    if time.requires_grad or frequency.requires_grad:
        return time.squeeze(), frequency.squeeze()
    return float(time), float(frequency)


class Modulator(nn.Module):
    """Turns a frame into its time signal, with the same energy.

    Args:
        grid: Frame size and pulse.
        oversampling: Samples per delay bin, at least 2.

    Example:
        >>> signal = Modulator(Grid())(torch.ones(50, 50), frame=(3, -1))
        >>> signal.rate, signal.frequency
        (12000000.0, -3600000.0)
    """

    def __init__(self, grid: Grid, oversampling: int = 4) -> None:
        super().__init__()
        self.grid = checks.instance("grid", grid, Grid)
        least = max(2, math.ceil(grid.pulse.delay.extent))
        self.oversampling = checks.whole("oversampling", oversampling, least)

    @uncompiled
    def forward(self, x: Tensor, frame: tuple[int, int] = (0, 0)) -> Signal:
        """Send ``x``, complex ``[..., M, N]``, as frame ``(n, m)``."""
        grid, x = self.grid, as_frame("x", x, self.grid)
        q, weight = time_window(grid, x)
        half = fft_size(len(q) // 2 + grid.delay_bins + TAIL_SAMPLES)
        impulses = x.new_zeros(*x.shape[:-2], 2 * half * self.oversampling)
        impulses[..., (q + half) * self.oversampling] = to_samples(x)[..., q % grid.size] * weight
        signal = Signal(impulses, self.oversampling * grid.bandwidth, *_centre(grid, frame))
        response = grid.pulse.delay.window(signal.frequencies() / grid.bandwidth)
        response = (response * math.sqrt(self.oversampling)).to(weight.dtype)
        samples = torch.fft.ifft(torch.fft.fft(impulses) * response)
        return Signal(samples, signal.rate, signal.time, signal.frequency)


class Demodulator(nn.Module):
    """The matched filter of a frame, sampled on the grid.

    White noise of variance N₀ on a signal's samples gives variance N₀ in each bin.
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = checks.instance("grid", grid, Grid)

    @uncompiled
    def forward(self, signal: Signal, frame: tuple[int, int] | None = None) -> Tensor:
        """What frame ``(n, m)`` receives of ``signal``, complex ``[..., M, N]``.

        By default that is the frame which the signal was sent in. Any other frame receives
        its interference.
        """
        grid, samples = self.grid, samples_of(signal)
        oversampling = round(signal.rate / grid.bandwidth)
        if oversampling < 1 or not math.isclose(signal.rate, oversampling * grid.bandwidth):
            raise ValueError(
                f"the signal's rate must be a multiple of the bandwidth {grid.bandwidth:g} Hz, "
                f"got {signal.rate:g} Hz"
            )
        time, frequency = (signal.time, signal.frequency) if frame is None else _centre(grid, frame)
        lag, detuning = time - signal.time, frequency - signal.frequency
        whole_lag = round(checks.plain(lag) * signal.rate)

        f = signal.frequencies()
        response = grid.pulse.delay.window((f - detuning) / grid.bandwidth)
        response = response * phasor(f * (lag - whole_lag / signal.rate)) * math.sqrt(oversampling)
        filtered = torch.fft.ifft(torch.fft.fft(samples) * response.to(samples.dtype))

        q, weight = time_window(grid, samples)
        count = samples.shape[-1]
        position = count // 2 + whole_lag + q * oversampling
        mixer = phasor(signal.frequency * lag - detuning * q.double() / grid.bandwidth)
        weight = weight * ((position >= 0) & (position < count)) * mixer.to(samples.dtype)
        return fold(filtered[..., position % count] * weight, q, grid)
