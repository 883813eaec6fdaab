"""The bit chain of a transport block: CRCs, LDPC, rate matching and scrambling.

Sionna's ``TBEncoder`` cannot repeat bits or be told its base graph, so the chain is put together
from Sionna's parts. They are slow to build and ignore ``.to()``, so they live in bounded caches
here and in no module. Bits are exact in float32, so one precision serves every caller. On the CPU,
kernels do the same work from Sionna's graph, polynomials and scrambling sequence.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from torchotfs._support import kernels, sionna
from torchotfs.coding import crc
from torchotfs.coding.compiled import decoding, encoding, graph
from torchotfs.coding.decoders.flooding import FloodingDecoder
from torchotfs.coding.decoders.layered import LLR_LIMIT, MAX_ITERATIONS, STALLED, LayeredDecoder
from torchotfs.coding.layout import Layout

# c_init of TS 38.211, 7.3.1.1, for n_RNTI = n_ID = 1, which are Sionna's defaults.
_SCRAMBLING_SEED = 2**15 + 1
# Sent bits that are worth a thread.
_ENCODING_GRAIN = 1 << 18
_DECODING_GRAIN = 1 << 14

Decisions = tuple[Tensor, Tensor, Tensor]
"""Bits ``[count, info_bits]``, CRC verdicts ``[count]`` and final LLRs ``[count, coded]``."""


@functools.lru_cache(maxsize=16)
def _scrambling(length: int) -> np.ndarray:
    return sionna.phy().nr.utils.generate_prng_seq(length, _SCRAMBLING_SEED).astype(bool)


class Transport:
    """Encodes and decodes the transport blocks of one layout, on one device."""

    def __init__(self, layout: Layout, device: torch.device) -> None:
        self.layout, self.device = layout, device
        # Sionna stops at rate 1/3 or 1/5, short of the buffer's end. A second redundancy
        # version then supplies the rest.
        width = layout.block_bits * (3 if layout.base_graph == 1 else 5)
        self.versions = [0] if layout.lengths[-1] <= width else [0, 2]
        self.encoder = sionna.phy().fec.ldpc.LDPC5GEncoder(
            layout.block_bits,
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
        in_word = layout.in_codeword(place)
        self.target = torch.as_tensor(block * layout.used_bits + in_word, device=device)

        self.flips = torch.tensor(
            _scrambling(crc.round_up(len(place)))[: len(place)], device=device
        )
        self.signs = 1 - 2 * self.flips.float()

        # For the kernels: each sent bit's place in its codeword, and each block's first sent bit.
        self.matching = in_word.astype(np.uint16), np.cumsum([0, *layout.lengths])
        self.crc_weights = (
            crc.weights(layout.block_crc, layout.block_bits),
            crc.weights(layout.crc, layout.blocks * layout.share),
        )
        rows = graph.circulants(layout, self.encoder.pcm)
        self.equations, self.schedule = graph.equations(rows), graph.Schedule(layout, rows)

    @functools.cached_property
    def layered(self) -> LayeredDecoder:
        with sionna.building():
            return LayeredDecoder(self.layout, self.encoder.pcm, self.device)

    @functools.cached_property
    def flooding(self) -> FloodingDecoder:
        with sionna.building():
            return FloodingDecoder(self.layout, self.encoder.pcm, self.device)

    def encode(self, bits: Tensor) -> Tensor:
        """Scrambled coded bits, bool ``[count, coded]``, of float32 ``[count, info_bits]``."""
        layout, count = self.layout, len(bits)
        if kernels.usable(bits):
            coded = bits.new_empty(count, len(self.flips), dtype=torch.bool)
            sizes = layout.lifting, layout.used_bits, layout.share
            tables = self.flips, *self.matching, *self.equations, sizes, *self.crc_weights
            grain = _ENCODING_GRAIN // len(self.flips)
            encoding.encode(count, bits.contiguous(), *tables, coded, grain=grain)
            return coded
        words = torch.cat([bits, crc.parity(layout.crc, bits)], -1).view(-1, layout.share)
        if layout.blocks > 1:
            words = torch.cat([words, crc.parity(layout.block_crc, words)], -1)
        coded = self.encoder(words, rv=self.versions).reshape(count, -1)
        return coded.gather(1, self.source.expand(count, -1)).bool() ^ self.flips

    def decode(self, llrs: Tensor, decoder: str, iterations: int | None, soft: bool) -> Decisions:
        """Decode ``llrs`` ``[count, coded]``. Without ``soft`` the final LLRs are left empty."""
        if decoder == "auto" and kernels.usable(llrs):
            return self._decode_compiled(llrs.float(), iterations or MAX_ITERATIONS, soft)
        layout, count = self.layout, len(llrs)
        llrs = llrs.clamp(-LLR_LIMIT, LLR_LIMIT).float() * self.signs
        places = self.target.expand(count, -1)
        words = llrs.new_zeros(count, layout.blocks * layout.used_bits).scatter_add_(
            1, places, llrs
        )
        words = words.view(-1, layout.used_bits)
        if decoder == "sionna":
            beliefs = self.flooding(words, iterations)
        else:
            beliefs = self.layered(words, iterations or MAX_ITERATIONS)
        whole = beliefs[:, : layout.share].reshape(count, -1)
        posterior = beliefs.reshape(count, -1).gather(1, places) * self.signs if soft else llrs[:0]
        return whole[:, : layout.info_bits] > 0, crc.holds(layout.crc, whole), posterior

    def _decode_compiled(self, llrs: Tensor, iterations: int, soft: bool) -> Decisions:
        layout, plan, (count, length) = self.layout, self.schedule, llrs.shape
        decisions = (
            llrs.new_empty(count, layout.info_bits),
            llrs.new_empty(count, dtype=torch.bool),
            llrs.new_empty(count if soft else 0, length),
        )
        decoding.decode(
            count,
            *(llrs.contiguous(), self.signs, *self.matching),
            *(plan.edges, plan.rows, plan.core, plan.turns, plan.origins),
            (layout.lifting, plan.width, layout.block_bits, layout.parity_start, layout.share),
            *(*self.crc_weights, iterations, STALLED, *decisions),
            grain=_DECODING_GRAIN // length,
        )
        return decisions


# Room for every scheme of a table at two frame sizes, at a few MB each.
@functools.lru_cache(maxsize=256)
def transport(layout: Layout, device: torch.device) -> Transport:
    """The chain of ``layout`` on ``device``, built on first use."""
    with sionna.building():
        return Transport(layout, device)
