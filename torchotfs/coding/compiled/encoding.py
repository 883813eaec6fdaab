"""CRCs, LDPC encoding, rate matching and scrambling in one kernel. A bit takes a byte."""

from typing import Any

import numpy as np
from numpy import uint8, uint64

from torchotfs._support.kernels import kernel, step


@step
def _end_in_crc(word: Any, count: int, weights: Any) -> None:
    """Follow the first ``count`` bits with their CRC, up to the length of ``weights``."""
    remainder = np.int32(0)
    for i in range(count):
        remainder = np.int32(remainder ^ (weights[i] & -np.int32(word[i])))
    for i in range(count, len(weights)):
        word[i] = remainder & weights[i] != 0


@kernel
def encode(
    start: int,
    stop: int,
    bits: Any,
    flips: Any,
    places: Any,
    block_starts: Any,
    edges: Any,
    rows: Any,
    sizes: tuple[int, int, int],
    block_weights: Any,
    weights: Any,
    coded: Any,
) -> None:
    """Encode frames. ``equations`` and ``Transport`` explain the tables."""
    size, used_bits, share = sizes
    whole, word = np.empty(len(weights), uint8), np.zeros(used_bits, uint8)
    # Each column twice in a row, so that a cyclic shift is a slice.
    twice, parity = np.empty(2 * used_bits, uint8), np.empty(size, uint8)
    for frame in range(start, stop):
        for i in range(bits.shape[1]):
            whole[i] = bits[frame, i] != 0
        _end_in_crc(whole, bits.shape[1], weights)
        for block in range(len(block_starts) - 1):
            for i in range(share):
                word[i] = whole[uint64(block * share + i)]
            _end_in_crc(word, share, block_weights)
            for column in range(edges[rows[1] - 1, 0]):
                _double(word, column * size, size, twice)
            for row in range(len(rows) - 1):
                parity[:] = 0
                last = rows[row + 1] - 1
                for edge in range(rows[row], last):
                    source = 2 * size * edges[edge, 0] + edges[edge, 1]
                    for i in range(size):
                        parity[i] ^= twice[uint64(source + i)]
                target, shift = edges[last, 0] * size, edges[last, 1]
                for i in range(size - shift):
                    word[uint64(target + shift + i)] = parity[i]
                for i in range(shift):
                    word[uint64(target + i)] = parity[uint64(size - shift + i)]
                _double(word, target, size, twice)
            for sent in range(uint64(block_starts[block]), uint64(block_starts[block + 1])):
                coded[frame, sent] = word[places[sent]] != flips[sent]


@step
def _double(word: Any, first: int, size: int, twice: Any) -> None:
    for copy in range(2):
        for i in range(size):
            twice[uint64(2 * first + copy * size + i)] = word[uint64(first + i)]
