"""What a frame shows of its taps without being decoded: by its pilot, and by its power."""

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.channel.taps import Taps
from torchotfs.link.belief import Belief
from torchotfs.receiver.estimation.estimate import Estimate

MOST_TRUST = 0.8
"""The largest weight of a prediction beside a pilot, whose own error is known only roughly."""

POWER_SCATTER = 6.0
"""A frame's power is not the expected one if it is off by this share, over the root of its bins."""


def joined(expected: Belief, pilot: Estimate, has_pilot: Tensor) -> Belief:
    """The prediction, and where ``has_pilot`` ``[B]``, the pilot's taps drawn towards it.

    The weight follows from how far the two lie apart, as in James and Stein's estimator, so a
    prediction that is sure and wrong does no harm.
    """
    change = pilot.denoised - expected.taps
    trust = (pilot.error / nonzero(change.energy())).clamp_max(MOST_TRUST).where(has_pilot, 1)
    taps = expected.taps + change.with_values(change.values * (1 - trust)[:, None, None])
    error = torch.where(has_pilot, pilot.error * (1 - trust), expected.error)
    return Belief(taps, error, torch.where(has_pilot, pilot.noise_var, expected.noise_var))


def as_loud_as(y: Tensor, taps: Taps, noise_var: Tensor, blind: Tensor) -> tuple[Taps, Tensor]:
    """``taps`` ``[B, K, L]``, scaled to the power of ``y`` if that is clearly off, and if it is.

    Only the ``blind`` frames are looked at, which must hold nothing but data of unit power.
    """
    heard, energy = power(y).mean((-2, -1)), taps.energy()
    scatter = POWER_SCATTER * heard / y.shape[-2:].numel() ** 0.5
    off = blind & ((heard - noise_var - energy).abs() > scatter)
    gain = ((heard - noise_var).clamp_min(0) / nonzero(energy)).sqrt().where(off & (energy > 0), 1)
    return taps.with_values(taps.values * gain[:, None, None]), off
