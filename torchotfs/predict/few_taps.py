"""The noise in estimates that have too few taps to leave any of them empty."""

import torch
from torch import Tensor

from torchotfs.inference.noise import noise_from_shifts

LATEST = 32
"""Frames of the arm that are looked at."""


def noise_in_few_taps(noise: Tensor, rows: Tensor, taps: Tensor, arm: Tensor) -> Tensor:
    """An estimate ``noise`` ``[B]`` across the taps, unless it has taken the channel for noise.

    With fewer taps than frames, each may be a path of its own. Shifts along an arm have a low
    rank even then. Their estimate is taken where it is less than half.

    Args:
        noise: Variance in a tap.
        rows: Complex128 ``[B, F, N]``.
        taps: How many of the N are not zero, ``[B]``.
        arm: Adjacent frames among the F, in their order.
    """
    arm = arm[-LATEST:]
    if not (few := taps < len(arm)).any():
        return noise
    along = noise_from_shifts(rows[:, arm], taps)
    return torch.where(few & (2 * along < noise), along, noise)
