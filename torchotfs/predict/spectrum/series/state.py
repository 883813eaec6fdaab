"""One item's channel state, carried on in time and past the ends of its band."""

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, phasor
from torchotfs.channel.models.continuation import used_subcarriers
from torchotfs.predict.spectrum.series.item import MOST_FRAMES, Item, noise_in

SNAPSHOTS = 16
"""Latest snapshots from which, beside the predicted ones, the spectrum of delays is learned."""


def continued_state(past: Tensor, ahead: Tensor, wanted: Tensor) -> Tensor:
    """From ``[A, S, C]`` to ``[A, T, W]``: ``ahead`` in time, at subcarriers ``wanted``."""
    past, count = past[:, -MOST_FRAMES:].to(torch.complex128), past.shape[-1]
    used = used_subcarriers(past)
    future = in_time(past, ahead)[0] * used
    result = future[..., wanted.clamp(0, count - 1)]
    places = used.nonzero().flatten()
    # Mirrored, the lower end of the band is the latest frame too.
    for way, outside in ((1, wanted >= count), (-1, wanted < 0)):
        if outside.any():
            rows = torch.cat([past[:, -SNAPSHOTS:], future], 1)[..., places].transpose(0, 1)
            frames, targets = (_on_a_line(way * x).flip(-1) for x in (places, wanted[outside]))
            item = Item(rows, frames, noise_in(rows[: -len(ahead)], frames))
            beyond = item(targets)[0][-len(ahead) :].transpose(0, 1)
            result = result.index_copy(-1, outside.nonzero().flatten(), beyond)
    return result


def in_time(past: Tensor, ahead: Tensor) -> tuple[Tensor, Tensor]:
    """The snapshots ``[A, T, C]``, and their squared error ``[A, T]`` over the band."""
    snapshots, count = past.shape[-2:]
    early = count // 4
    # With phases counted from the middle of the band, a path's taps are real.
    delays = indices(range(-early, count - early), past.device, torch.float64)
    centred = phasor(-delays * (count - 1) / (2 * count))
    taps = torch.fft.ifft(past, norm="ortho").roll(early, -1) * centred
    frames = _on_a_line(indices(range(1 - snapshots, 1), past.device))
    mean, error = Item(taps.permute(2, 0, 1), frames, None, real=True)(_on_a_line(ahead))
    taps = mean.permute(1, 2, 0) * centred.conj()
    return torch.fft.fft(taps.roll(-early, -1), norm="ortho"), error


def _on_a_line(steps: Tensor) -> Tensor:
    return torch.stack([steps, torch.zeros_like(steps)], -1)
