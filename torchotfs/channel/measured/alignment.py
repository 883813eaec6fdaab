"""Each snapshot's own phase, timing and gain, taken out.

A receiver reports ``g_s·exp(j2π·θ_s·c)·h[a, s, c]``. The complex gain g and the timing θ are those
that best match a snapshot to the running mean of the aligned ones before it, so no snapshot depends
on a later one.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import indices, nonzero, phasor, power
from torchotfs.channel.measured.faults import Faults
from torchotfs.channel.models.responses import Response, as_items

MEMORY = 0.5
"""Weight of the earlier snapshots in the running mean, against the newest."""

OVERSAMPLING = 8
"""Timings that are tried in each resolution cell, before Newton's method refines the best."""


def align(response: Response, by_antenna: bool = False) -> Response:
    """Take out the phase, timing and gain that a receiver gives each snapshot.

    What is common to all paths is lost with them: their common Doppler, delay drift and fading.
    Each snapshot is matched to those before it, so this can run as they arrive. The first keeps
    its phase and timing, and the mean power stays. Constant subcarriers become null, and a
    snapshot with a spike counts as missed.

    Args:
        response: ``[..., A, S, C]``. The antennas of an item share the three.
        by_antenna: Each antenna has a phase and gain of its own, as on Intel's Wi-Fi cards, which
            turn each by quarter turns. Changes of the direction of arrival are then lost too.

    Example:
        >>> jumping = torch.exp(1j * torch.tensor([0.0, 2, -1, 3]))[:, None] * torch.ones(8)
        >>> bool(align(Response(jumping)).values.angle().abs().max() < 1e-5)
        True
    """
    items = as_items(checks.instance("response", response, Response, "a Response"))
    faults = Faults.of_entries(items)
    replace(faults, missed=faults.missed & False).tell()
    kept = ~(faults.constant | faults.outlying.any(-1, keepdim=True))
    values = _aligned(items * kept, checks.instance("by_antenna", by_antenna, bool))
    return replace(response, values=values.view_as(response.values))


def _aligned(values: Tensor, by_antenna: bool) -> Tensor:
    """``values`` ``[B, A, S, C]``. Zero snapshots stay zero, and the mean power stays."""
    count, double = values.shape[-1], values.to(torch.complex128)
    axes = (-1,) if by_antenna else (1, -1)
    energy = power(double).sum(axes, keepdim=True)
    level = energy.sum(2, keepdim=True) / nonzero((energy > 0).sum(2, keepdim=True))
    unit = double * (level / nonzero(energy)).sqrt()
    carriers = indices(range(count), values.device, torch.float64) - (count - 1) / 2
    mean, turns = torch.zeros_like(unit[:, :, 0]), []
    for snapshot in unit.detach().unbind(2):  # Each is matched to the results before it.
        products = snapshot * mean.conj()
        products = products if by_antenna else products.sum(1, keepdim=True)
        ramp = phasor(-_timing(products, carriers) * carriers)
        turns.append(ramp * nonzero((products * ramp).sum(-1, keepdim=True).sgn()).conj())
        mean = MEMORY * mean + snapshot * turns[-1]
    return (unit * torch.stack(turns, 2)).to(values.dtype)


def _timing(products: Tensor, carriers: Tensor) -> Tensor:
    """The slope ``[B, 1, 1]``, in cycles a subcarrier, at which ``products`` add up best."""
    size = OVERSAMPLING * len(carriers)
    peak = power(torch.fft.fft(products, size)).sum(1, keepdim=True).argmax(-1, keepdim=True)
    slope = ((peak + size // 2) % size - size // 2).double() / size
    for _ in range(2):
        turned = products * phasor(-slope * carriers)
        total, first, second = ((turned * carriers**n).sum(-1, keepdim=True) for n in range(3))
        rise = (first * total.conj()).imag.sum(1, keepdim=True)
        bend = ((second * total.conj()).real - power(first)).sum(1, keepdim=True)
        slope = slope + (rise / nonzero(bend) / (2 * math.pi)).clamp(-1 / size, 1 / size)
    return slope
