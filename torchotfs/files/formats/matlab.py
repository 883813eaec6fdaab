"""Numeric arrays from MATLAB's version 5 files, in MATLAB's own shapes.

Version 5 (what ``-v6`` and ``-v7`` write) is parsed here, not by ``scipy.io.loadmat``, which
trusts the sizes and type codes in a file: one damaged byte can end the process.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np

from torchotfs.files.formats.variables import Variable, Variables, check_count
from torchotfs.files.limits import Budget, not_numbers

HEADER_BYTES = 128
BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
"""The last four bytes of a version 5 header."""

MATRIX, COMPRESSED, COMPLEX_FLAG, STRUCT, OBJECT = 14, 15, 0x800, 2, 17
STORED = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
"""Type codes of stored numbers. MATLAB stores whole doubles in the smallest type that fits."""

NUMERIC, SINGLE = range(6, 16), 7
"""Class codes of full numeric arrays, and of single precision among them."""

LONG = {14: "i8", 15: "u8"}
"""Class codes of the integers that a double would round."""

PREAMBLE_BYTES = 1024
"""Enough of a variable to hold its class, shape and name."""

MAX_DEPTH = 16
"""Of the structs within structs that are searched."""


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type code and content of each element in ``data``."""
    while len(data) >= 8:
        code, size = struct.unpack_from(f"{order}II", data)
        if code >> 16:  # Up to four bytes share the tag's eight.
            yield code & 0xFFFF, data[4:8][: code >> 16]
            data = data[8:]
        elif code == COMPRESSED and len(data) < 8 + size:
            raise EOFError("a variable is cut short")
        else:
            yield code, data[8 : 8 + size]
            data = data[8 + size + (0 if code == COMPRESSED else -size % 8) :]


def _describe(parts: Iterator[tuple[int, memoryview]], order: str) -> tuple[int, list[int], str]:
    """The flags, shape and name with which a variable begins."""
    (flags,) = struct.unpack_from(f"{order}I", next(parts)[1])
    shape = [] if flags & 0xFF == OBJECT else np.frombuffer(next(parts)[1], f"{order}u4").tolist()
    return flags, shape, bytes(next(parts)[1][:PREAMBLE_BYTES]).decode("latin-1")


def _unpacked(packed: memoryview, size: int) -> memoryview:
    stream = zlib.decompressobj()
    data = stream.decompress(packed, size + 16)
    # Only at its end is a stream's checksum tested, but some writers flush and never end it.
    if not stream.eof and len(data) != size + 8:
        raise EOFError("a variable is cut short")
    return memoryview(data)[8:]


def _values(
    name: str, parts: Iterator[tuple[int, memoryview]], order: str, variable: Variable
) -> np.ndarray:
    values = np.empty(math.prod(variable.shape), variable.dtype)
    for component in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
        stored, numbers = next(parts)
        if len(numbers) != values.size * np.dtype(STORED[stored]).itemsize:
            raise EOFError(f"{name} is cut short")
        component[:] = np.frombuffer(numbers, order + STORED[stored])
    return values.reshape(variable.shape, order="F")


def _fields(
    parts: Iterator[tuple[int, memoryview]], order: str
) -> Iterator[tuple[str, memoryview]]:
    """The name and content of each field of a struct."""
    (width,) = struct.unpack_from(f"{order}I", next(parts)[1])
    names = next(parts)[1]
    for start in range(0, len(names), width or 1):
        name = bytes(names[start : start + width][:PREAMBLE_BYTES]).partition(b"\0")[0]
        if (field := next(parts, None)) is None:
            raise EOFError("a struct is cut short")
        yield name.decode("latin-1"), field[1]


def _dtype(flags: int) -> np.dtype | None:
    if flags & 0xFF not in NUMERIC:
        return None
    real = np.dtype("f4" if flags & 0xFF == SINGLE else "f8")
    return np.result_type(real, np.complex64) if flags & COMPLEX_FLAG else real


def read_v5(path: Path, wanted: Collection[str], search: bool) -> Variables:
    """Every variable by name, with values for those ``wanted``. ``search`` opens structs."""
    data, budget = memoryview(path.read_bytes()), Budget()
    order = BYTE_ORDERS[bytes(data[HEADER_BYTES - 4 : HEADER_BYTES])]
    found: Variables = {}

    def visit(content: memoryview, packed: bool, field: str = "", depth: int = 0) -> None:
        preamble, size = content, len(content)
        if packed:
            start = zlib.decompressobj().decompress(content[: 64 * PREAMBLE_BYTES], PREAMBLE_BYTES)
            preamble, size = memoryview(start)[8:], struct.unpack_from(f"{order}II", start)[1]
        flags, shape, name = _describe(_elements(preamble, order), order)
        name, dtype = field or name, _dtype(flags)
        found[name] = variable = Variable(tuple(shape), dtype)
        if search:
            check_count(found)
        if name in wanted and dtype is None:
            raise not_numbers(name)
        opens = search and flags & 0xFF == STRUCT and math.prod(shape) == 1 and depth < MAX_DEPTH
        if name not in wanted and not opens:
            return
        needed = 0 if dtype is None else math.prod(shape) * dtype.itemsize
        budget.take(max(size, needed) - (size if depth else 0))  # A struct counted its fields.
        parts = _elements(_unpacked(content, size) if packed else content, order)
        _describe(parts, order)
        if not opens:
            exact = None if flags & COMPLEX_FLAG else LONG.get(flags & 0xFF)
            values = _values(name, parts, order, Variable(variable.shape, np.dtype(exact or dtype)))
            found[name] = variable._replace(values=values)
            return
        for key, inner in _fields(parts, order):
            if len(inner):  # A field that was never set has no content.
                visit(inner, False, f"{name}/{key}", depth + 1)

    for code, content in _elements(data[HEADER_BYTES:], order):
        if code not in (MATRIX, COMPRESSED):
            raise LookupError(f"unknown element {code}")
        visit(content, code == COMPRESSED)
    return found
