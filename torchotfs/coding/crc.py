"""Sionna's CRCs: applied by Sionna to tensors, or as a table for the kernels."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchotfs._support import sionna


def round_up(length: int) -> int:
    """The next power of two, so that many sizes share one cached part."""
    return 1 << (length - 1).bit_length()


@functools.lru_cache(maxsize=32)
def _encoder(name: str, length: int, device: torch.device) -> Any:
    with sionna.building():
        return sionna.phy().fec.crc.CRCEncoder(
            name, k=length, precision="single", device=str(device)
        )


def parity(name: str, bits: Tensor) -> Tensor:
    """The CRC of ``bits`` ``[..., count]``. It is zero for bits that end in their own CRC."""
    length = round_up(bits.shape[-1])
    # Leading zeros change no CRC.
    padded = pad(bits.float(), (length - bits.shape[-1], 0))
    return _encoder(name, length, bits.device)(padded)[..., length:]


def holds(name: str, llrs: Tensor) -> Tensor:
    """Which of the words with ``llrs`` ``[count, bits]`` end in their own CRC."""
    # A bit about which nothing is known reads as zero, and all zeros pass any CRC.
    informed = llrs.abs().amin(-1) > 0
    return informed & (parity(name, llrs > 0).sum(-1) == 0)


def weights(name: str, length: int) -> np.ndarray:
    """What each bit of a word adds to its remainder, int32 ``[length]``. They add by XOR."""
    return _powers(name, round_up(length))[-length:]


@functools.lru_cache(maxsize=32)
def _powers(name: str, length: int) -> np.ndarray:
    """The powers of x modulo the CRC's polynomial, the highest first."""
    coefficients = _encoder(name, 1, torch.device("cpu")).crc_pol
    polynomial = sum(int(bit) << place for place, bit in enumerate(coefficients[::-1]))
    powers, power = np.empty(length, np.int32), 1
    for place in reversed(range(length)):
        powers[place] = power
        power = min(power << 1, power << 1 ^ polynomial)
    return powers
