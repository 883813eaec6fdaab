"""What a frame carries: the one value that both ends of a link are given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from torch import Tensor

from torchotfs._support import checks
from torchotfs.coding.nr import NRCode
from torchotfs.coding.qam import QAM
from torchotfs.waveform.layouts.base import sent_pilot

L = TypeVar("L")


@dataclass(frozen=True)
class Format(Generic[L]):
    """How some frames are filled.

    Attributes:
        layout: Called on symbols, it places them and the pilot in a frame.
        code: The transport block. ``None`` for symbols that come from no code of ours.
        streams: T. They share the block and the frame's energy, and each has its own pilot.
        precoder: From the streams' frames to the antennas', and the SINR that it expects.
    """

    layout: L
    code: NRCode | None = None
    streams: int = 1
    precoder: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None

    @property
    def qam(self) -> QAM | None:
        """The constellation, if the code tells it."""
        return None if self.code is None else self.code.qam

    @property
    def block(self) -> NRCode:
        """``code``, for a caller who cannot do without."""
        return checks.instance("code", self.code, NRCode)  # type: ignore[return-value]

    def frames(self, symbols: Tensor) -> Tensor:
        """Each stream's frame ``[..., T, ·, ·]``, of all streams' ``symbols`` ``[..., T·S]``."""
        layout: Any = self.layout
        if self.streams == 1:
            return layout(symbols).unsqueeze(-3)
        checks.trailing_shape(
            "symbols", symbols, [self.streams * layout.num_symbols], "of all streams"
        )
        x = layout(symbols.unflatten(-1, (self.streams, -1)))
        return (x - sent_pilot(layout, x)) * self.streams**-0.5 + self.pilots(x)

    def pilots(self, like: Tensor) -> Tensor:
        """What is known of each stream's frame, ``[T, M, N]``."""
        layout: Any = self.layout
        if self.streams == 1:
            return sent_pilot(layout, like).unsqueeze(0)
        return layout.pilots(self.streams, like) * self.streams**-0.5
