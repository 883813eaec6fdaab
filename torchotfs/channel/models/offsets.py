"""What a receiver's synchronisation takes out: the delay and Doppler that all paths share."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, phasor
from torchotfs.channel.effective import Channel, as_channel
from torchotfs.channel.models.drive import Drive
from torchotfs.channel.models.paths import Paths
from torchotfs.channel.models.responses import Response, mended, replay_of
from torchotfs.waveform.grid import Grid


class Synchronised(NamedTuple):
    """A channel as a synchronised receiver meets it.

    Attributes:
        channel: Its delays begin at zero, and its Dopplers are centred on zero.
        delay: What was taken out of each item, in seconds, float64 ``[...]``.
        doppler: The same in Hz.
    """

    channel: Channel
    delay: Tensor
    doppler: Tensor


def extremes(channel: Channel, grid: Grid) -> tuple[Tensor, Tensor]:
    """Each item's least and largest delay (s) and Doppler (Hz), each float64 ``[..., 2]``."""
    if isinstance(channel, Response):
        replay, shape = replay_of(channel, grid), (*channel.batch_shape, 2)
        return replay.delays.reshape(shape), replay.dopplers.reshape(shape)
    present = (channel.gain != 0).flatten(len(channel.batch_shape))
    delay, doppler = (x.flatten(present.ndim - 1) for x in (channel.delay, channel.doppler))
    return _ends(delay, present), _ends(doppler, present)


def synchronise(channel: Channel, grid: Grid | None = None) -> Synchronised:
    """Take out each item's first delay and the middle of its Dopplers, as a receiver does.

    A drive or a response has one offset for all its steps. A response loses its mean Doppler,
    weighted by power, since noise blurs the ends of its spectrum. It comes back on even steps, with
    its faults mended.

    Args:
        channel: ``Paths``, a ``Drive`` or a ``Response``.
        grid: On which a response will be replayed, if not on the default one.

    Example:
        >>> found = synchronise(Paths([1, 0.5], [2e-3, 2.001e-3], [40.2e3, 39.8e3]))
        >>> float(found.delay), float(found.doppler), found.channel.doppler.tolist()
        (0.002, 40000.0, [200.0, -200.0])
    """
    channel = mended(channel) if isinstance(channel, Response) else channel
    delays, dopplers = extremes(as_channel(channel), grid or Grid())
    delay, doppler = delays[..., 0], dopplers.mean(-1)
    if isinstance(channel, Paths):
        return Synchronised(_shifted(channel, delay, doppler), delay, doppler)
    assert channel.step is not None
    if isinstance(channel, Response):
        turn = channel.values[..., 1:, :].detach() * channel.values[..., :-1, :].detach().conj()
        doppler = turn.to(torch.complex128).sum((-2, -1)).angle() / (2 * math.pi * channel.step)
    time = indices(range(channel.num_steps), delay.device, torch.float64) * channel.step
    turned = doppler.unsqueeze(-1) * time
    gain = channel.gain * phasor(-turned, channel.gain.dtype).unsqueeze(-1)
    if isinstance(channel, Drive):
        paths = _on_the_receivers_clock(replace(channel.paths, gain=gain), turned)
        delay = extremes(replace(channel, paths=paths), Grid())[0][..., 0]
        paths = _shifted(paths, delay.unsqueeze(-1), doppler.unsqueeze(-1))
        return Synchronised(replace(channel, paths=paths), delay, doppler)
    assert channel.subcarrier_spacing is not None
    count = gain.shape[-1]
    frequency = (indices(range(count), gain.device) - count // 2) * channel.subcarrier_spacing
    values = gain * phasor(delay[..., None, None] * frequency, gain.dtype)
    return Synchronised(replace(channel, values=values), delay, doppler)


def _ends(x: Tensor, present: Tensor) -> Tensor:
    x = x.detach().double()
    low, high = x.where(present, torch.inf).amin(-1), x.where(present, -torch.inf).amax(-1)
    return torch.stack([low, high], -1).where(present.any(-1, keepdim=True), 0)


def _shifted(paths: Paths, delay: Tensor, doppler: Tensor) -> Paths:
    return replace(
        paths,
        delay=paths.delay.double() - delay.unsqueeze(-1),
        doppler=paths.doppler.double() - doppler.unsqueeze(-1),
    )


def _on_the_receivers_clock(paths: Paths, turned: Tensor) -> Paths:
    """A drive's paths without the drift of the common Doppler, which has ``turned`` so many cycles.

    One oscillator sets a receiver's carrier and its clock. Ray tracers often count each step's
    delays from its first path, and then there is no drift left to take out.
    """
    if paths.carrier_frequency is None:
        return paths
    drift, present = turned / paths.carrier_frequency, paths.gain != 0
    first, lit = _ends(paths.delay, present)[..., 0], present.any(-1)
    drifts = _ends(first + drift, lit).diff(dim=-1) < _ends(first, lit).diff(dim=-1)
    return replace(paths, delay=paths.delay.double() + (drift * drifts).unsqueeze(-1))
