"""The root-raised-cosine pulse."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import sinc
from torchotfs.waveform.pulses.base import ClosedForm, Pulse as Pulse, Shape as Shape


@dataclass(frozen=True)
class RootRaisedCosine(ClosedForm):
    """A flat window with quarter-cosine edges of width ``rolloff``."""

    rolloff: float

    @property
    def expansion(self) -> float:
        return 1 + self.rolloff

    @property
    def orthogonal(self) -> bool:
        return True

    def window(self, u: Tensor) -> Tensor:
        past = u.abs() - 0.5
        edge = past / self.rolloff if self.rolloff else past.sign()
        return torch.where(edge < 0.5, torch.cos(math.pi / 2 * (edge + 0.5).clamp_min(0)), 0.0)

    def ambiguity(self, x: Tensor, shift: Tensor) -> Tensor:
        # The product of the windows is even in u, and piecewise a sum of cosines. Each term
        # below is one piece on u ≥ 0, named after the parts of the two windows that meet.
        flat, end, half = (1 - self.rolloff) / 2, (1 + self.rolloff) / 2, shift.abs() / 2
        # Unlike a clamp or abs, where has the right slope at a roll-off of 1.
        width = 2 * torch.where(half > flat, 0.0, flat - half)
        total = width * sinc(width * x)
        if not self.rolloff:
            return total
        rate, zero, stop = 1 / (4 * self.rolloff), torch.zeros_like(half), end - half

        def piece(low: Tensor, high: Tensor, frequency: float, phase: Tensor) -> Tensor:
            """``2 ∫ cos(2π(frequency·u + phase)) cos(2πxu) du`` from ``low`` to ``high``."""
            length, middle = (high - low).relu(), (high + low) / 2

            def beat(f: Tensor) -> Tensor:
                return sinc(f * length) * _cos(f * middle + phase)

            if not frequency:
                return 2 * length * sinc(x * length) * _cos(x * middle) * _cos(phase)
            return length * (beat(frequency + x) + beat(frequency - x))

        inner = rate * (half - flat)
        start = torch.where(half > flat, half - flat, flat - half)
        total = total + piece(start, torch.minimum(flat + half, stop), rate, inner)
        same_edges = piece(flat + half, stop, 0, 2 * rate * half)
        same_edges = same_edges + piece(flat + half, stop, 2 * rate, zero - 2 * rate * flat)
        total = total + same_edges / 2
        if (half > flat).any():
            high = torch.minimum(half - flat, stop)
            opposite_edges = piece(zero, high, 0, 2 * inner) + piece(zero, high, 2 * rate, zero)
            total = total + opposite_edges / 2
        return total


def _cos(cycles: Tensor) -> Tensor:
    return torch.cos(2 * math.pi * cycles)


@dataclass(frozen=True)
class RRC(Pulse):
    """Root-raised-cosine pulse. Its matched filter leaves white noise.

    A roll-off above zero may be a scalar tensor, and then carries gradients.

    Args:
        delay_rolloff: From 0 to 1. Widens a frame to ``B' = (1 + delay_rolloff) B``.
        doppler_rolloff: From 0 to 1. Lengthens a frame to ``T' = (1 + doppler_rolloff) T``.
    """

    delay_rolloff: float | Tensor = 0.2
    doppler_rolloff: float | Tensor = 0.2

    def __post_init__(self) -> None:
        checks.set_fields(
            self,
            delay_rolloff=checks.learnable("delay_rolloff", self.delay_rolloff, 0, 1),
            doppler_rolloff=checks.learnable("doppler_rolloff", self.doppler_rolloff, 0, 1),
        )

    @property
    def delay(self) -> Shape:
        return _edges("delay_rolloff", self.delay_rolloff)

    @property
    def doppler(self) -> Shape:
        return _edges("doppler_rolloff", self.doppler_rolloff)


def _edges(name: str, rolloff: float | Tensor) -> Shape:
    value = checks.present_value(name, rolloff, 0, 1)
    if isinstance(value, Tensor) and not value:
        raise ValueError(f"{name} must be above zero to carry a gradient: a step has no slope")
    return RootRaisedCosine(value)
