"""A told noise as a hint: it sets the frames' ratios, and the estimates set the common scale.

Frame f has the variance ``c·noise_var[f]``. A channel fills only some of the directions in a
window's delay taps, or in its Doppler taps. The others hold a floor of white noise, which gives c.
Where the estimates show no such floor, or one that agrees with the hint, c is 1.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchotfs._support.numerics import indices, nonzero, power
from torchotfs.inference.noise import EDGE_MARGIN
from torchotfs.predict.inputs import Observations

AGREES = 2.5
"""Deviations of the measured scale within which the hint stands."""

ALIKE = 4.0
"""Deviations from the median frame within which a frame counts for the common scale."""

LEAST_DIRECTIONS, LEAST_SAMPLES = 3, 64
"""That a floor needs to be told from a channel."""

NOISELESS = 0.01
"""Below this scale the estimates have no noise to speak of, and the told one is meant."""


def calibrated(seen: Observations) -> Observations:
    """``seen`` with its ``noise_var`` at the scale of its estimates. Zeros tell no ratios."""
    if seen.noise_var is None:
        return seen
    told = seen.noise_var.any(1, keepdim=True)
    ratios = seen.noise_var.double().where(told, 1)
    values = seen.values.detach() * ~seen.lost[..., None, None]
    # Each frame counts by its own level, so that none decides the directions alone.
    level = nonzero(power(values).flatten(2).median(-1).values)
    values = values * level.rsqrt()[..., None, None]
    scales, deviations = torch.stack(
        [_scale(*_floor(x), level / nonzero(ratios)) for x in (values, values.mT)], -1
    )
    # Data that leaks into some delay taps lies above their floor. So that floor is only the least
    # that the noise can be, and a hint between the two is right.
    off = scales.detach().log()
    nearest = off.abs().nan_to_num(math.inf).argmin(-1, keepdim=True)
    between = (off[:, 1:] < 0) & ~(off[:, :1] < 0) | (off.prod(-1, keepdim=True) < 0)
    scale, deviation = scales.gather(-1, nearest), deviations.gather(-1, nearest)
    wrong = ~between & (scale.log().abs() > AGREES * deviation) & (scale > NOISELESS)
    wrong = torch.where(told, wrong, scale > 0)
    measured = (ratios * scale.nan_to_num()).to(seen.noise_var.dtype)
    return replace(seen, noise_var=measured.where(wrong, seen.noise_var))


def _floor(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each frame's power ``[B, F]`` in the last axis' directions that hold only white noise.

    Also the samples ``[B, 1]`` of a frame in them, which are zero if there is no such floor.
    """
    rows, heard = values.flatten(1, 2), values.any(-1)
    energies, directions = torch.linalg.eigh((rows.mH @ rows).to(torch.complex128))
    count = indices(range(1, rows.shape[-1] + 1), rows.device)
    height = (heard.sum((1, 2))[:, None] - count.flip(0) + 1).clamp_min(1)
    # The weakest so many are noise if they lie within both edges of the Marchenko–Pastur law.
    mean, spread = energies.cumsum(-1) / count, (count / height).sqrt()
    white = (energies < EDGE_MARGIN * mean * (1 + spread) ** 2) & (spread < 1)
    white &= EDGE_MARGIN * energies[:, :1] > mean * (1 - spread) ** 2
    size = (count * white).amax(-1, keepdim=True)
    floor = (rows @ (directions * (count <= size)[:, None]).to(rows.dtype)).view_as(values)
    # The stronger directions took as many degrees of freedom from the rows.
    share = height.gather(-1, (size - 1).clamp_min(0)) / nonzero(height[:, -1:])
    samples = heard.sum(-1).amax(-1, keepdim=True) * size * share
    energy = power(floor).sum((2, 3))

    # Taps that fade independently look white too, but not from frame to frame.
    unit = floor.flatten(2) * nonzero(energy).rsqrt().unsqueeze(-1)
    frames = (energy > 0).sum(-1, keepdim=True)
    gram = unit @ unit.mH if unit.shape[1] < unit.shape[2] else unit.mH @ unit
    edge = EDGE_MARGIN * (1 + (frames / nonzero(samples)).sqrt()) ** 2
    found = (torch.linalg.eigvalsh(gram)[:, -1:] < edge) & (size >= LEAST_DIRECTIONS)
    return energy.double() / nonzero(samples), samples * found


def _scale(floor: Tensor, samples: Tensor, unit: Tensor) -> Tensor:
    """The mean ``[B]`` of ``floor·unit`` over the frames that agree, on its relative deviation.

    It is NaN unless most frames agree.
    """
    ratio, heard = floor * unit, floor > 0
    typical = ratio.detach().where(heard, torch.nan).nanmedian(-1, keepdim=True).values
    alike = heard & ((ratio.detach() / typical).log().abs() * samples.sqrt() < ALIKE)
    count = alike.sum(-1)
    total = count * samples.squeeze(-1)
    sure = (3 * count >= 2 * heard.sum(-1)) & (total >= LEAST_SAMPLES)
    mean = (ratio * alike).sum(-1) / count.clamp_min(1)
    return torch.stack([mean.where(sure, torch.nan), total.double().rsqrt()])
