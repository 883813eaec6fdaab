"""NumPy's ``.npy`` and ``.npz`` files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import IO

import numpy as np

from torchotfs.files import limits
from torchotfs.files.formats.variables import Variable, Variables, check_count, precision

SIGNATURE = b"\x93NUMPY"

BARE = "array"
"""The name given to the one array of an ``.npy`` file."""


def _variable(name: str, stream: IO[bytes], size: int, budget: limits.Budget | None) -> Variable:
    """The array in a stream of ``size`` bytes, with its values if there is a ``budget``."""
    npy = np.lib.format
    short = npy.read_magic(stream) == (1, 0)
    shape, _, stored = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(stream)
    dtype = precision(stored)
    if budget is None:
        return Variable(shape, dtype)
    if dtype is None:
        raise limits.not_numbers(name)
    # NumPy allocates whatever the header claims.
    if math.prod(shape) * stored.itemsize != size - stream.tell():
        raise EOFError(f"{name} does not have the size that it states")
    budget.take(math.prod(shape) * max(dtype.itemsize, stored.itemsize))
    stream.seek(0)
    return Variable(shape, dtype, npy.read_array(stream, allow_pickle=False))


def read_npy(path: Path, wanted: Collection[str], search: bool) -> Variables:
    """The one array of an ``.npy`` file, with its values if ``BARE`` is ``wanted``."""
    with path.open("rb") as stream:
        budget = limits.Budget() if BARE in wanted else None
        return {BARE: _variable(BARE, stream, path.stat().st_size, budget)}


def read_npz(path: Path, wanted: Collection[str], search: bool) -> Variables:
    """Every member by name. Those not ``wanted`` stay packed; ``search`` reads their headers."""
    found: Variables = {}
    budget = limits.Budget()
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            found[name] = Variable()
            if search:
                check_count(found)
            if name in wanted or (search and name != member.filename):
                limits.check_packing(member)
                with archive.open(member) as stream:
                    allowed = budget if name in wanted else None
                    found[name] = _variable(name, stream, member.file_size, allowed)
    return found
