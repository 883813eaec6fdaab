"""Transport blocks for a batch of frames that each have their own MCS."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchotfs._support.numerics import indices
from torchotfs.coding.nr import NRCode
from torchotfs.coding.rates import adapted_code
from torchotfs.receiver.equalisation.calibration import calibrate


def most_bits(num_symbols: int, table: int) -> int:
    """More than any MCS of a table carries. Tables 1 and 2 agree, and so draw the same bits."""
    return num_symbols * (10 if table == 4 else 8)


@dataclass(frozen=True)
class Decoded:
    """Frames ``[...]``, decoded.

    Attributes:
        bits: ``[..., most]``. Each frame's own come first, and zeros pad.
        crc_ok: bool ``[...]``.
        surprise: How many times more the symbols scattered than the receiver expected.
    """

    bits: Tensor
    crc_ok: Tensor
    surprise: Tensor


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

    def decode(self, symbols: Tensor, error_var: Tensor, calibrated: bool = False) -> Decoded:
        """Decode equalised frames.

        Args:
            symbols: Complex ``[..., num_symbols]``.
            error_var: Of each frame, ``[..., 1]``, or of each symbol.
            calibrated: Raise the variance where the symbols are more scattered than it says.
        """
        if symbols.shape != (shape := (*self._place.shape, self.num_symbols)):
            raise ValueError(f"symbols must have shape {list(shape)}, got {list(symbols.shape)}")
        bits = error_var.new_zeros(*self._place.shape, self.most_bits)
        crc_ok, raised = torch.zeros_like(self._place, dtype=torch.bool), error_var.clone()
        for code, frames in self._groups():
            own = symbols[frames]
            if calibrated:
                own, raised[frames] = calibrate(own, error_var[frames], code.qam)
            decoded, crc_ok[frames] = code.decode(own, raised[frames])
            bits[..., : code.info_bits][frames] = decoded
        return Decoded(bits, crc_ok, raised.mean(-1) / error_var.mean(-1))

    def delivered(
        self, bits: Tensor, symbols: Tensor, error_var: Tensor, calibrated: bool = False
    ) -> Tensor:
        """``decode``, and count what arrives ``[...]`` of the sent ``bits`` ``[..., most]``."""
        decoded = self.decode(symbols, error_var, calibrated)
        return delivered_bits(bits, self.info_bits, decoded.bits, decoded.crc_ok)

    def _groups(self) -> Iterator[tuple[NRCode, Tensor]]:
        return ((code, self._place == i) for i, code in enumerate(self._codes))
