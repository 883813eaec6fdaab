"""The filter that makes a matched filter's coloured noise white."""

import functools

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, phasor
from torchotfs.channel.superposition import path_taps
from torchotfs.channel.taps import Taps
from torchotfs.channel.twisted import adjoint, compose
from torchotfs.waveform.grid import Grid
from torchotfs.waveform.pulses.shapes import Shape

ACCURACY = 1e-5
"""Amplitude below which the filter's tail is cut: what is left of the colour is near −90 dB."""


@functools.lru_cache(maxsize=16)
@torch.inference_mode(False)
def whitening_filter(grid: Grid, device: torch.device) -> Taps:
    """Taps F, in complex128, with ``F R Fᴴ = I`` for the noise covariance R.

    R is the effective channel of a path without delay or Doppler. Each axis alone has an
    ordinary inverse root. Newton's method then corrects their product for the twist.
    """
    along_delay, along_doppler = (
        _inverse_root(s, device) for s in (grid.pulse.delay, grid.pulse.doppler)
    )
    window = [range(-(len(x) // 2), len(x) // 2 + 1) for x in (along_delay, along_doppler)]
    k, l = (indices(span, device, torch.float64) for span in window)
    root = Taps(
        along_delay[:, None] * along_doppler * phasor(k[:, None] * l / (2 * grid.size)), *window
    )
    zero = k.new_zeros(())
    noise = Taps(path_taps(grid, zero, zero, window[0], window[1], torch.complex128), *window)
    identity = Taps(k.new_ones(1, 1), range(1), range(1))

    def times(second: Taps, first: Taps) -> Taps:
        return compose(grid, second, first).on(*window)

    for _ in range(12):
        miss = identity - times(times(root, noise), adjoint(grid, root))
        if miss.values.abs().max() < ACCURACY:
            break
        root = root + times(miss.with_values(miss.values / 2), root)
    return root


def _inverse_root(shape: Shape, device: torch.device) -> Tensor:
    lags = indices(range(-256, 256), device, torch.float64)
    spectrum = torch.fft.fft(shape.ambiguity(lags, lags.new_zeros(())).roll(256)).real
    root = torch.fft.ifft(spectrum.rsqrt()).real.roll(256)
    return root[lags.abs() <= lags[root.abs() > ACCURACY].max()]
