"""What a frame shows of its taps without being decoded: by its pilot, power and symbols."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchotfs._support.numerics import nonzero, power
from torchotfs.channel.taps import Taps
from torchotfs.link.adaptive.link import AdaptiveLink, Control, Decoded
from torchotfs.link.belief import Belief
from torchotfs.receiver.estimation.estimate import Estimate

MOST_TRUST = 0.8
"""The largest weight of a prediction beside a pilot, whose own error is known only roughly."""

POWER_SCATTER = 6.0
"""A frame's power is not the expected one if it is off by this share, over the root of its bins."""

VISIBLE, LEAST_TURN = 0.25, 0.05
"""The fourth moment from which symbols show a square grid (QAM has −0.6 to −1), and the radians by
which it must lie askew to be worth another try."""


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


def as_loud_as(
    y: Tensor, taps: Taps, noise_var: float | Tensor, blind: Tensor
) -> tuple[Taps, Tensor]:
    """``taps`` ``[B, K, L]``, scaled to the power of ``y`` if that is clearly off, and if it is.

    Only the ``blind`` frames are looked at, which must hold nothing but data of unit power.
    """
    heard, energy = power(y).mean((-2, -1)), taps.energy()
    scatter = POWER_SCATTER * heard / y.shape[-2:].numel() ** 0.5
    off = blind & ((heard - noise_var - energy).abs() > scatter)
    gain = ((heard - noise_var).clamp_min(0) / nonzero(energy)).sqrt().where(off & (energy > 0), 1)
    return taps.with_values(taps.values * gain[:, None, None]), off


def realigned(
    link: AdaptiveLink, y: Tensor, sent: Control, belief: Belief, first: Decoded
) -> Decoded:
    """``first``, after another try at the lost frames whose taps seem off by a common factor.

    That is what a path does that comes or goes beside the strongest. The frame's power gives the
    factor's size, and the symbols its phase, but for quarter turns, among which the CRC decides.
    """
    (items,) = (~(first.crc_ok | sent.has_pilot)).nonzero(as_tuple=True)
    if not len(items):
        return first
    belief = belief[items]
    taps, off = as_loud_as(y[items], belief.taps, belief.noise_var, items >= 0)
    belief = replace(belief, taps=taps)
    symbols = link.equalise(y[items], sent.mcs[items], belief)
    moment = -symbols.pow(4).mean(-1) / nonzero(power(symbols).mean(-1).square())
    turn = moment.angle() / 4
    due = (moment.abs() > VISIBLE) & (off | (turn.abs() > LEAST_TURN))
    bits, crc_ok = first.bits.clone(), first.crc_ok.clone()
    for quarter in range(4):
        if not due.any():
            break
        some, back = items[due], torch.exp(-1j * (turn[due] + quarter * math.pi / 2))
        again = link.decode(y[some] * back[:, None, None], sent[some], belief[due])
        bits[some[again.crc_ok]], crc_ok[some] = again.bits[again.crc_ok], again.crc_ok
        due = due & ~crc_ok[items]
    return Decoded(bits, crc_ok, first.scatter)
