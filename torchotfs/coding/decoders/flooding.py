"""Sionna's own decoder, unmodified: 20 flooding iterations of its ``boxplus-phi`` rule.

``LDPC5GDecoder`` is this decoder behind a rate recovery that cannot return the LLRs of repeated
bits. So it gets the whole codeword, with the same pruned graph and the same fillers.
"""

from typing import Any

import torch
from torch import Tensor

from torchotfs._support import sionna
from torchotfs.coding.layout import Layout


class FloodingDecoder:
    """Decodes the code blocks of one layout on one device. Used like ``LayeredDecoder``."""

    def __init__(self, layout: Layout, pcm: Any, device: torch.device) -> None:
        self.fillers = slice(layout.block_bits, layout.parity_start)
        pruned = pcm[: layout.used_bits - layout.parity_start, : layout.used_bits]
        self.decoder = sionna.phy().fec.ldpc.LDPCBPDecoder(
            pruned, hard_out=False, precision="single", device=str(device)
        )

    def __call__(self, llrs: Tensor, iterations: int | None) -> Tensor:
        """Final LLRs of codewords ``[blocks, used_bits]``."""
        llrs = llrs.clone()
        llrs[:, self.fillers] = -self.decoder.llr_max
        return self.decoder(llrs, num_iter=iterations)
