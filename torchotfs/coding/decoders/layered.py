"""Layered belief propagation that stops early for each code block.

A layer joins checks of like degree. Later layers see what earlier ones found, which saves
iterations. This is the decoder of GPUs, and the reference of the compiled one.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchotfs.coding import crc
from torchotfs.coding.layout import CORE_ROWS, PUNCTURED_COLUMNS, Layout

# Loses fewer frames than the 20 flooding iterations that are Sionna's default.
MAX_ITERATIONS = 25
# A block is given up once an iteration moves the LLRs of its punctured bits by less than this
# share. They come from decoding alone, so at low rates they show progress that others hide.
STALLED = 0.005
# Stalled iterations in a row that it takes here. Near a rate of 1 the core rows share a layer, and
# a whole iteration goes into recovering unsent parity bits.
_PATIENCE = 2
# Circulants in one layer, and how many of them may be padding. Smaller layers converge in fewer
# iterations, and cost more calls.
_LAYER_CIRCULANTS = 80
_LAYER_PADDING = 8
# Messages in one update, so that its temporaries stay in the processor's cache.
_MESSAGES_PER_CALL = 1 << 18
# Messages held at once, which bounds memory for any batch.
_MESSAGES_PER_CHUNK = 1 << 22
# Sionna's default bound on an LLR. Past it tanh(x/2) is ±1 in float32.
LLR_LIMIT = 20.0
# The LLR of a filler or padding bit, which no sum of messages overturns.
_CERTAIN = 1e9


def _check_update(messages: Tensor) -> Tensor:
    """The exact box-plus rule, for ``[blocks, degree, checks]`` of ``log P(1)/P(0)``."""
    # tanh(−x/2) = 2/(1 + e^x) − 1, at half the cost of tanh. A sigmoid would be faster still, but
    # its rounding depends on the place in the batch.
    chance = messages.clamp(-LLR_LIMIT, LLR_LIMIT).exp_().add_(1).reciprocal_()
    # A multiple of 2^-24, nudged so that it is never zero.
    soft = chance.mul_(2).sub_(1).add_(1e-12)
    # Just short of one, which bounds a message near 16.
    product = soft.prod(1, keepdim=True).mul_(1 - 2**-22)
    return (soft - product).div_(soft.add_(product)).log_()


def _join(rows: list[Tensor], spare: int) -> Tensor:
    """Rows ``[degree, checks]`` side by side, padded to one degree with variable ``spare``."""
    degree = max(len(row) for row in rows)
    return torch.cat([pad(row, (0, 0, 0, degree - len(row)), value=spare) for row in rows], 1)


def _group(rows: list[Tensor], spare: int) -> list[Tensor]:
    """Join rows of like degree into layers."""
    groups: list[list[Tensor]] = []
    # Checks of low degree come first: they are the ones that recover the punctured bits.
    for row in sorted(rows, key=len):
        last = groups[-1] if groups else []
        padding = sum(len(row) - len(other) for other in last)
        if not last or len(row) * (len(last) + 1) > _LAYER_CIRCULANTS or padding > _LAYER_PADDING:
            groups.append([])
        groups[-1].append(row)
    return [_join(group, spare) for group in groups]


class LayeredDecoder:
    """Decodes the code blocks of one layout on one device, in float32.

    Args:
        layout: Sizes of the code.
        pcm: Its whole parity-check matrix, SciPy CSR.
        device: Of the LLRs.
    """

    def __init__(self, layout: Layout, pcm: Any, device: torch.device) -> None:
        self.layout = layout
        size, length = layout.lifting, layout.used_bits
        pcm = pcm.sorted_indices()
        rows = []
        for start in range(0, length - layout.parity_start, size):
            row = pcm[start : start + size].indices.reshape(size, -1).T
            # A column of nothing but fillers tells a check nothing.
            fillers = (row >= layout.block_bits) & (row < layout.parity_start)
            rows.append(torch.as_tensor(row[~fillers.all(1)], dtype=torch.int64, device=device))
        self.core = _join(rows[:CORE_ROWS], spare=length)
        self.layers = _group(rows, spare=length)
        self.chunk = max(1, _MESSAGES_PER_CHUNK // sum(row.numel() for row in rows))

    def __call__(self, llrs: Tensor, iterations: int) -> Tensor:
        """Final LLRs of codewords ``[blocks, used_bits]``, after ``iterations`` at most.

        Both they and ``llrs`` are ``log P(1)/P(0)``. The latter are zero where nothing was sent.
        """
        return torch.cat([self._decode(chunk, iterations) for chunk in llrs.split(self.chunk)])

    def _decode(self, llrs: Tensor, iterations: int) -> Tensor:
        bits, punctured = self.layout.block_bits, PUNCTURED_COLUMNS * self.layout.lifting
        beliefs = pad(llrs.clamp(-LLR_LIMIT, LLR_LIMIT), (0, 1), value=-_CERTAIN)
        beliefs[:, bits : self.layout.parity_start] = -_CERTAIN
        messages = [llrs.new_zeros(len(llrs), *layer.shape) for layer in self.layers]
        result = torch.zeros_like(llrs)
        active = torch.arange(len(llrs), device=llrs.device)
        idle = torch.zeros_like(active)
        for _ in range(iterations):
            for layer, held in zip(self.layers, messages, strict=True):
                step = max(1, _MESSAGES_PER_CALL // layer.numel())
                for start in range(0, len(active), step):
                    _update(layer, beliefs[start : start + step], held[start : start + step])
            payload = beliefs[:, :bits]
            moved = (result[active, :punctured] - payload[:, :punctured]).abs().sum(-1)
            result.index_copy_(0, active, beliefs[:, :-1])
            # Trying the CRC alone at each iteration would multiply its false passes.
            done = self._core_holds(beliefs)
            if done.any():
                done[done.clone()] = crc.holds(self.layout.block_crc, payload[done])
            stalled = moved <= STALLED * payload[:, :punctured].abs().sum(-1)
            idle = (idle + 1) * stalled
            done |= idle >= _PATIENCE
            if done.all():
                break
            if done.any():
                keep = (~done).nonzero().squeeze(-1)
                active, idle, beliefs, *messages = (
                    state.index_select(0, keep) for state in (active, idle, beliefs, *messages)
                )
        return result

    def _core_holds(self, beliefs: Tensor) -> Tensor:
        """Which blocks meet every check of the core rows. A bit at an LLR of zero meets none."""
        return _gather(beliefs.sign().neg_(), self.core).prod(1).amin(1) > 0


def _gather(values: Tensor, layer: Tensor) -> Tensor:
    """``values[:, layer]``, several times faster than indexing."""
    return values.gather(1, layer.view(1, -1).expand(len(values), -1)).view(-1, *layer.shape)


def _update(layer: Tensor, beliefs: Tensor, messages: Tensor) -> None:
    """Renew one layer's ``messages`` ``[blocks, degree, checks]`` and ``beliefs``, in place."""
    change = _check_update(_gather(beliefs, layer).sub_(messages)).sub_(messages)
    messages.add_(change)
    beliefs.scatter_add_(1, layer.view(1, -1).expand(len(beliefs), -1), change.flatten(1))
