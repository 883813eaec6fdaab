"""From bits to the frames that leave the antennas."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchotfs._support import checks
from torchotfs.link.format import Format


class Transmission(NamedTuple):
    """``frames`` ``[..., T, ·, ·]``, and the linear ``sinr`` that a precoder expects of them."""

    frames: Tensor
    sinr: Tensor | None = None


@dataclass(frozen=True)
class Transmitter:
    """Encodes, fills and precodes frames as their format says, in the precision of ``dtype``."""

    dtype: torch.dtype = torch.complex64

    def encode(self, format: Format, bits: Tensor) -> Tensor:
        """The symbols ``[..., T·S]`` of ``bits`` ``[..., info_bits]``."""
        return format.block.encode(bits, self.dtype)

    def __call__(self, format: Format, symbols: Tensor) -> Transmission:
        """What carries ``symbols`` ``[..., T·S]``."""
        frames = format.frames(checks.as_tensor("symbols", symbols))
        return (
            Transmission(frames)
            if format.precoder is None
            else Transmission(*format.precoder(frames))
        )
