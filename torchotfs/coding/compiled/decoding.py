"""Descrambling, rate recovery, layered belief propagation and CRCs in one kernel.

LLRs are int16 here, and ``log P(0)/P(1)``, so that a sign bit is a code bit. The loops run along
the checks of one row of circulants. Numba widens every result to 64 bits; casting it back lets the
compiler use 16-bit lanes. An unsigned index needs no test for counting from the end.

A message is about a product of LLRs, so those of weak LLRs round to zero, though their signs may
be right. A block that fails with few checks against it is therefore tried again, amplified.
"""

from typing import Any

import numpy as np
from numpy import int16, uint64

from torchotfs._support.kernels import kernel, step

# Steps in an LLR of 1. With so many, log(1 + e^−x) is close to (_REACH − x)³ / 2^17 steps.
_UNIT = 34
_REACH = 147
# Bound on a sent LLR and on a message. A column has at most 30 checks, so no belief overflows.
_LIMIT = 20 * _UNIT
# The belief in a filler bit, which its 16 checks at most neither overturn nor overflow.
_CERTAIN = 16_000
# The bits past the two least reliable share a message, which holds their own parts too. This makes
# up for that. It matters little for true LLRs, and by 0.3 dB for LLRs of half their true size.
_OWN_PART = _UNIT
# A second try amplifies LLRs below 1 to this size on average, which even 19 to a check survive.
_AMPLIFIED = 8
# Parts of an LLR of 1 in which that average is taken.
_FINE = 4096
# A smaller LLR says nothing: its probability is ½ in float32.
_FAINTEST = np.float32(2**-24)
# It needs, and lasts while, less than this share of the core checks is broken. Noise breaks half.
_BROKEN = 0.125
# Steps that a belief must pass for its sign to count against a check.
_DOUBTFUL = 2
# What a row knows of each check lies in one array, at distances that the compiler can see.
_LANES = 384
_LEAST, _SECOND, _REST, _SIGN, _TO_LEAST, _TO_SECOND, _FRESH, _END = range(0, 8 * _LANES, _LANES)


@step
def _tail(x: Any) -> Any:
    """1,024 times log(1 + e^−x), in steps."""
    left = max(int16(_REACH - x), int16(0))
    return int16(int16(int16(left * left) >> 7) * left)


@step
def _box_plus(a: Any, b: Any) -> Any:
    """The reliability of the sum of two bits, from theirs."""
    low, high = min(a, b), max(a, b)
    loss = int16(_tail(int16(high - low)) - _tail(int16(high + low)) + 512)
    return int16(low - int16(loss >> 10))


@step
def _size(x: Any) -> Any:
    return min(max(x, int16(-x)), int16(_LIMIT))


@step
def _update_row(
    edges: Any,
    first: int,
    last: int,
    size: int,
    width: int,
    beliefs: Any,
    messages: Any,
    row: Any,
    keep_signs: bool,
) -> None:
    """Renew the messages of the edges ``first`` to ``last``, and the beliefs of their columns.

    The two least reliable bits of a check get the box-plus of all the others. The rest share one
    message. A column is stored twice in a row, turned as its last edge left it, so that each cyclic
    shift is a slice. With ``keep_signs``, a message is zero only if another bit is unknown.
    """
    for i in range(width):
        row[_LEAST + i] = row[_SECOND + i] = row[_REST + i] = _LIMIT
        row[_SIGN + i] = 0
    for edge in range(first, last):
        source, held = edges[edge, 1], edge * width
        # The first edges only fill the places of the two least and the rest.
        if edge < first + 3:
            for i in range(width):
                row[_REST + i] = _take(beliefs, source, messages, held, row, i)
        else:
            for i in range(width):
                other = _take(beliefs, source, messages, held, row, i)
                row[_REST + i] = _box_plus(row[_REST + i], other)
    for i in range(width):
        least, second, rest = row[_LEAST + i], row[_SECOND + i], row[_REST + i]
        row[_TO_LEAST + i], row[_TO_SECOND + i] = _box_plus(second, rest), _box_plus(least, rest)
        row[_REST + i] = _box_plus(least, _box_plus(second, int16(rest + _OWN_PART)))
    if keep_signs:
        for i in range(width):
            row[_TO_LEAST + i] = max(row[_TO_LEAST + i], min(row[_SECOND + i], 1))
            row[_TO_SECOND + i] = max(row[_TO_SECOND + i], min(row[_LEAST + i], 1))
            row[_REST + i] = max(row[_REST + i], min(row[_LEAST + i], 1))
    for edge in range(first, last):
        column, held = edges[edge, 0], edge * width
        for i in range(width):
            incoming = messages[uint64(held + i)]
            to_least, to_second, message = row[_TO_LEAST + i], row[_TO_SECOND + i], row[_REST + i]
            message = to_second if _size(incoming) == row[_SECOND + i] else message
            message = to_least if _size(incoming) == row[_LEAST + i] else message
            message = int16(-message) if int16(incoming ^ row[_SIGN + i]) < 0 else message
            messages[uint64(held + i)] = message
            beliefs[uint64(column + i)] = row[_FRESH + i] = int16(incoming + message)
        for i in range(width):
            beliefs[uint64(column + size + i)] = row[_FRESH + i]


