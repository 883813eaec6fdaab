"""Delay-Doppler pulses: one shape along delay times one along Doppler."""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import sinc

TAIL_ENERGY = 10**-4.9
"""Share of a path's energy that each axis may leave outside a default window: −46 dB in all."""

MAX_MARGIN = 40
"""Bins. A sinc's tail falls as 1/x, so no practical window reaches ``TAIL_ENERGY``."""


class Shape(ABC):
    """One axis of a pulse, given by its real, even, unit-energy window ``W``.

    Along delay ``W`` is the spectrum, in units of B. Along Doppler it is the time window, in
    units of T. A subclass must be hashable.
    """

    @property
    @abstractmethod
    def expansion(self) -> float:
        """Spacing of frames over the nominal width: B'/B or T'/T."""

    @property
    def orthogonal(self) -> bool:
        """Whether its copies a whole number of bins apart are orthogonal."""
        return False

    @property
    def extent(self) -> float:
        """Width outside which the window is zero, or negligible."""
        return self.expansion

    @abstractmethod
    def window(self, u: Tensor) -> Tensor:
        """``W(u)``."""

    @abstractmethod
    def ambiguity(self, x: Tensor, shift: Tensor) -> Tensor:
        """``∫ W(u + shift/2) W(u − shift/2) exp(j2πux) du``, which is real and even.

        Args:
            x: Distance from the path, in bins.
            shift: Offset of the two windows, in units of their nominal width.
        """

    @property
    def margin(self) -> int:
        """Bins past a path beyond which its taps hold less than ``TAIL_ENERGY``."""
        return _margin(self)


@functools.lru_cache(maxsize=64)
def _margin(shape: Shape) -> int:
    bins = torch.arange(8 * MAX_MARGIN, dtype=torch.float64, device="cpu").unsqueeze(-1)
    fraction = torch.linspace(0.05, 0.95, 19, dtype=torch.float64, device="cpu")
    side = shape.ambiguity(bins + fraction, bins.new_zeros(())).square()
    # Entry m holds the energy from m bins past either neighbour of the path, outwards.
    tail = (side + side.flip(-1)).flip(0).cumsum(0).flip(0)
    too_much = (tail[1:] / tail[0]).amax(-1) > TAIL_ENERGY
    return min(int(too_much.sum()), MAX_MARGIN)


@dataclass(frozen=True)
class RootRaisedCosine(Shape):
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
        width = 2 * (flat - half).clamp_min(0)
        total = width * sinc(width * x)
        if not self.rolloff:
            return total
        rate, zero, stop = 1 / (4 * self.rolloff), torch.zeros_like(half), end - half

        def piece(low: Tensor, high: Tensor, frequency: float, phase: Tensor) -> Tensor:
            """``2 ∫ cos(2π(frequency·u + phase)) cos(2πxu) du`` from ``low`` to ``high``."""
            length, middle = (high - low).clamp_min(0), (high + low) / 2

            def beat(f: Tensor) -> Tensor:
                return sinc(f * length) * _cos(f * middle + phase)

            if not frequency:
                return 2 * length * sinc(x * length) * _cos(x * middle) * _cos(phase)
            return length * (beat(frequency + x) + beat(frequency - x))

        inner = rate * (half - flat)
        total = total + piece((flat - half).abs(), torch.minimum(flat + half, stop), rate, inner)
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


class Pulse(ABC):
    """A separable delay-Doppler pulse, used with its matched filter. Must be hashable."""

    @property
    @abstractmethod
    def delay(self) -> Shape:
        """The shape along delay."""

    @property
    @abstractmethod
    def doppler(self) -> Shape:
        """The shape along Doppler."""

    @property
    def white(self) -> bool:
        """Whether its matched filter leaves white noise on the grid."""
        return self.delay.orthogonal and self.doppler.orthogonal


@dataclass(frozen=True)
class RRC(Pulse):
    """Root-raised-cosine pulse. Its matched filter leaves white noise.

    Args:
        delay_rolloff: From 0 to 1. Widens a frame to ``B' = (1 + delay_rolloff) B``.
        doppler_rolloff: From 0 to 1. Lengthens a frame to ``T' = (1 + doppler_rolloff) T``.
    """

    delay_rolloff: float = 0.2
    doppler_rolloff: float = 0.2

    def __post_init__(self) -> None:
        checks.set_fields(
            self,
            delay_rolloff=checks.number("delay_rolloff", self.delay_rolloff, 0, 1),
            doppler_rolloff=checks.number("doppler_rolloff", self.doppler_rolloff, 0, 1),
        )

    @property
    def delay(self) -> Shape:
        return RootRaisedCosine(self.delay_rolloff)

    @property
    def doppler(self) -> Shape:
        return RootRaisedCosine(self.doppler_rolloff)
