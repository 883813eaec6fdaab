"""What one frame leaks into another (the interference term of Theorem 2)."""

import torch
from torch import Tensor, nn

from torchotfs._support import checks
from torchotfs._support.numerics import fft_size, full_precision, indices, phasor, power
from torchotfs.channel.effective import Channel
from torchotfs.channel.superposition import path_taps
from torchotfs.channel.taps import Taps, as_window
from torchotfs.waveform.grid import Grid, as_frame
from torchotfs.waveform.modulator import fold, time_window
from torchotfs.waveform.zak import to_samples

NEIGHBOURS = tuple((n, m) for n in (-1, 0, 1) for m in (-1, 0, 1) if n or m)
"""Offsets of the frames that touch a frame."""

OVERLAP_NODES = 512
"""Of the midpoint rule over the sliver in which two frames' windows overlap."""


def leaked_power(grid: Grid, taps: Taps) -> Tensor:
    """Mean power ``[...]`` in a bin from neighbours of unit power, which meet the same ``taps``.

    A delay tap slides a neighbour's window in time onto the frame's, and a Doppler tap its
    spectrum. Tails beyond the window of taps are left out, which matters only for a sinc.
    """
    strength, total = power(taps.values), torch.zeros((), device=taps.values.device)
    nodes = (indices(range(OVERLAP_NODES), total.device, torch.float64) + 0.5) / OVERLAP_NODES
    for shape, span, energy in (
        (grid.pulse.doppler, taps.delay, strength.sum(-1)),
        (grid.pulse.delay, taps.doppler, strength.sum(-2)),
    ):
        slide = indices(span, total.device, torch.float64) / grid.size
        apart = shape.expansion + torch.stack([slide, -slide]).unsqueeze(-1)
        width = (shape.extent - apart).relu()
        u = shape.extent / 2 - width * nodes
        overlap = (width * (shape.window(u) * shape.window(u - apart)).square()).mean(-1).sum(0)
        total = total + energy @ overlap.to(energy)
    return total


class InterFrameInterference(nn.Module):
    """The filter ``h_{n,m,p,q}`` from a ``source`` frame (p, q) into a ``frame`` (n, m).

    Neighbours overlap in a sliver of time or frequency, so this filter is spread over about
    MN taps of the other axis. Calling the module applies all of it, with the sum over Doppler
    taps in closed form. ``taps`` gives any window of it.
    """

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = checks.instance("grid", grid, Grid)

    @full_precision
    def forward(
        self, paths: Channel, x: Tensor, frame: tuple[int, int], source: tuple[int, int]
    ) -> Tensor:
        """What ``frame`` receives, ``[..., M, N]``, when ``x`` is sent in ``source``."""
        grid, x = self.grid, as_frame("x", x, self.grid)
        checks.broadcast(paths=paths.batch_shape, x=x.shape[:-2])
        gain, t, v = (array.unsqueeze(-1) for array in self._seen_from(paths, frame, source))
        dtype = torch.promote_types(x.dtype, gain.dtype)
        q, weight = time_window(grid, x)
        sent = (to_samples(x)[..., q % grid.size] * weight).unsqueeze(-2)
        sent = sent * phasor(v * q / grid.size, dtype)

        offset = indices(range(1 - len(q), len(q)), x.device) - t
        response = grid.pulse.delay.ambiguity(offset, v / grid.size).to(dtype.to_real())
        response = gain * response * phasor(v * offset / (2 * grid.size), dtype)
        size = fft_size(offset.shape[-1])
        spectrum = (torch.fft.fft(response, size) * torch.fft.fft(sent, size)).sum(-2)
        received = torch.fft.ifft(spectrum)[..., len(q) - 1 : 2 * len(q) - 1]
        return fold(received * weight, q, grid)

    @full_precision
    def taps(
        self,
        paths: Channel,
        frame: tuple[int, int],
        source: tuple[int, int],
        delay: range,
        doppler: range,
    ) -> Taps:
        """A window ``[..., K, L]`` of the filter.

        Its centre lies at delay tap ``(p − n)·T'B`` and Doppler tap ``(q − m)·B'T``.
        """
        window = as_window("delay", delay), as_window("doppler", doppler)
        gain, t, v = self._seen_from(paths, frame, source)
        each = path_taps(self.grid, t, v, *window, torch.complex128).to(gain.dtype)
        return Taps((gain[..., None, None] * each).sum(-3), *window)

    def _seen_from(
        self, paths: Channel, frame: tuple[int, int], source: tuple[int, int]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Gain, delay bins and Doppler bins of the paths, with the frames' distance added."""
        grid = self.grid
        pair = checks.as_frames("frame and source", [frame, source], paths.gain.device)
        time, frequency = grid.locate(pair)
        lag, detuning = time[1] - time[0], frequency[1] - frequency[0]
        local = paths.at(pair[1:], grid)[..., 0]
        t, v = local.in_bins(grid)
        gain = local.gain * phasor(local.delay * detuning - frequency[0] * lag, local.gain.dtype)
        return gain, t + lag * grid.bandwidth, v + detuning * grid.duration
