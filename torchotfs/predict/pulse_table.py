"""One axis of a path's taps, read from a table: a fit needs it thousands of times."""

import functools

import torch
from torch import Tensor

from torchotfs._support.numerics import indices
from torchotfs.waveform.pulses.shapes import Shape

STEPS = 128
"""Cubic pieces per bin. They follow a pulse to 1e-9."""

OUTSIDE = 16
"""Bins by which a path may lie outside the window. Past the table, its last taps repeat."""


@functools.lru_cache(maxsize=32)
@torch.inference_mode(False)
def _table(shape: Shape, reach: int, device: torch.device) -> Tensor:
    """Hermite coefficients ``[4, STEPS, 2·reach]`` of the pulse's autocorrelation.

    The last axis runs over whole bins from ``−reach``, so that a window's taps are adjacent.
    """
    x = indices(range(-reach * STEPS, reach * STEPS + 1), device, torch.float64)
    nudge = x.new_tensor([0, 1e-3, -1e-3]).unsqueeze(-1)
    value, ahead, behind = shape.ambiguity((x + nudge) / STEPS, x.new_zeros(()))
    slope, rise = (ahead - behind) / 2e-3, value.diff()
    start, end = slope[:-1], slope[1:]
    pieces = torch.stack([value[:-1], start, 3 * rise - 2 * start - end, start + end - 2 * rise])
    return pieces.unflatten(1, (-1, STEPS)).mT.contiguous()


def profile(shape: Shape, window: range, position: Tensor, slope: bool = False) -> Tensor:
    """The taps ``[..., K]`` of paths at ``position``, float64 bins ``[...]``.

    With ``slope``, they are stacked on their derivative by ``position``: ``[2, ..., K]``.
    """
    size, reach = len(window), 2 ** (len(window) + OUTSIDE).bit_length()
    table = _table(shape, reach, position.device)
    first_tap = (window.start + reach - position).clamp(0, 2 * reach - size) * STEPS
    piece = first_tap.detach().long()
    starts = (piece % STEPS * 2 * reach + piece // STEPS).flatten()
    starts = starts + indices(range(4), piece.device).unsqueeze(-1) * table[0].numel()
    rows = table.flatten().unfold(0, size, 1).index_select(0, starts.flatten())
    (a, b, c, d), x = rows.view(4, *piece.shape, size), (first_tap - piece).unsqueeze(-1)
    value = a.addcmul(x, b.addcmul(x, c.addcmul(x, d)))
    if not slope:
        return value
    return torch.stack([value, b.addcmul(x, c.addcmul(x, d, value=1.5), value=2) * -STEPS])
