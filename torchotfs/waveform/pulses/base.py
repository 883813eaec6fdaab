"""What a pulse is: one shape along delay times one along Doppler."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import indices, sinc

TAIL_ENERGY = 10**-4.9
"""Share of a path's energy that each axis may leave outside a default window: −46 dB in all."""

MAX_MARGIN = 40
"""Bins. A sinc's tail falls as 1/x, so no practical window reaches ``TAIL_ENERGY``."""

NODES = 256
"""Of the Gauss-Legendre rule for an ambiguity function. It follows ``0.75·NODES`` half-turns."""

WINDOW_TOLERANCE = 1e-3
"""By which a user's window may miss unit energy, evenness, or zero outside its extent."""

_fresh = itertools.count()


def cache_hash(key: Hashable, learning: bool) -> int:
    """The hash of a pulse's present values, or a new one each time while gradients flow.

    No cache can then return what an optimiser has since changed, or a graph that is spent.
    """
    return next(_fresh) if learning and torch.is_grad_enabled() else hash(key)


class Shape(ABC):
    """One axis of a pulse, given by its real, even, unit-energy window ``W``.

    Along delay ``W`` is the spectrum, in units of B. Along Doppler it is the time window, in
    units of T. A subclass needs ``window`` and ``expansion``. Shapes are hashed and compared by
    their windows, so one may hold anything, change, and carry gradients.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A dataclass would put its own in place of inherited ones.
        cls.__eq__, cls.__hash__ = Shape.__eq__, Shape.__hash__  # type: ignore[method-assign]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shape) and self.fingerprint() == other.fingerprint()

    def __hash__(self) -> int:
        key = self.fingerprint()
        return cache_hash(key, key[0])

    def fingerprint(self) -> tuple[bool, type, Hashable]:
        """Whether it carries gradients, its class, and what tells it from others of that class."""
        with torch.inference_mode(False), torch.enable_grad():
            extent, expansion = checks.plain(self.extent), self.expansion
            probe = self.window(_rule()[0] * extent / 2)
            learning = probe.requires_grad or checks.needs_gradient(expansion)
        values = probe.detach().numpy().tobytes(), extent, checks.plain(expansion), self.orthogonal
        return learning, type(self), values

    @property
    @abstractmethod
    def expansion(self) -> float:
        """Spacing of frames over the nominal width: B'/B or T'/T. A tensor, if it is learned."""

    @property
    def orthogonal(self) -> bool:
        """Whether its copies a whole number of bins apart are orthogonal."""
        return False

    @property
    def extent(self) -> float:
        """Width outside which the window is zero, or negligible."""
        return float(checks.plain(self.expansion))

    @abstractmethod
    def window(self, u: Tensor) -> Tensor:
        """``W(u)``."""

    def ambiguity(self, x: Tensor, shift: Tensor) -> Tensor:
        """``∫ W(u + shift/2) W(u − shift/2) exp(j2πux) du``, which is real and even.

        By default it is integrated numerically. A closed form is many times faster.

        Args:
            x: Distance from the path, in bins.
            shift: Offset of the two windows, in units of their nominal width.
        """
        width = self.expansion if type(self).extent is Shape.extent else self.extent
        nodes, weights = (part.to(x.device) for part in _rule())
        half = shift.double().abs().unsqueeze(-1) / 2
        end, turns = (width / 2 - half).clamp_min(0), 2 * math.pi * x.double().unsqueeze(-1)
        u = end * nodes
        product = self.window(u + half) * self.window(u - half)
        blocks = zip(u.split(32, -1), (product * weights).split(32, -1), strict=True)
        near = sum((part * (turns * at).cos()).sum(-1) for at, part in blocks)
        # Farther out than the rule can follow, only a step at the window's end leaves a tail.
        span = 2 * end[..., 0]
        far = product[..., -1] * sinc(span * x)
        followed = math.pi * span * x.abs() < 3 * NODES
        return (span * torch.where(followed, near, far)).to(x.dtype)

    @property
    def margin(self) -> int:
        """Bins past a path beyond which its taps hold less than ``TAIL_ENERGY``."""
        with torch.no_grad():
            return _margin(self)

    @torch.no_grad()
    def check(self, name: str) -> None:
        """Refuse a window that is not real, even, of unit energy and as wide as it says."""
        checks.positive(f"the expansion of {name}", self.expansion)
        half, (nodes, weights) = checks.positive(f"the extent of {name}", self.extent) / 2, _rule()
        inside, mirrored, outside = (
            checks.as_real(f"the window of {name}", self.window(u * half)).double()
            for u in (nodes, -nodes, 1.01 + nodes)
        )
        if (inside - mirrored).abs().max() > WINDOW_TOLERANCE:
            raise ValueError(f"the window of {name} must be even")
        if outside.abs().max() > WINDOW_TOLERANCE:
            raise ValueError(f"the window of {name} must be zero beyond ±{half:g}, half its extent")
        energy = 2 * half * float(inside.square() @ weights)
        if abs(energy - 1) > WINDOW_TOLERANCE:
            raise ValueError(f"the window of {name} must have unit energy, got {energy:.6g}")
        u = torch.linspace(0, 0.5, 65, dtype=torch.float64, device="cpu").unsqueeze(-1)
        copies = indices(range(-math.ceil(half), math.ceil(half) + 1), u.device)
        # The points stop just short of ½, where a rectangle may have either value.
        if self.window(u * (1 - 1e-9) + copies).square().sum(-1).min() < WINDOW_TOLERANCE**2:
            raise ValueError(
                f"the window of {name} must not vanish within ±0.5, or part of every frame is "
                "lost; widen it"
            )


@functools.cache
@torch.inference_mode(False)
def _rule() -> tuple[Tensor, Tensor]:
    """Nodes and weights for the mean over [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    return torch.from_numpy((nodes + 1) / 2), torch.from_numpy(weights / 2)


@functools.lru_cache(maxsize=64)
def _margin(shape: Shape) -> int:
    bins = torch.arange(8 * MAX_MARGIN, dtype=torch.float64, device="cpu").unsqueeze(-1)
    fraction = torch.linspace(0.05, 0.95, 19, dtype=torch.float64, device="cpu")
    side = shape.ambiguity(bins + fraction, bins.new_zeros(())).square()
    # Entry m holds the energy from m bins past either neighbour of the path, outwards.
    tail = (side + side.flip(-1)).flip(0).cumsum(0).flip(0)
    too_much = (tail[1:] / tail[0]).amax(-1) > TAIL_ENERGY
    return min(int(too_much.sum()), MAX_MARGIN)


class ClosedForm(Shape):
    """A shape of this package: a dataclass with one parameter, a float or a scalar tensor."""

    def fingerprint(self) -> tuple[bool, type, Hashable]:
        (parameter,) = vars(self).values()
        return checks.needs_gradient(parameter), type(self), checks.plain(parameter)

    def check(self, name: str) -> None:
        """Its formula is right for every parameter that its pulse accepts."""


_Shape: TypeAlias = Shape


class Pulse(ABC):
    """A separable delay-Doppler pulse, used with its matched filter.

    A subclass gives ``delay`` and ``doppler``, each a ``Pulse.Shape``.

    Example:
        >>> class Cosine(Pulse.Shape):
        ...     expansion = 2.0
        ...     def window(self, u):
        ...         return torch.cos(torch.pi * u / 2) * (u.abs() < 1)
        >>> class Mine(Pulse):
        ...     delay = doppler = Cosine()
        >>> Mine().white
        False
    """

    Shape: TypeAlias = _Shape

    @property
    @abstractmethod
    def delay(self) -> _Shape:
        """The shape along delay."""

    @property
    @abstractmethod
    def doppler(self) -> _Shape:
        """The shape along Doppler."""

    @property
    def white(self) -> bool:
        """Whether its matched filter leaves white noise on the grid."""
        return self.delay.orthogonal and self.doppler.orthogonal
