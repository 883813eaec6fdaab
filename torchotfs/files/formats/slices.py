"""Channel state in an ``.npy`` or HDF5 file of any size, read a stretch at a time."""

import math
from functools import partial
from pathlib import Path

import numpy as np

from torchotfs._support import checks
from torchotfs.channel.measured.resampling import usual_step
from torchotfs.files.formats import hdf5, npy
from torchotfs.files.formats.axes import ANTENNA, BATCH, SNAPSHOT, SUBCARRIER
from torchotfs.files.formats.layout import Layout
from torchotfs.files.formats.times import TIMES, nearest, read_times
from torchotfs.files.formats.variables import as_numbers
from torchotfs.files.limits import RefusedError

SAMPLE = 256
"""Snapshots of the first link from which the units of all are told."""


def _is_npy(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(npy.SIGNATURE)) == npy.SIGNATURE


def can_slice(path: Path) -> bool:
    """Whether it is an ``.npy`` or a plain HDF5 file."""
    return _is_npy(path) or (hdf5.is_hdf5(path) and not hdf5.is_matlab(path))


class Slices:
    """The links of such a file. ``axes`` and ``array`` are those of ``load_response``.

    Attributes:
        shape: Links, antennas, snapshots and subcarriers.
        timestamps: Of the snapshots, if the file has them.
        step: Their usual distance.
    """

    def __init__(self, path: Path, axes: str | None, array: str | None) -> None:
        self.path, self._bare = path, _is_npy(path)
        read = partial(npy.read_npy if self._bare else hdf5.read_hdf5, path, search=True)
        self._layout = layout = Layout(read, axes or None, array)
        variables = layout.variables
        sizes = variables[layout.names[0]].shape
        if len({variables[name].shape for name in layout.names}) > 1:
            raise ValueError(f"the parts {layout.name} must be of one shape")
        by_axis = [
            [size for size, name in zip(sizes, layout.axes, strict=True) if name == axis]
            for axis in (BATCH, ANTENNA, SNAPSHOT, SUBCARRIER)
        ]
        self._batch, self.shape = by_axis[0], tuple(map(math.prod, by_axis))
        layout.settle(self._blocks(0, 0, SAMPLE))
        name, step = layout.names[0], None
        if (at := nearest(variables, name, "step")) and nearest(variables, name, TIMES):
            stored = read([at])[at].values
            step = checks.positive("step", np.squeeze(np.asarray(stored, float)).tolist())
        self.timestamps = times = read_times(variables, read, name, self.shape[2], step)
        self.step = None if times is None else step or usual_step(times)

    def read(self, link: int, start: int, stop: int) -> np.ndarray:
        """Those snapshots of one link, ``[A, stop − start, C]``. Any with a NaN are zeros."""
        values = self._layout.values(self._blocks(link, start, stop))
        values = values.reshape(self.shape[1], -1, self.shape[3])
        if np.isinf(values).any():
            raise ValueError(
                f"{self.path}: link {link} is not finite within snapshots {start} to {stop - 1}"
            )
        null = (absent := np.isnan(values)).all(-2, keepdims=True)
        return np.where(null | (absent & ~null).any(-1, keepdims=True), 0, values)

    def _blocks(self, link: int, start: int, stop: int) -> list[np.ndarray]:
        places = iter(np.unravel_index(link, self._batch) if self._batch else ())
        index = []
        for axis in self._layout.axes:
            first = int(next(places)) if axis == BATCH else 0
            index.append(
                {BATCH: slice(first, first + 1), SNAPSHOT: slice(start, stop)}.get(
                    axis, slice(None)
                )
            )
        return [as_numbers(self._block(name, tuple(index))) for name in self._layout.names]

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
