"""HDF5 files: plain ones, and MATLAB's version 7.3. Links to other files are not followed."""

import math
from collections.abc import Collection
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from torchotfs.files.formats.variables import (
    MAX_VARIABLES,
    Variable,
    Variables,
    check_count,
    precision,
)
from torchotfs.files.limits import Budget, RefusedError, not_numbers

SIGNATURE = b"\x89HDF\r\n\x1a\n"

FIRST_BLOCK = 512
"""Bytes of the smallest block that a writer may put before the signature. Others double it."""


def is_hdf5(path: Path) -> bool:
    """Whether a file has the signature in one of the places where it may lie."""
    with path.open("rb") as stream:
        offset = 0
        while (found := stream.read(len(SIGNATURE))) and found != SIGNATURE:
            offset = stream.seek(max(2 * offset, FIRST_BLOCK))
    return bool(found)


def is_matlab(path: Path) -> bool:
    """Whether such a file lists its dimensions backwards: by MATLAB's header, or by its marks."""
    import h5py  # It would slow down importing the package.

    with path.open("rb") as stream:
        if stream.read(6) == b"MATLAB":
            return True
    # Octave's own HDF5 files are taken as they lie, unless they are named as MATLAB's.
    marks = ["MATLAB_class", *["OCTAVE_NEW_FORMAT"] * (path.suffix.lower() == ".mat")]
    try:
        with h5py.File(path, "r", locking=False) as file:
            own = (x for x in file if isinstance(file.get(x, getlink=True), h5py.HardLink))
            return any(mark in file[x].attrs for x in islice(own, MAX_VARIABLES) for mark in marks)
    except Exception:  # The reader names the damage.
        return False


def _described(dataset: Any, matlab: bool) -> Variable:
    text = dataset.attrs.get("MATLAB_class") in (b"char", "char")
    if text or "MATLAB_object_decode" in dataset.attrs or dataset.shape is None:
        return Variable()
    if dataset.attrs.get("MATLAB_empty"):  # Its shape is stored in place of its values.
        return Variable((0,), np.dtype("f8"))
    # HDF5 is row-major, so MATLAB lists its dimensions backwards there.
    return Variable(dataset.shape[:: -1 if matlab else 1], precision(dataset.dtype))


def _with_values(name: str, dataset: Any, matlab: bool, budget: Budget) -> Variable:
    shape, dtype, _ = _described(dataset, matlab)
    if dtype is None:
        raise not_numbers(name)
    if dataset.external or dataset.is_virtual:
        raise RefusedError(f"{name} is stored in another file, which is not followed")
    budget.take(max(math.prod(shape), math.prod(dataset.chunks or ())) * dtype.itemsize)
    values = np.asarray(dataset[()]) if math.prod(shape) else np.empty(0)
    return Variable(shape, dtype, values.T if matlab else values)


def _scalar_attributes(prefix: str, item: Any) -> Variables:
    """Attributes that are one number: where units are often kept."""
    found = {}
    for name in item.attrs:
        stored = item.attrs.get_id(name)
        if stored.shape in ((), (1,), (1, 1)) and stored.dtype.kind in "iuf":
            value = np.asarray(item.attrs[name], "f8")
            found[f"{prefix}{name}"] = Variable((), value.dtype, value.reshape(()))
    return found


def read_hdf5(path: Path, wanted: Collection[str], search: bool, matlab: bool = False) -> Variables:
    """Everything at the top by name, with values for those ``wanted``.

    With ``search``, also what groups hold, and a plain file's attributes that are one number.
    """
    import h5py  # It would slow down importing the package.

    budget = Budget()
    with h5py.File(path, "r", locking=False) as file:
        # h5py gives bytes for a name that is not UTF-8, and MATLAB's own groups begin with #.
        found = {name: Variable() for name in map(str, file) if not name.startswith("#")}
        for name in (name for name in found if name in wanted):
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                raise RefusedError(f"{name} is a link, which is not followed")

        def visit(name: str | bytes) -> None:
            if isinstance(name, str) and not name.startswith("#"):
                item = file[name]
                is_array = isinstance(item, h5py.Dataset)
                found[name] = _described(item, matlab) if is_array else Variable()
                found.update({} if matlab else _scalar_attributes(f"{name}/", item))
                check_count(found)

        if search:
            found = ({} if matlab else _scalar_attributes("", file)) | found
            file.visit(visit)  # It follows hard links alone, each once.
        for name in [name for name in found if name in wanted and found[name].values is None]:
            if not isinstance(file[name], h5py.Dataset):
                raise not_numbers(name)
            found[name] = _with_values(name, file[name], matlab, budget)
    return found
