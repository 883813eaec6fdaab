"""Transport blocks for a batch of frames that each have their own MCS."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchotfs._support.numerics import indices
from torchotfs.coding.nr import NRCode
from torchotfs.coding.rates import adapted_code

Decode = Callable[[NRCode, Tensor], tuple[Tensor, Tensor]]
"""From a code, and a mask of the frames that it has filled, to their bits and ``crc_ok``."""


def most_bits(num_symbols: int, table: int) -> int:
    """More than any MCS of a table carries. Tables 1 and 2 agree, and so draw the same bits."""
    return num_symbols * (10 if table == 4 else 8)


def delivered_bits(sent: Tensor, info_bits: Tensor, decoded: Tensor, crc_ok: Tensor) -> Tensor:
    """Each frame's ``info_bits`` ``[...]`` if so many bits ``[..., most]`` agree, or else none."""
    padding = indices(range(sent.shape[-1]), sent.device) >= info_bits.unsqueeze(-1)
    return info_bits * (crc_ok & ((decoded == sent) | padding).all(-1))


class AdaptiveCode:
    """An ``NRCode`` for each frame of a batch. Frames of one MCS are coded together.

    Args:
        mcs: Of each frame, int64 ``[...]``.
        num_symbols: QAM symbols per frame.
        table: 1, 2 or 4, of TS 38.214.

    Attributes:
        info_bits: Payload of each frame, int64 ``[...]``.
        most_bits: More than any MCS carries, so that drawn bits need not depend on the MCS.
    """

    def __init__(self, mcs: Tensor, num_symbols: int, table: int = 1) -> None:
        used, self._place = mcs.unique(return_inverse=True)
        self._codes = [adapted_code(index, num_symbols, table) for index in used.tolist()]
        self.info_bits = mcs.new_tensor([code.info_bits for code in self._codes])[self._place]
        self.num_symbols, self.most_bits = num_symbols, most_bits(num_symbols, table)

    def encode(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Symbols ``[..., num_symbols]`` of the first of each frame's ``bits``, which broadcast."""
        bits = bits.expand(*self._place.shape, -1)
        symbols = bits.new_zeros(*self._place.shape, self.num_symbols, dtype=dtype)
        for code, frames in self._groups():
            symbols[frames] = code.encode(bits[..., : code.info_bits][frames], dtype)
        return symbols

    def delivered(self, bits: Tensor, decode: Decode) -> Tensor:
        """How many ``[...]`` of the sent ``bits`` ``[..., most]`` arrive through ``decode``."""
        bits, delivered = bits.expand(*self._place.shape, -1), torch.zeros_like(self.info_bits)
        for code, frames in self._groups():
            decoded, crc_ok = decode(code, frames)
            correct = crc_ok & (decoded == bits[..., : code.info_bits][frames]).all(-1)
            delivered[frames] = code.info_bits * correct
        return delivered

    def _groups(self) -> Iterator[tuple[NRCode, Tensor]]:
        return ((code, self._place == i) for i, code in enumerate(self._codes))
