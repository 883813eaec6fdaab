"""Layered belief propagation that stops early for each code block.

Sionna pads every node of a graph to the largest degree, which in a 5G graph is several times
the mean. So its decoder is given one layer at a time: checks of equal degree, each a single
parity-check code. Later layers see what earlier ones found, which also saves iterations.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchotfs._support import sionna
from torchotfs.coding.layout import Layout

# Loses fewer frames than the 20 flooding iterations that are Sionna's default.
_MAX_ITERATIONS = 16
# A block whose total confidence changes by less than this in an iteration is at a fixed point.
_STALLED = 0.005
# Rows of the base graph in one layer. Fewer converge sooner, and cost more calls.
_ROWS_PER_LAYER = 4
# Messages in one call to Sionna, so that its temporaries stay in the processor's cache.
_MESSAGES_PER_CALL = 1 << 16
# Messages held at once, which bounds memory for any batch.
_MESSAGES_PER_CHUNK = 1 << 22
# The first rows of both base graphs, which between them cover every information bit.
_CORE_ROWS = 4
# Sionna's default bound on a channel LLR.
LLR_LIMIT = 20.0
# The LLR of a filler bit, which no sum of messages overturns.
_CERTAIN = 1e4


def _check_update(messages: Tensor, mask: Tensor, llr_clipping: float | None = None) -> Tensor:
    """Sionna's ``boxplus`` rule in fewer passes, for ``[batch, checks, degree]`` unpadded."""
    # This tanh(x/2) is a multiple of 2^-24, so after the nudge it is never zero.
    soft = messages.sigmoid().sub_(0.5).mul_(2).add_(1e-12)
    # Just short of one, which bounds a message near 16.
    product = soft.prod(-1, keepdim=True).mul_(1 - 2**-22)
    return (soft + product).div_(soft.sub_(product)).log_()


def _variable_update(
    messages: Tensor, mask: Tensor, llrs: Tensor, llr_clipping: float | None = None
) -> tuple[Tensor, Tensor]:
    """Output the extrinsic LLR. Within a layer a variable has one check, so nothing is summed."""
    return messages, messages.squeeze(-1)


@functools.lru_cache(maxsize=64)
def _parity_decoder(degree: int, device: torch.device) -> Any:
    with sionna.building():
        return sionna.phy().fec.ldpc.LDPCBPDecoder(
            np.ones((1, degree)),
            cn_update=_check_update,
            vn_update=_variable_update,
            hard_out=False,
            num_iter=1,
            llr_max=None,
            precision="single",
            device=str(device),
        )


class LayeredDecoder:
    """Decodes the code blocks of one layout on one device, in float32.

    Args:
        layout: Sizes of the code.
        pcm: Its whole parity-check matrix, SciPy CSR.
        length: Bits of a codeword up to the last that is sent, in whole columns.
        device: Of the LLRs.
    """

    def __init__(self, layout: Layout, pcm: Any, length: int, device: torch.device) -> None:
        self.layout = layout
        size = layout.lifting
        pcm = pcm.sorted_indices()
        rows = []
        for start in range(0, length - layout.parity_start, size):
            row = pcm[start : start + size].indices.reshape(size, -1).T
            # A column of nothing but fillers tells a check nothing.
            fillers = (row >= layout.block_bits) & (row < layout.parity_start)
            rows.append(torch.as_tensor(row[~fillers.all(1)], dtype=torch.int64, device=device))
        self.core = rows[:_CORE_ROWS]
        self.layers = []
        # Checks of low degree come first: they are the ones that recover the punctured bits.
        for degree in sorted({len(row) for row in rows}):
            alike = [row for row in rows if len(row) == degree]
            for start in range(0, len(alike), _ROWS_PER_LAYER):
                self.layers.append(torch.cat(alike[start : start + _ROWS_PER_LAYER], 1))
        self.chunk = max(1, _MESSAGES_PER_CHUNK // sum(row.numel() for row in rows))

    def __call__(self, llrs: Tensor, crc_holds: Callable[[Tensor], Tensor]) -> Tensor:
        """Final LLRs ``[blocks, block_bits]``, from those of the codewords ``[blocks, length]``.

        Args:
            llrs: ``log P(1)/P(0)``, zero where nothing was sent.
            crc_holds: Tells, for bits ``[count, block_bits]``, which blocks pass their CRC.
        """
        return torch.cat([self._decode(chunk, crc_holds) for chunk in llrs.split(self.chunk)])

    def _decode(self, llrs: Tensor, crc_holds: Callable[[Tensor], Tensor]) -> Tensor:
        bits = self.layout.block_bits
        beliefs = llrs.clamp(-LLR_LIMIT, LLR_LIMIT)
        beliefs[:, bits : self.layout.parity_start] = -_CERTAIN
        messages = [llrs.new_zeros(len(llrs), *layer.shape) for layer in self.layers]
        result = llrs.new_empty(len(llrs), bits)
        active = torch.arange(len(llrs), device=llrs.device)
        before = llrs.new_zeros(len(llrs))
        for _ in range(_MAX_ITERATIONS):
            for layer, held in zip(self.layers, messages, strict=True):
                step = max(1, _MESSAGES_PER_CALL // layer.numel())
                for start in range(0, len(active), step):
                    _update(layer, beliefs[start : start + step], held[start : start + step])
            payload = beliefs[:, :bits]
            result[active] = payload
            done = crc_holds(payload > 0)
            if done.any():
                # Trying the CRC alone at each iteration would multiply its false passes.
                done[done.clone()] = self._core_holds(beliefs[done] > 0)
            confidence = payload.abs().sum(-1)
            done |= (confidence - before).abs() <= _STALLED * confidence
            before = confidence
            if done.all():
                break
            if done.any():
                keep = (~done).nonzero().squeeze(-1)
                active, beliefs, before, *messages = (
                    state.index_select(0, keep) for state in (active, beliefs, before, *messages)
                )
        return result

    def _core_holds(self, words: Tensor) -> Tensor:
        """Which of ``words``, bool ``[count, length]``, meet every check of the core rows."""
        ones = [_gather(words, row).sum(1, dtype=torch.uint8) for row in self.core]
        return (torch.cat(ones, 1) & 1).amax(1) == 0


def _gather(values: Tensor, layer: Tensor) -> Tensor:
    """``values[:, layer]``, several times faster than indexing."""
    return values.gather(1, layer.view(1, -1).expand(len(values), -1)).view(-1, *layer.shape)


def _update(layer: Tensor, beliefs: Tensor, messages: Tensor) -> None:
    """Renew one layer's ``messages`` ``[blocks, degree, checks]`` and ``beliefs``, in place."""
    blocks, degree, checks = messages.shape
    incoming = messages.new_empty(degree, blocks, checks)
    torch.sub(_gather(beliefs, layer), messages, out=incoming.transpose(0, 1))
    fresh = _parity_decoder(degree, beliefs.device)(incoming.view(degree, -1).T)
    fresh = fresh.view(blocks, checks, degree).transpose(1, 2)
    change = torch.sub(fresh, messages, out=torch.empty_like(messages))
    messages.add_(change)
    beliefs.scatter_add_(1, layer.view(1, -1).expand(blocks, -1), change.flatten(1))
