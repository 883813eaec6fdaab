"""Sionna's own 5G decoder, unmodified: 20 flooding iterations of its ``boxplus-phi`` rule."""

import math
from typing import Any

import torch
from torch import Tensor

from torchotfs._support import sionna
from torchotfs.coding.layout import Layout

# Sionna warns of code rates above 948/1024, and refuses those a little higher.
_HIGHEST_RATE = 0.925


def sionna_encoder(layout: Layout, width: int, device: torch.device) -> Any:
    """Sionna's encoder of one code block, which gives ``width`` bits of the circular buffer."""
    return sionna.phy().fec.ldpc.LDPC5GEncoder(
        layout.block_bits,
        width,
        bg=f"bg{layout.base_graph}",
        check_input=False,
        precision="single",
        device=str(device),
    )


class FloodingDecoder:
    """Decodes the code blocks of one layout on one device, in float32.

    Args:
        layout: Sizes of the code.
        width: Bits in a redundancy version.
        versions: Those that hold the sent bits.
        device: Of the LLRs.
    """

    def __init__(
        self, layout: Layout, width: int, versions: list[int], device: torch.device
    ) -> None:
        # Cut to what is sent, so that Sionna prunes its graph as it does in its own chain.
        least = math.ceil(layout.block_bits / _HIGHEST_RATE)
        self.width = min(width, max(layout.lengths[-1], least))
        self.versions = versions
        encoder = sionna_encoder(layout, self.width, device)
        self.decoders = [
            sionna.phy().fec.ldpc.LDPC5GDecoder(
                encoder,
                hard_out=False,
                return_infobits=payload,
                harq_mode=len(versions) > 1,
                precision="single",
                device=str(device),
            )
            for payload in (True, False)
        ]

    def __call__(self, llrs: Tensor, iterations: int | None, sent: bool = False) -> Tensor:
        """Final LLRs ``[blocks, block_bits]`` of ``llrs`` ``[blocks, versions, width]``.

        With ``sent`` they are those of the bits of ``llrs``, in its shape.
        """
        decoder, cut = self.decoders[sent], llrs[..., : self.width]
        if len(self.versions) > 1:
            final = decoder(cut, num_iter=iterations, rv=self.versions)
        else:
            final = decoder(cut.squeeze(1), num_iter=iterations)
        if not sent:
            return final
        return torch.cat([final.reshape(cut.shape), llrs[..., self.width :]], -1)
