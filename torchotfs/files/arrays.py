"""Named arrays from a user's NumPy, MATLAB or HDF5 file. Nothing is ever unpickled."""

import difflib
import re
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from torchotfs._support.text import printable
from torchotfs.files import limits
from torchotfs.files.formats import hdf5, matlab, npy
from torchotfs.files.formats.tables import xlsx
from torchotfs.files.formats.variables import Variables, as_numbers

FORMAT = 1
"""The newest layout that is understood. Users' files need not state one."""

NAMES = (
    *("gain", "delay", "doppler", "doppler_rate", "carrier_frequency", "step", "power_db"),
    *("taps", "frames", "delay_taps", "doppler_taps", "noise_var", "format"),
)
"""The arrays that are read. Any others stay packed."""

TOOLBOX_NAMES = {
    "delay": re.compile(r"pathdelays?"),
    "power_db": re.compile(r"(average|avg|ave)pathgains?(db)?|pathgains?db"),
}
"""What MATLAB's channel objects and their examples call a profile's arrays, in the same units.

Letter case and underscores do not count. ``PathGains`` alone are the complex gains of one draw.
"""

Reader = Callable[[Path, Collection[str], bool], Variables]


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

    @classmethod
    def of(cls, found: Variables, matlab: bool) -> "Arrays":
        """From what a reader found."""
        values = {name: as_numbers(v.values) for name, v in found.items() if v.values is not None}
        for name, array in values.items():
            if not array.size:
                raise ValueError(f"{name} is empty")
        return cls(values, tuple(printable(name) for name in found if name), matlab)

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


def _form(path: Path) -> tuple[str, Reader] | None:
    """The name of a file's form and its reader, by content."""
    with path.open("rb") as stream:
        start = stream.read(matlab.HEADER_BYTES)
    suffix = path.suffix.lower()
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return ".npz", npy.read_npz
    if start.startswith(npy.SIGNATURE):
        return ".npy", npy.read_npy
    if start[matlab.HEADER_BYTES - 4 :] in matlab.BYTE_ORDERS:
        return "MATLAB", matlab.read_v5
    if hdf5.is_hdf5(path):
        if hdf5.is_matlab(path):
            return "MATLAB v7.3", partial(hdf5.read_hdf5, matlab=True)
        return "HDF5", hdf5.read_hdf5
    if suffix == ".mat":
        raise ValueError("not a MATLAB v5 or v7.3 file; save it with -v7 or -v7.3")
    if suffix in (".npz", ".npy"):
        raise ValueError("not a NumPy file; save arrays with numpy.save or numpy.savez")
    if suffix in (".h5", ".hdf5"):
        raise ValueError("not an HDF5 file")
    return None


def read_variables(path: Path, wanted: Collection[str] = (), *, search: bool = False) -> Variables:
    """What a file holds, with values for those ``wanted``. ``search`` looks into all of it."""
    if (found := _form(path)) is None:
        raise ValueError("not an .npy, .npz, .mat or .h5 file")
    form, read = found
    try:
        return read(path, wanted, search)
    except limits.RefusedError:
        raise
    except Exception as error:  # zipfile, zlib, NumPy and h5py raise a dozen kinds on damage.
        raise ValueError(f"damaged {form} file ({str(error) or 'cut short'})") from error


def _toolbox_profile(path: Path, found: Variables) -> Variables:
    """A profile's arrays under our names, if the file has both under MATLAB's."""
    theirs = {
        ours: [name for name in found if pattern.fullmatch(name.lower().replace("_", ""))]
        for ours, pattern in TOOLBOX_NAMES.items()
    }
    if not all(theirs.values()):
        return {}
    for ours, exact in ("delay", "PathDelays"), ("power_db", "AveragePathGains"):
        theirs[ours] = [exact] if exact in found else theirs[ours]
        if len(theirs[ours]) > 1:
            raise ValueError(f"{' and '.join(theirs[ours])} may each be the {ours}; keep one")
    read = read_variables(path, [name for (name,) in theirs.values()])
    profile = {ours: read[name] for ours, (name,) in theirs.items()}
    if (np.abs(as_numbers(np.asarray(profile["delay"].values))) >= 1).any():
        warnings.warn(f"{theirs['delay'][0]} is read in seconds, and reaches 1 s", stacklevel=2)
    return profile


def read_arrays(path: Path) -> Arrays | None:
    """The arrays of a file, or ``None`` if neither its content nor its name says it has any."""
    if (form := _form(path)) is None:
        return None
    found = read_variables(path, NAMES)
    if xlsx.WORKBOOK in found:
        return None
    if "content.xml" in found or "xl/workbook.bin" in found:
        raise ValueError("this kind of spreadsheet is not read; save it as .xlsx or .csv")
    if not found.keys() & {"delay", "gain", "taps"}:
        found |= _toolbox_profile(path, found)
    arrays = Arrays.of(found, form[0].startswith("MATLAB"))
    if "format" in arrays.values and not arrays.scalar("format") <= FORMAT:
        raise ValueError(
            f"format {arrays.scalar('format'):g} is newer than format {FORMAT}, which this "
            "version reads; upgrade torchotfs"
        )
    return arrays
