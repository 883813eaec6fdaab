"""From received frames to bits. It is told their format, and nothing of the channel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from torch import Tensor

from torchotfs.coding.qam import QAM
from torchotfs.link.format import Format
from torchotfs.receiver.equalisation.detector import constellation
from torchotfs.receiver.knowledge import Knowledge
from torchotfs.receiver.turbo import Iteration, turbo

Equalised = tuple[Tensor, Tensor]
"""Symbols ``[..., T, S]``, and their error variance ``[..., T, 1]`` or ``[..., T, S]``."""


class Equaliser(Protocol):
    """How one waveform's frames ``y`` ``[..., R, ·, ·]`` become symbols."""

    def __call__(self, format: Format, y: Tensor, known: Any) -> Equalised:
        """With the variance that follows from ``known``."""

    def calibrate(self, symbols: Tensor, error_var: Tensor, qam: QAM | None) -> Equalised:
        """With the variance that their scatter about the points of ``qam`` shows."""

    def iteration(
        self, format: Format, y: Tensor, known: Any, first: Equalised, qam: QAM | None
    ) -> Iteration:
        """The ``first`` pass, for the turbo loop to go on from. It has all frames in one row."""


E = TypeVar("E", bound=Callable[[Format, Tensor], Knowledge[Any]])
Q = TypeVar("Q", bound=Equaliser)


@dataclass(frozen=True)
class Receiver(Generic[E, Q]):
    """Estimates, equalises and decodes.

    Attributes:
        estimator: From a format and its frames to what their pilots show.
        equaliser: For frames of the link's waveform.
        iterations: The most passes of the turbo loop.
        interfered: The noise holds interference, which is not white. Then even the true channel
            leaves the symbols' variance uncertain.
    """

    estimator: E
    equaliser: Q
    iterations: int = 1
    interfered: bool = False

    def reference(self, format: Format, known: Knowledge[Any]) -> QAM | None:
        """The constellation to check the stated variances against, unless they are certain."""
        return None if known.exact and not self.interfered else format.qam

    def equalise(
        self, format: Format, y: Tensor, known: Knowledge[Any], qam: QAM | None = None
    ) -> Equalised:
        """The first pass. With ``qam``, the symbols correct the variance that ``known`` implies."""
        with constellation(format.qam or qam):
            return self.equaliser.calibrate(*self.equaliser(format, y, known), qam)

    def decode(
        self, format: Format, y: Tensor, known: Knowledge[Any], first: Equalised
    ) -> tuple[Tensor, Tensor]:
        """Bits and ``crc_ok``, from the ``first`` pass and as many more as are needed."""
        code, (symbols, variance) = format.block, first
        if self.iterations == 1:
            return code.decode(*in_a_block(symbols, variance))
        first = symbols, variance.expand(symbols.shape)
        state = self.equaliser.iteration(format, y, known, first, self.reference(format, known))
        bits, crc_ok = turbo(code, state, self.iterations)
        return bits.view(*symbols.shape[:-2], -1), crc_ok.view(symbols.shape[:-2])


def in_a_block(symbols: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The streams one after the other, ``[..., T·S]``. A lone stream may keep one variance."""
    variance = variance if symbols.shape[-2] == 1 else variance.expand(symbols.shape)
    return symbols.flatten(-2), variance.flatten(-2)
