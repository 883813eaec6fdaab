"""Sizes of a transport block and the place of each coded bit (TS 38.212, 5.2.2, 5.4.2, 7.2)."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from torchotfs._support import sionna
from torchotfs.coding.mcs import order_and_rate

# Table 5.3.2-1.
_LIFTINGS = sorted(a << j for a in (2, 3, 5, 7, 9, 11, 13, 15) for j in range(8) if a << j <= 384)
# The first two columns of a base graph are never sent.
PUNCTURED_COLUMNS = 2
# The first rows of both base graphs, which between them cover every information bit.
CORE_ROWS = 4
_BLOCK_CRC_BITS = 24
# The largest payload that takes its size from a table, a 16-bit CRC and, by rate, base graph 2.
_SMALL_PAYLOAD = 3824


@dataclass(frozen=True)
class Layout:
    """How a transport block is cut into code blocks.

    Attributes:
        info_bits: Payload of the transport block, A.
        bits_per_symbol: Modulation order, Q_m.
        base_graph: 1 or 2.
        block_bits: Input of each code block with its CRC and without fillers, K'.
        lengths: Bits sent for each code block, E_r, the longest last.
    """

    info_bits: int
    bits_per_symbol: int
    base_graph: int
    block_bits: int
    lengths: tuple[int, ...]

    @property
    def blocks(self) -> int:
        """The number of code blocks, C."""
        return len(self.lengths)

    @property
    def crc(self) -> str:
        """Sionna's name for the CRC of the transport block."""
        return "CRC24A" if self.info_bits > _SMALL_PAYLOAD else "CRC16"

    @property
    def block_crc(self) -> str:
        """Sionna's name for the CRC that ends a code block."""
        return "CRC24B" if self.blocks > 1 else self.crc

    @property
    def lifting(self) -> int:
        """The size of a circulant, Z_c."""
        bits = self.block_bits
        narrow = 10 if bits > 640 else 9 if bits > 560 else 8 if bits > 192 else 6
        columns = 22 if self.base_graph == 1 else narrow
        return next(size for size in _LIFTINGS if columns * size >= bits)

    @property
    def parity_start(self) -> int:
        """Place of the first parity bit in a codeword, K. Fillers lie from K' up to it."""
        return (22 if self.base_graph == 1 else 10) * self.lifting

    @property
    def buffer_bits(self) -> int:
        """Length of the circular buffer without its fillers."""
        parity_columns = 46 if self.base_graph == 1 else 42
        return self.block_bits + (parity_columns - PUNCTURED_COLUMNS) * self.lifting

    @property
    def share(self) -> int:
        """Bits of the payload and its CRC that each code block carries."""
        return self.block_bits - (_BLOCK_CRC_BITS if self.blocks > 1 else 0)

    @functools.cached_property
    def used_bits(self) -> int:
        """Bits of a codeword up to the last that is sent, in whole columns."""
        last = int(self.in_codeword(np.array(min(self.lengths[-1], self.buffer_bits) - 1)))
        # Checks whose own parity bit is not sent add nothing, but for those of the core.
        size = self.lifting
        return max((last // size + 1) * size, self.parity_start + CORE_ROWS * size)

    def in_codeword(self, place: np.ndarray) -> np.ndarray:
        """Where places of the circular buffer lie in the codeword."""
        place = place + PUNCTURED_COLUMNS * self.lifting
        return np.where(place < self.block_bits, place, place + self.parity_start - self.block_bits)

    def sent_bits(self) -> tuple[np.ndarray, np.ndarray]:
        """The code block of each sent bit, and its place in that block's circular buffer."""
        interleaved = [np.arange(n).reshape(self.bits_per_symbol, -1).T for n in self.lengths]
        place = np.concatenate(interleaved).ravel() % self.buffer_bits
        return np.repeat(np.arange(self.blocks), self.lengths), place


@functools.lru_cache(maxsize=1024)
def plan(mcs: int, num_symbols: int, table: int) -> Layout:
    """The layout that fills ``num_symbols`` symbols with a scheme."""
    order, rate = order_and_rate(mcs, table)
    coded_bits = order * num_symbols
    # Sionna's float32 can round N_info of TS 38.214, 5.1.3.2 up to the next size. A whole number
    # is exact, and the fraction matters only just past the table's end.
    wanted = coded_bits * rate
    wanted = math.floor(wanted) if wanted > _SMALL_PAYLOAD + 1 else wanted
    with sionna.building():
        size, block_bits, *_, lengths = sionna.phy().nr.utils.calculate_tb_size(
            order, rate, target_tb_size=wanted, num_coded_bits=coded_bits, device="cpu"
        )
    # By payload and target rate (7.2.2). Sionna's own choice goes by the code block instead.
    small = size <= 292 or (size <= _SMALL_PAYLOAD and rate <= 0.67) or rate <= 0.25
    layout = Layout(int(size), order, 2 if small else 1, int(block_bits), tuple(lengths.tolist()))
    # With less than a column of redundancy the punctured bits come out slowly or never, even
    # without noise.
    needed = layout.block_bits + layout.lifting
    if layout.lengths[0] < needed:
        raise ValueError(
            f"num_symbols={num_symbols} is too small for mcs {mcs} of table {table}: a code block "
            f"of {layout.block_bits} bits needs {needed} coded bits and gets {layout.lengths[0]}; "
            "use more symbols or a lower mcs"
        )
    return layout
