"""Channel state in an ``.npy`` or HDF5 file of any size, read a stretch at a time."""

import math
from pathlib import Path

import numpy as np

from torchotfs.files.formats import hdf5, npy, search
from torchotfs.files.formats.axes import (
    ANTENNA,
    BATCH,
    PART,
    SNAPSHOT,
    SUBCARRIER,
    arranged,
    parse_axes,
)
from torchotfs.files.formats.variables import as_numbers, joined
from torchotfs.files.limits import RefusedError, not_numbers


def _begins_with(path: Path, signature: bytes) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(signature)) == signature


def can_slice(path: Path) -> bool:
    """Whether it is an ``.npy`` or a plain HDF5 file."""
    return _begins_with(path, npy.SIGNATURE) or _begins_with(path, hdf5.SIGNATURE)


class Slices:
    """The links of such a file. ``axes`` and ``array`` are those of ``load_response``.

    Attributes:
        shape: Links, antennas, snapshots and subcarriers.
    """

    def __init__(self, path: Path, axes: str | None, array: str | None) -> None:
        self.path, self._bare = path, _begins_with(path, npy.SIGNATURE)
        variables = (npy.read_npy if self._bare else hdf5.read_hdf5)(path, (), True)
        self._names = search.choose(variables, array)
        self._name, self._given = ",".join(self._names), parse_axes(axes) if axes else None
        sizes, dtype, _ = variables[self._names[0]]
        if dtype is None:
            raise not_numbers(self._name)
        if len({variables[name].shape for name in self._names}) > 1:
            raise ValueError(f"the parts {self._name} must be of one shape")
        paired = len(self._names) == 1 and dtype.kind != "c" and sizes[-1:] == (2,)
        # Two values along each axis are enough to have the axes checked.
        sample = np.zeros(
            [min(size, 2) for size in sizes], dtype if self._names[1:] == () else "c8"
        )
        arranged(self._name, sample, self._given, False)

        order = self._given or ["...", ANTENNA, SNAPSHOT, SUBCARRIER]
        if paired and PART not in order and ("..." in order or len(order) < len(sizes)):
            order = [*order, PART]
        if "..." in order:
            at = order.index("...")
            order = order[:at] + [BATCH] * (len(sizes) - len(order) + 1) + order[at + 1 :]
        self._order = order[-len(sizes) :]
        by_axis = [
            [size for size, name in zip(sizes, self._order, strict=True) if name == axis]
            for axis in (BATCH, ANTENNA, SNAPSHOT, SUBCARRIER)
        ]
        self._batch, self.shape = by_axis[0], tuple(map(math.prod, by_axis))

    def read(self, link: int, start: int, stop: int) -> np.ndarray:
        """Those snapshots of one link, ``[A, stop − start, C]``."""
        places = iter(np.unravel_index(link, self._batch) if self._batch else ())
        index = []
        for axis in self._order:
            first = int(next(places)) if axis == BATCH else 0
            index.append(
                {BATCH: slice(first, first + 1), SNAPSHOT: slice(start, stop)}.get(
                    axis, slice(None)
                )
            )
        parts = [as_numbers(self._block(name, tuple(index))) for name in self._names]
        values = arranged(self._name, joined(*parts) if parts[1:] else parts[0], self._given, False)
        values = values.reshape(self.shape[1], -1, self.shape[3])
        values = np.where(np.isnan(values).all(-2, keepdims=True), 0, values)
        if not np.isfinite(values).all():
            raise ValueError(
                f"{self.path}: link {link} is not finite within snapshots {start} to {stop - 1}"
            )
        return values

    def _block(self, name: str, index: tuple[slice, ...]) -> np.ndarray:
        if self._bare:
            return np.array(np.load(self.path, mmap_mode="r", allow_pickle=False)[index])
        import h5py  # It would slow down importing the package.

        with h5py.File(self.path, "r", locking=False) as file:
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                raise RefusedError(f"{name} is a link, which is not followed")
            if file[name].external or file[name].is_virtual:
                raise RefusedError(f"{name} is stored in another file, which is not followed")
            return np.asarray(file[name][index])
