"""What paths do to subcarriers: exactly for the channel, and by two trends for the receiver."""

import math

import torch
from torch import Tensor

from torchotfs._support.numerics import full_precision, indices, phasor
from torchotfs.channel.models.paths import Paths
from torchotfs.link.ofdm.layout import ROUNDING, OfdmLayout

LEAST_KEPT = 0.5
"""Of a subcarrier's amplitude. A Doppler that leaves less is too fast for its trends to be told."""


@full_precision
def propagate(layout: OfdmLayout, paths: Paths, x: Tensor) -> Tensor:
    """The FFT of each window of ``Σ h · s(t − τ) · exp(j2πν(t − τ))``, for the continuous signal s.

    Interpolating between samples would smear each symbol's edges past its prefix. Within a symbol
    a delay is exactly a phase on each subcarrier. A delay beyond the prefix brings in the symbol
    before. The frame's own ends stand in for its neighbours in time.
    """
    dtype, device = torch.promote_types(x.dtype, paths.gain.dtype), x.device
    gain, delay, doppler = _by_tap(paths)
    instants, frequencies = layout.instants(device), layout.frequencies(device)
    turned = gain.unsqueeze(-1) * phasor(doppler.unsqueeze(-1) * layout.times(device), dtype)
    fading = turned.mT @ phasor(doppler.unsqueeze(-1) * (instants - delay).unsqueeze(-2), dtype)

    since = instants - instants[0] + layout.prefix_time - delay
    rounding = ROUNDING / layout.bandwidth
    first = -math.floor((float(since.detach().max()) + rounding) / layout.period)
    last = -math.floor((float(since.detach().min()) + rounding - layout.taper_time) / layout.period)
    arriving = x.new_zeros(())
    for back in range(first, last + 1):
        ramp = phasor((back * layout.period - delay) * frequencies, dtype)
        samples = torch.fft.ifft(x.roll(back, -2).unsqueeze(-3) * ramp.unsqueeze(-2))
        if first != last:
            window = layout.window(since + back * layout.period)
            samples = samples * window.to(dtype.to_real()).unsqueeze(-2)
        arriving = arriving + (samples * fading).sum(-3)
    # Both transforms leave the subcarriers' offset from the centre out, so it cancels.
    return torch.fft.fft(arriving)


def trends(offset: Tensor, size: int) -> Tensor:
    """Mean, slope and curve ``[3, points]`` of each Doppler within a symbol, over its mean.

    ``offset`` is the Doppler over the subcarrier spacing, and ``size`` the FFT's.
    """
    time = (indices(range(size), offset.device, offset.dtype) - (size - 1) / 2) / size
    waves = phasor(time.unsqueeze(-1) * offset)
    moving = _shapes(size, waves).to(waves.dtype) @ waves / size
    moving = moving / waves.real.mean(0).clamp_min(LEAST_KEPT)
    return torch.cat([torch.ones_like(moving[:1]), moving])


def leaked(moving: Tensor, x: Tensor) -> Tensor:
    """Inter-carrier interference of the frames ``x``, from the channel's ``[..., 2, S, K]``."""
    samples = torch.fft.ifft(moving * x.unsqueeze(-3)) * _shapes(x.shape[-1], x).unsqueeze(-2)
    return torch.fft.fft(samples.sum(-3))


def collected(moving: Tensor, y: Tensor) -> Tensor:
    """The adjoint of ``leaked``: what each element's leaks match in ``y``."""
    samples = torch.fft.ifft(y).unsqueeze(-3) * _shapes(y.shape[-1], y).unsqueeze(-2)
    return (moving.conj() * torch.fft.fft(samples)).sum(-3)


def _shapes(size: int, like: Tensor) -> Tensor:
    """A line and a parabola ``[2, size]``, each of zero mean and unit power."""
    line = indices(range(size), like.device, like.dtype.to_real()) - (size - 1) / 2
    shapes = torch.stack([line, line.square() - line.square().mean()])
    return shapes / shapes.square().mean(-1, keepdim=True).sqrt().clamp_min(1e-9)


def _by_tap(paths: Paths) -> tuple[Tensor, Tensor, Tensor]:
    """Gain ``[..., taps, rays]``, delay ``[..., taps, 1]`` and Doppler, by shared delays."""
    gain, delay, doppler = torch.broadcast_tensors(paths.gain, paths.delay, paths.doppler)
    count = delay.shape[-1]
    starts = (delay.diff() != 0).reshape(delay.shape[:-1].numel(), count - 1).any(0).nonzero() + 1
    rays = 1 if delay.requires_grad else math.gcd(count, *starts.flatten().tolist())
    gain, delay, doppler = (x.unflatten(-1, (-1, rays)) for x in (gain, delay, doppler))
    return gain, delay[..., :1], doppler