@step
def _take(beliefs: Any, source: int, messages: Any, held: int, row: Any, i: int) -> Any:
    """Let check ``i`` hear one more bit. Returns the reliability that is not among its least."""
    incoming = int16(beliefs[uint64(source + i)] - messages[uint64(held + i)])
    messages[uint64(held + i)] = incoming
    row[_SIGN + i] ^= incoming
    own, least, second = _size(incoming), row[_LEAST + i], row[_SECOND + i]
    row[_LEAST + i] = min(least, own)
    row[_SECOND + i] = min(second, max(least, own))
    return max(second, own)


@step
def _core_holds(edges: Any, core: Any, size: int, beliefs: Any, row: Any) -> bool:
    """Whether the beliefs meet every check of the core rows."""
    for index in range(len(core)):
        for i in range(size):
            row[i] = 0
        for edge in range(core[index, 0], core[index, 1]):
            source = edges[edge, 2]
            for i in range(size):
                row[i] ^= beliefs[uint64(source + i)]
        unmet = int16(0)
        for i in range(size):
            unmet = int16(unmet | row[i])
        if unmet < 0:
            return False
    return True


@step
def _contradicted(edges: Any, core: Any, size: int, beliefs: Any, row: Any) -> bool:
    """Whether beliefs that are more than rounding break many checks of the core rows."""
    broken = 0
    for index in range(len(core)):
        for i in range(size):
            row[_SIGN + i], row[_LEAST + i] = 0, _LIMIT
        for edge in range(core[index, 0], core[index, 1]):
            source = edges[edge, 2]
            for i in range(size):
                belief = beliefs[uint64(source + i)]
                row[_SIGN + i] ^= belief
                row[_LEAST + i] = min(row[_LEAST + i], _size(belief))
        for i in range(size):
            broken += (row[_SIGN + i] < 0) & (row[_LEAST + i] > _DOUBTFUL)
    return broken >= _BROKEN * len(core) * size


@step
def _quantise(llrs: Any, signs: Any, gain: float, steps: Any) -> None:
    """Descrambled LLRs, times ``gain``, in steps."""
    unit, limit = np.float32(gain * _UNIT), np.float32(_LIMIT)
    for i in range(len(llrs)):
        steps[i] = np.int32(np.rint(min(max(-unit * signs[i] * llrs[i], -limit), limit)))


@step
def _amplify(llrs: Any, signs: Any, steps: Any) -> None:
    """The steps of a second try, in which every LLR that says anything keeps its sign."""
    weak = np.int32(1)  # A sum of whole numbers vectorises.
    for i in range(len(llrs)):
        weak = np.int32(weak + np.int32(min(abs(llrs[i]), np.float32(1)) * np.float32(_FINE)))
    _quantise(llrs, signs, _AMPLIFIED * _FINE * len(llrs) / weak, steps)
    for i in range(len(llrs)):
        llr = signs[i] * llrs[i]
        steps[i] += int16(llr < -_FAINTEST) - int16(llr > _FAINTEST)


@step
def _load(word: Any, turns: Any, size: int, stride: int, beliefs: Any) -> None:
    """Store each column of a codeword as its first edge expects it."""
    for column in range(len(turns)):
        turn, done = turns[column], 0
        while done < stride:
            run = min(size - turn, stride - done)
            source, target = column * size + turn, column * stride + done
            for i in range(run):
                beliefs[uint64(target + i)] = word[uint64(source + i)]
            turn, done = 0, done + run


