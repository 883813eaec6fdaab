"""What every reader of arrays reports of each thing in a file."""

from collections.abc import Callable, Collection
from typing import NamedTuple, TypeAlias

import numpy as np

from torchotfs.files.limits import RefusedError

PARTS = (
    ("real", "imag"),
    ("real", "imaginary"),
    ("re", "im"),
    ("r", "i"),
    ("i", "q"),
    ("inphase", "quadrature"),
)
"""What people call the real and the imaginary part."""

MAX_VARIABLES = 10_000
"""In a file that is searched through its structs and groups."""


class Variable(NamedTuple):
    """An array's shape and type, with its values if they were asked for.

    Text, cells, objects and whatever was not looked into have no ``dtype``.
    """

    shape: tuple[int, ...] = ()
    dtype: np.dtype | None = None
    values: np.ndarray | None = None


Variables: TypeAlias = dict[str, Variable]
"""By name. A slash leads into a struct or a group."""

Read: TypeAlias = Callable[[Collection[str]], Variables]
"""Lists a file's variables, with values for those that it is given the names of."""


def check_count(found: Variables) -> None:
    """Refuse a file of more variables than are searched."""
    if len(found) > MAX_VARIABLES:
        raise RefusedError(f"it has more than {MAX_VARIABLES:,} variables; save the array alone")


def _fields(dtype: np.dtype) -> tuple[str, str] | None:
    """The real and the imaginary field of a compound type."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imaginary in PARTS:
        if len(dtype.names or ()) == 2 and names.keys() == {real, imaginary}:
            return names[real], names[imaginary]
    return None


def precision(dtype: np.dtype) -> np.dtype | None:
    """A native type that torch computes in, or ``None`` for what is no number."""
    if fields := _fields(dtype):
        single = all(precision(dtype[field]) == np.float32 for field in fields)
        return np.dtype("c8" if single else "c16")
    if dtype.kind == "c":
        return np.dtype("c8" if dtype.itemsize == 8 else "c16")
    if dtype.kind not in "iuf":
        return None
    return np.dtype("f4" if dtype.kind == "f" and dtype.itemsize <= 4 else "f8")


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Complex numbers from their parts."""
    single = precision(real.dtype) == precision(imaginary.dtype) == np.float32
    values = np.empty(real.shape, "c8" if single else "c16")
    values.real, values.imag = real, imaginary
    return values


def as_numbers(array: np.ndarray) -> np.ndarray:
    """``array`` in its ``precision``, row-major."""
    if fields := _fields(array.dtype):
        return joined(array[fields[0]], array[fields[1]])
    return np.asarray(array, precision(array.dtype), order="C")
