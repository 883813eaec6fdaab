"""The bit chain of a transport block: CRCs, LDPC, rate matching and scrambling.

Sionna's ``TBEncoder`` cannot repeat bits or be told its base graph, so the chain is put together
from Sionna's parts. They are slow to build and ignore ``.to()``, so they live in bounded caches
here and in no module. Bits are exact in float32, so one precision serves every caller.
"""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchotfs._support import sionna
from torchotfs.coding.decoders.layered import LLR_LIMIT, LayeredDecoder
from torchotfs.coding.layout import PUNCTURED_COLUMNS, Layout

# c_init of TS 38.211, 7.3.1.1, for n_RNTI = n_ID = 1, which are Sionna's defaults.
_SCRAMBLING_SEED = 2**15 + 1
_BLOCK_CRC_BITS = 24


def _round_up(length: int) -> int:
    """The next power of two, so that many sizes share one cached part."""
    return 1 << (length - 1).bit_length()


@functools.lru_cache(maxsize=16)
def _scrambling(length: int) -> np.ndarray:
    return sionna.phy().nr.utils.generate_prng_seq(length, _SCRAMBLING_SEED).astype(bool)


@functools.lru_cache(maxsize=32)
def _crc_encoder(name: str, length: int, device: torch.device) -> Any:
    with sionna.building():
        return sionna.phy().fec.crc.CRCEncoder(
            name, k=length, precision="single", device=str(device)
        )


def _crc(name: str, bits: Tensor) -> Tensor:
    """The CRC of ``bits`` ``[..., count]``. It is zero for bits that end in their own CRC."""
    length = _round_up(bits.shape[-1])
    # Leading zeros change no CRC.
    padded = pad(bits.float(), (length - bits.shape[-1], 0))
    return _crc_encoder(name, length, bits.device)(padded)[..., length:]


def _crc_holds(name: str, llrs: Tensor) -> Tensor:
    """Which of the words with ``llrs`` ``[count, bits]`` end in their own CRC."""
    # A bit about which nothing is known reads as zero, and all zeros pass any CRC.
    informed = llrs.abs().amin(-1) > 0
    return informed & (_crc(name, llrs > 0).sum(-1) == 0)


class Transport:
    """Encodes and decodes the transport blocks of one layout, on one device."""

    def __init__(self, layout: Layout, device: torch.device) -> None:
        self.layout = layout
        bits, size = layout.block_bits, layout.lifting
        # Sionna stops at rate 1/3 or 1/5, short of the buffer's end. A second redundancy
        # version then supplies the rest.
        width = bits * (3 if layout.base_graph == 1 else 5)
        self.versions = [0] if layout.lengths[-1] <= width else [0, 2]
        self.encoder = sionna.phy().fec.ldpc.LDPC5GEncoder(
            bits,
            width,
            bg=f"bg{layout.base_graph}",
            check_input=False,
            precision="single",
            device=str(device),
        )
        block, place = layout.sent_bits()
        second_start = self.encoder.get_start_positions_comp(self.versions)[-1]
        source = np.where(place < width, place, place - second_start + width)
        self.source = torch.as_tensor(block * width * len(self.versions) + source, device=device)

        column = place + PUNCTURED_COLUMNS * size
        column = np.where(column < bits, column, column + layout.parity_start - bits)
        # Checks whose own parity bit is not sent add nothing, but for the four of the core.
        self.length = max((int(column.max()) // size + 1) * size, layout.parity_start + 4 * size)
        self.target = torch.as_tensor(block * self.length + column, device=device)
        self.decoder = LayeredDecoder(layout, self.encoder.pcm, self.length, device)

        flips = _scrambling(_round_up(len(place)))[: len(place)]
        self.flips = torch.as_tensor(flips, dtype=torch.float32, device=device)
        self.signs = 1 - 2 * self.flips

    def encode(self, bits: Tensor) -> Tensor:
        """Scrambled coded bits ``[count, coded]`` of ``bits`` ``[count, info_bits]``, float32."""
        words = torch.cat([bits, _crc(self.layout.crc, bits)], -1)
        words = words.view(len(bits) * self.layout.blocks, -1)
        if self.layout.blocks > 1:
            words = torch.cat([words, _crc(self.layout.block_crc, words)], -1)
        coded = self.encoder(words, rv=self.versions).reshape(len(bits), -1)
        return coded.gather(1, self.source.expand(len(bits), -1)).sub_(self.flips).abs_()

    def decode(self, llrs: Tensor) -> tuple[Tensor, Tensor]:
        """Bool bits ``[count, info_bits]`` and CRC verdicts ``[count]`` of ``[count, coded]``."""
        layout, count = self.layout, len(llrs)
        llrs = llrs.clamp(-LLR_LIMIT, LLR_LIMIT).float() * self.signs
        words = llrs.new_zeros(count, layout.blocks * self.length)
        words.scatter_add_(1, self.target.expand(count, -1), llrs)
        block_holds = functools.partial(_crc_holds, layout.block_crc)
        beliefs = self.decoder(words.view(-1, self.length), block_holds)
        if layout.blocks > 1:
            beliefs = beliefs[:, :-_BLOCK_CRC_BITS].reshape(count, -1)
        return beliefs[:, : layout.info_bits] > 0, _crc_holds(layout.crc, beliefs)


# Room for every scheme of a table at two frame sizes, at a few MB each.
@functools.lru_cache(maxsize=64)
def transport(layout: Layout, device: torch.device) -> Transport:
    """The chain of ``layout`` on ``device``, built on first use."""
    with sionna.building():
        return Transport(layout, device)
