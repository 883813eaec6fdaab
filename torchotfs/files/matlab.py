"""Numeric arrays from MATLAB files, in MATLAB's own shapes.

Version 5 (what ``-v6`` and ``-v7`` write) is parsed here, not by ``scipy.io.loadmat``, which
trusts the sizes and type codes in a file: one damaged byte can end the process.
"""

import math
import struct
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchotfs.files.limits import Budget, RefusedError, not_numbers

HEADER_BYTES = 128
BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
"""The last four bytes of a version 5 header."""

MATRIX, COMPRESSED, COMPLEX_FLAG, OBJECT = 14, 15, 0x800, 17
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

PREAMBLE_BYTES = 1024
"""Enough of a variable to hold its class, shape and name."""


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type code and content of each element in ``data``."""
    while len(data) >= 8:
        code, size = struct.unpack_from(f"{order}II", data)
        if code >> 16:  # Up to four bytes share the tag's eight.
            yield code & 0xFFFF, data[4:8][: code >> 16]
            data = data[8:]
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
    if not stream.eof:  # Only at its end is a stream's checksum tested.
        raise EOFError("a variable is cut short")
    return memoryview(data)[8:]


def read_v5(path: Path, wanted: Collection[str]) -> dict[str, np.ndarray | None]:
    """Every variable of a version 5 file by name, with values for those ``wanted``."""
    data, budget = memoryview(path.read_bytes()), Budget()
    order = BYTE_ORDERS[bytes(data[HEADER_BYTES - 4 : HEADER_BYTES])]
    found: dict[str, np.ndarray | None] = {}
    for code, content in _elements(data[HEADER_BYTES:], order):
        preamble, size = content, len(content)
        if code == COMPRESSED:
            start = zlib.decompressobj().decompress(content[: 64 * PREAMBLE_BYTES], PREAMBLE_BYTES)
            preamble, size = memoryview(start)[8:], struct.unpack_from(f"{order}II", start)[1]
        elif code != MATRIX:
            raise LookupError(f"unknown element {code}")
        flags, shape, name = _describe(_elements(preamble, order), order)
        found[name] = None
        if name not in wanted:
            continue
        if flags & 0xFF not in NUMERIC:
            raise not_numbers(name)
        real = np.dtype("f4" if flags & 0xFF == SINGLE else "f8")
        dtype = np.result_type(real, np.complex64) if flags & COMPLEX_FLAG else real
        budget.take(max(size, math.prod(shape) * dtype.itemsize))
        parts = _elements(_unpacked(content, size) if code == COMPRESSED else content, order)
        _describe(parts, order)
        values = np.empty(math.prod(shape), dtype)
        for component in (values.real, values.imag) if flags & COMPLEX_FLAG else (values,):
            stored, numbers = next(parts)
            if len(numbers) != values.size * np.dtype(STORED[stored]).itemsize:
                raise EOFError(f"{name} is cut short")
            component[:] = np.frombuffer(numbers, order + STORED[stored])
        found[name] = values.reshape(shape, order="F")
    return found


def _dataset_values(name: str, dataset: Any, budget: Budget) -> np.ndarray:
    fields = dataset.dtype.names
    types = [dataset.dtype[field] for field in fields] if fields else [dataset.dtype]
    if (
        any(dtype.kind not in "iufc" for dtype in types)
        or fields not in (None, ("real", "imag"))
        or dataset.attrs.get("MATLAB_class") in (b"char", "char")
        or "MATLAB_object_decode" in dataset.attrs
    ):
        raise not_numbers(name)
    if dataset.external or dataset.is_virtual:
        raise RefusedError(f"{name} is stored in another file, which is not followed")
    if dataset.attrs.get("MATLAB_empty"):  # Its shape is stored in place of its values.
        return np.empty(0)
    itemsize = sum(8 if dtype.kind in "iu" else dtype.itemsize for dtype in types)
    budget.take(max(math.prod(dataset.shape), math.prod(dataset.chunks or ())) * itemsize)
    values = np.asarray(dataset[()])
    # HDF5 is row-major, so MATLAB lists its dimensions backwards there.
    return (values["real"] + 1j * values["imag"] if fields else values).T


def read_v73(path: Path, wanted: Collection[str]) -> dict[str, np.ndarray | None]:
    """The same for a version 7.3 file, which is HDF5."""
    import h5py  # It would slow down importing the package.

    budget = Budget()
    with h5py.File(path, "r", locking=False) as file:
        # h5py gives bytes for a name that is not UTF-8, and MATLAB's own groups begin with #.
        names = [name for name in map(str, file) if not name.startswith("#")]
        found: dict[str, np.ndarray | None] = dict.fromkeys(names)
        for name in (name for name in names if name in wanted):
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                raise RefusedError(f"{name} is a link, which is not followed")
            if not isinstance(file[name], h5py.Dataset):
                raise not_numbers(name)
            found[name] = _dataset_values(name, file[name], budget)
    return found
