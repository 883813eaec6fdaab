"""The turbo loop: estimator, equaliser and decoder in turn, until a frame's CRC holds."""

from typing import Protocol, Self

import torch
from torch import Tensor

from torchotfs.coding.nr import NRCode


class Iteration(Protocol):
    """All that a waveform's receiver holds of B frames after one pass."""

    @property
    def symbols(self) -> Tensor:
        """As equalised, ``[B, T, S]`` for T streams."""

    @property
    def error_var(self) -> Tensor:
        """Of each of them."""

    def __getitem__(self, index: Tensor) -> Self:
        """Some of the frames."""

    def following(self, llrs: Tensor, posterior: Tensor) -> Self:
        """The next pass, once the decoder has turned this one's ``llrs`` into ``posterior``."""


@torch.no_grad()
def turbo(code: NRCode, state: Iteration, iterations: int) -> tuple[Tensor, Tensor]:
    """Bits ``[B, info_bits]`` and ``crc_ok`` ``[B]``, after at most so many ``iterations``."""

    def decoded(state: Iteration) -> tuple[Tensor, ...]:
        llrs = code.llrs(state.symbols.flatten(1), state.error_var.flatten(1))
        return llrs, *code.decode_soft(llrs)

    llrs, bits, crc_ok, posterior = decoded(state)
    failed = ~crc_ok
    for _ in range(iterations - 1):
        if not failed.any():
            break
        state, open_frames = state[failed].following(llrs[failed], posterior[failed]), ~crc_ok
        llrs, bits[open_frames], passed, posterior = decoded(state)
        crc_ok[open_frames], failed = passed, ~passed
    return bits, crc_ok
