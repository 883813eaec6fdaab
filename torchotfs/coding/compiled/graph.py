"""Sionna's parity-check matrix as the tables of circulants that the kernels walk through."""

import functools
import itertools
import operator
from typing import Any

import numpy as np

from torchotfs.coding.layout import CORE_ROWS, Layout

Row = list[tuple[int, int]]
"""Columns and shifts, by column. Check i of the row holds bit (i + shift) mod Z of each column."""

# Checks are padded to whole vectors of int16. The spare lanes repeat the first ones.
_VECTOR = 16


def circulants(layout: Layout, pcm: Any) -> list[Row]:
    """The rows that bear on sent bits, without columns of nothing but fillers."""
    size = layout.lifting
    fillers = range(-(-layout.block_bits // size), layout.parity_start // size)
    rows = []
    for check in range(0, layout.used_bits - layout.parity_start, size):
        bits = sorted(pcm.indices[pcm.indptr[check] : pcm.indptr[check + 1]].tolist())
        rows.append([divmod(bit, size) for bit in bits if bit // size not in fillers])
    return rows


def _starts(rows: list[Row]) -> np.ndarray:
    return np.cumsum([0, *map(len, rows)])


def equations(rows: list[Row]) -> tuple[np.ndarray, np.ndarray]:
    """Circulants ``[edges, 2]``, and the starts of rows that each fix their last column in turn."""
    # In the sum of the core rows, all parity columns but the first cancel.
    first = sorted(functools.reduce(operator.xor, map(set, rows[:CORE_ROWS])))
    rows = [first, *rows[: CORE_ROWS - 1], *rows[CORE_ROWS:]]
    return np.array(list(itertools.chain(*rows))), _starts(rows)


class Schedule:
    """The order of the decoder's work, and where it finds each belief.

    Attributes:
        width: The lifting size, padded. A column takes ``lifting + width`` beliefs.
        edges: ``[edges, 3]``: the start of a circulant's column, and of its shifted bits both when
            its turn comes and between iterations.
        rows: The first edge of each row, and the end of the last.
        core: The first edge and the end of each core row.
        turns: The shift in which each column is stored between iterations.
        origins: Where bit 0 of each column then lies.
    """

    def __init__(self, layout: Layout, rows: list[Row]) -> None:
        size = layout.lifting
        self.width = -(-size // _VECTOR) * _VECTOR
        stride = size + self.width
        # Checks of low degree come first: they are the ones that recover the punctured bits.
        order = sorted(range(len(rows)), key=lambda index: len(rows[index]))
        rows = [rows[index] for index in order]
        self.rows = _starts(rows)
        self.core = np.array([self.rows[order.index(i) :][:2] for i in range(CORE_ROWS)])

        self.turns = np.zeros(layout.used_bits // size, np.int64)
        for column, shift in itertools.chain(*rows):
            self.turns[column] = shift
        self.origins = np.arange(len(self.turns)) * stride + -self.turns % size
        edges, present = [], self.turns.copy()
        for column, shift in itertools.chain(*rows):
            offsets = 0, (shift - present[column]) % size, (shift - self.turns[column]) % size
            edges.append([column * stride + offset for offset in offsets])
            present[column] = shift
        self.edges = np.array(edges, np.int64)