@step
def _stalls(word: Any, before: Any, stalled: float) -> bool:
    """Whether the punctured bits have moved by at most that share. Renews ``before``."""
    moved = total = 0
    for i in range(len(before)):
        moved += abs(word[i] - before[i])
        total += abs(word[i])
        before[i] = word[i]
    return moved <= stalled * total


@step
def _crc_holds(word: Any, weights: Any) -> bool:
    """Whether ``word`` ends in its own CRC, with no bit undetermined."""
    remainder, unknown = np.int32(0), False
    for i in range(len(weights)):
        remainder = np.int32(remainder ^ (weights[i] & (np.int32(word[i]) >> 31)))
        unknown |= word[i] == 0
    return remainder == 0 and not unknown


@step
def _read(beliefs: Any, origins: Any, columns: int, size: int, word: Any) -> None:
    """The beliefs of the first columns, in the order of the codeword."""
    for column in range(columns):
        source, target = origins[column], column * size
        for i in range(size):
            word[uint64(target + i)] = beliefs[uint64(source + i)]


@kernel
def decode(
    start: int,
    stop: int,
    llrs: Any,
    signs: Any,
    places: Any,
    block_starts: Any,
    edges: Any,
    rows: Any,
    core: Any,
    turns: Any,
    origins: Any,
    sizes: tuple[int, int, int, int, int],
    block_weights: Any,
    weights: Any,
    iterations: int,
    stalled: float,
    bits: Any,
    crc_ok: Any,
    posterior: Any,
) -> None:
    """Decode frames. ``Schedule`` and ``Transport`` explain the tables.

    ``posterior`` is filled unless it is empty.
    """
    size, width, block_bits, parity_start, share = sizes
    columns, stride = len(turns), size + width
    steps, word = np.empty(len(signs), int16), np.empty(columns * size, int16)
    beliefs, messages = np.empty(columns * stride, int16), np.empty(len(edges) * width, int16)
    row, before, whole = np.empty(_END, int16), np.empty(2 * size, int16), np.empty_like(steps)
    unit = np.float32(_UNIT)
    for frame in range(start, stop):
        _quantise(llrs[frame], signs, 1.0, steps)
        for block in range(len(block_starts) - 1):
            first, last = uint64(block_starts[block]), uint64(block_starts[block + 1])
            for again in (False, True):
                if again:
                    _amplify(llrs[frame][first:last], signs[first:last], steps[first:last])
                word[:] = 0
                for sent in range(first, last):
                    word[places[sent]] += steps[sent]
                for i in range(len(word)):
                    word[i] = min(max(word[i], int16(-_LIMIT)), int16(_LIMIT))
                word[block_bits:parity_start] = _CERTAIN
                _load(word, turns, size, stride, beliefs)
                messages[:] = 0
                before[:] = 0

                for _ in range(iterations):
                    for r in range(len(rows) - 1):
                        low, high = rows[r], rows[r + 1]
                        _update_row(edges, low, high, size, width, beliefs, messages, row, again)
                    _read(beliefs, origins, parity_start // size, size, word)
                    # Trying the CRC alone at each iteration would multiply its false passes.
                    met = _core_holds(edges, core, size, beliefs, row)
                    decoded = met and _crc_holds(word, block_weights)
                    if decoded or _stalls(word, before, stalled):
                        break
                    if again and _contradicted(edges, core, size, beliefs, row):
                        break

                if again and not decoded:
                    break  # Its beliefs are surer than the LLRs allow, so the first ones stand.
                for i in range(share):
                    whole[uint64(block * share + i)] = word[i]
                if len(posterior):
                    _read(beliefs, origins, columns, size, word)
                    for sent in range(first, last):
                        belief = np.float32(word[places[sent]])
                        posterior[frame, sent] = belief * signs[sent] / -unit
                if decoded or _contradicted(edges, core, size, beliefs, row):
                    break
        for i in range(bits.shape[1]):
            bits[frame, i] = whole[i] < 0
        crc_ok[frame] = _crc_holds(whole, weights)
