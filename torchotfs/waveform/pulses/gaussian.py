"""Pulses without roll-off, whose frames take no more than B and T: sinc, Gaussian and both."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs._support.numerics import indices
from torchotfs.waveform.pulses.base import ClosedForm, Pulse, Shape
from torchotfs.waveform.pulses.shapes import RootRaisedCosine

NEGLIGIBLE = 18.0
"""A Gaussian has fallen by 156 dB where its exponent reaches this."""


@dataclass(frozen=True)
class _Bell(ClosedForm):
    """The pulse ``exp(−αx²)``."""

    alpha: float

    @property
    def expansion(self) -> float:
        return 1.0

    @property
    def extent(self) -> float:
        return 2 * math.sqrt(NEGLIGIBLE * checks.plain(self.alpha)) / math.pi

    def window(self, u: Tensor) -> Tensor:
        return (2 * math.pi / self.alpha) ** 0.25 * torch.exp(-((math.pi * u) ** 2) / self.alpha)

    def ambiguity(self, x: Tensor, shift: Tensor) -> Tensor:
        return torch.exp(-self.alpha * x**2 / 2 - (math.pi * shift) ** 2 / (2 * self.alpha))


@dataclass(frozen=True)
class _TaperedSinc(_Bell):
    """The pulse ``sinc(x)·exp(−αx²)``: a flat window whose edges are error functions."""

    @property
    def extent(self) -> float:
        return 1 + super().extent

    @property
    def _math(self) -> Any:
        return torch if isinstance(self.alpha, Tensor) else math

    @property
    def energy_factor(self) -> float:
        """Ω, which gives it unit energy."""
        edge = math.pi / self._math.sqrt(2 * self.alpha)
        return (
            self._math.erf(edge) + self._math.expm1(-(edge**2)) / (edge * math.sqrt(math.pi))
        ) ** -0.5

    def window(self, u: Tensor) -> Tensor:
        steep = math.pi / self._math.sqrt(self.alpha)
        return (
            self.energy_factor / 2 * (torch.erf(steep * (u + 0.5)) - torch.erf(steep * (u - 0.5)))
        )

    def ambiguity(self, x: Tensor, shift: Tensor) -> Tensor:
        # The midpoint rule is exact here but for copies of the result a period away in x.
        reach = math.sqrt(2 * NEGLIGIBLE / checks.plain(self.alpha))
        u = (indices(range(math.ceil(self.extent * reach)), x.device, x.dtype) + 0.5) / (2 * reach)
        half = shift.unsqueeze(-1) / 2
        product = self.window(u + half) * self.window(u - half)
        waves = torch.cos(2 * math.pi * x.unsqueeze(-1) * u)
        return torch.einsum("...u,...u->...", product, waves) / reach * (x.abs() < reach)


class _Square(Pulse):
    """The same shape along both axes."""

    @property
    def doppler(self) -> Shape:
        return self.delay


@dataclass(frozen=True)
class Sinc(_Square):
    """The sinc pulse. Its noise is white, and its taps fall slowly: a default window leaves
    out up to −20 dB of a path."""

    @property
    def delay(self) -> Shape:
        return RootRaisedCosine(0.0)


@dataclass(frozen=True)
class Gaussian(_Square):
    """The Gaussian pulse. Its taps fall fastest, but symbols overlap and the noise is coloured.

    Args:
        alpha: In ``exp(−αx²)``, with x in bins. The default keeps 99 % of the energy within B.
            A scalar tensor carries gradients.
    """

    alpha: float | Tensor = 1.584

    def __post_init__(self) -> None:
        checks.set_fields(self, alpha=checks.learnable("alpha", self.alpha, 0.5, 10))

    @property
    def delay(self) -> Shape:
        return _Bell(checks.present_value("alpha", self.alpha, 0.5, 10))


@dataclass(frozen=True)
class GaussianSinc(_Square):
    """A sinc under a Gaussian, which keeps the sinc's zeros and shortens its tail.

    Args:
        alpha: In ``sinc(x)·exp(−αx²)``, with x in bins. A scalar tensor carries gradients.
    """

    alpha: float | Tensor = 0.044

    def __post_init__(self) -> None:
        checks.set_fields(self, alpha=checks.learnable("alpha", self.alpha, 0.01, 10))

    @property
    def delay(self) -> Shape:
        return _TaperedSinc(checks.present_value("alpha", self.alpha, 0.01, 10))
