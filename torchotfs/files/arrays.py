"""Named arrays from a user's ``.npz`` or ``.mat`` file. Nothing is ever unpickled."""

import difflib
import math
import warnings
import zipfile
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchotfs._support.text import printable
from torchotfs.files import limits, matlab

FORMAT = 1
"""The newest layout that is understood. Users' files need not state one."""

NAMES = (
    *("gain", "delay", "doppler", "doppler_rate", "carrier_frequency", "step", "power_db"),
    *("taps", "frames", "delay_taps", "doppler_taps", "noise_var", "format"),
)
"""The arrays that are read. Any others stay packed."""

HDF5_SIGNATURE, HDF5_OFFSET = b"\x89HDF\r\n\x1a\n", 512


@dataclass(frozen=True)
class Arrays:
    """What a file holds.

    Args:
        values: The arrays among ``NAMES``, in single or double precision.
        names: Of everything in the file.
        matlab: Whether vectors and scalars come as matrices, and trailing ones are dropped.
    """

    values: dict[str, np.ndarray]
    names: tuple[str, ...]
    matlab: bool

    def listing(self) -> str:
        """The names, for a message."""
        return ", ".join(self.names) or "nothing"

    def expect(self, kind: str, required: Collection[str], optional: Collection[str] = ()) -> None:
        """Refuse a file without a ``required`` array, and warn of a misspelt ``optional`` one."""
        missing = [name for name in required if name not in self.values]
        if missing:
            raise ValueError(f"missing {', '.join(missing)} for {kind}; found {self.listing()}")
        others = {name.lower(): name for name in self.names if name not in NAMES}
        for name in optional:
            near = difflib.get_close_matches(name, others, 1, cutoff=0.8)
            if near and name not in self.values:
                message = f"the array {others[near[0]]!r} is ignored; did you mean {name}?"
                warnings.warn(message, stacklevel=2)

    def scalar(self, name: str) -> float:
        """The one real number in an array."""
        array = self.values[name]
        if array.size != 1 or array.dtype.kind == "c":
            raise ValueError(f"{name} must be one real number, got {array.dtype} {[*array.shape]}")
        return float(array.item())

    def vector(self, name: str) -> np.ndarray:
        """An array with one dimension, from a scalar, a row or a column."""
        array = self.values[name]
        if not is_vector(array):
            raise ValueError(f"{name} must be a vector, got shape {list(array.shape)}")
        return array.reshape(-1)


def is_vector(array: np.ndarray) -> bool:
    """Whether ``array`` is a scalar, a vector, a row or a column."""
    return array.ndim < 2 or (array.ndim == 2 and 1 in array.shape)


def _read_npz(path: Path, wanted: Collection[str]) -> dict[str, np.ndarray | None]:
    found: dict[str, np.ndarray | None] = {}
    budget, npy = limits.Budget(), np.lib.format
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            found[name] = None
            if name not in wanted:
                continue
            # Python unpacks the other methods without a bound on their output.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise limits.RefusedError(f"{name} is packed as numpy.savez never packs")
            budget.take(member.file_size)
            with archive.open(member) as stream:
                short = npy.read_magic(stream) == (1, 0)
                header = npy.read_array_header_1_0 if short else npy.read_array_header_2_0
                shape, _, dtype = header(stream)
                if dtype.kind not in "iufc":
                    raise limits.not_numbers(name)
                # NumPy allocates whatever the header claims.
                if math.prod(shape) * dtype.itemsize != member.file_size - stream.tell():
                    raise EOFError(f"{name} does not have the size that it states")
                budget.take(math.prod(shape) * (_precision(dtype).itemsize - dtype.itemsize))
                stream.seek(0)
                found[name] = npy.read_array(stream, allow_pickle=False)
    return found


def _precision(dtype: np.dtype) -> np.dtype:
    """A native type that torch computes in."""
    if dtype.kind == "c":
        return np.dtype("c8" if dtype.itemsize == 8 else "c16")
    return np.dtype("f4" if dtype.kind == "f" and dtype.itemsize <= 4 else "f8")


def read_arrays(path: Path) -> Arrays | None:
    """The arrays of a file, or ``None`` if neither its content nor its name says it has any."""
    with path.open("rb") as stream:
        start = stream.read(HDF5_OFFSET + len(HDF5_SIGNATURE))
    suffix = path.suffix.lower()
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        read, form = _read_npz, ".npz"
    elif start[HDF5_OFFSET:] == HDF5_SIGNATURE or (
        suffix == ".mat" and start.startswith(HDF5_SIGNATURE)
    ):
        read, form = matlab.read_v73, "MATLAB v7.3"
    elif start[matlab.HEADER_BYTES - 4 : matlab.HEADER_BYTES] in matlab.BYTE_ORDERS:
        read, form = matlab.read_v5, "MATLAB"
    elif suffix == ".mat":
        raise ValueError("not a MATLAB v5 or v7.3 file; save it with -v7 or -v7.3")
    elif suffix in (".npz", ".npy"):
        raise ValueError("not an .npz archive; save named arrays with numpy.savez")
    else:
        return None
    try:
        found = read(path, NAMES)
    except limits.RefusedError:
        raise
    except Exception as error:  # zipfile, zlib, NumPy and h5py raise a dozen kinds on damage.
        raise ValueError(f"damaged {form} file ({str(error) or 'cut short'})") from error
    if "xl/workbook.xml" in found or "content.xml" in found:
        raise ValueError("this is a spreadsheet; save its table as .csv")
    values = {
        name: np.asarray(array, _precision(array.dtype), order="C")
        for name, array in found.items()
        if array is not None
    }
    for name, array in values.items():
        if not array.size:
            raise ValueError(f"{name} is empty")
    arrays = Arrays(values, tuple(printable(name) for name in found if name), form != ".npz")
    if "format" in values and not arrays.scalar("format") <= FORMAT:
        raise ValueError(
            f"format {arrays.scalar('format'):g} is newer than format {FORMAT}, which this "
            "version reads; upgrade torchotfs"
        )
    return arrays
