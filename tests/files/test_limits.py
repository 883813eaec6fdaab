"""Files past the size limits."""

import io
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest

from tests.files.samples import every_form
from torchotfs.files import limits
from torchotfs.files.channels import load_paths


def huge_npz(path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (2**28,)}
    np.lib.format.write_array_header_1_0(header, fields)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("gain.npy", header.getvalue())


def huge_v7(path):
    body = struct.pack("<10I2H4s", 14, 2**31, 6, 8, 6, 0, 5, 8, 2**14, 2**14, 1, 4, b"gain")
    packed = zlib.compress(body)
    path.write_bytes(bytes(124) + b"\0\1IM" + struct.pack("<2I", 15, len(packed)) + packed)


def huge_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("gain", (2**14, 2**14), "f8", chunks=(64, 64))


def huge_broadcast(path):
    with path.open("wb") as stream:
        np.savez(stream, gain=np.ones((2**14, 1, 1)), delay=np.ones((2**14, 1)), doppler=[0])


def huge_file(path, size=limits.MAX_FILE_BYTES):
    with path.open("wb") as stream:
        stream.truncate(size + 1)


def huge_table(path):
    huge_file(path, limits.MAX_TABLE_BYTES)


@pytest.mark.parametrize(
    "write", [huge_npz, huge_v7, huge_v73, huge_broadcast, huge_file, huge_table]
)
def test_an_oversized_file_is_refused_before_memory_is_taken(tmp_path, write):
    write(tmp_path / "huge")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"above the limit|size that it states"):
            load_paths(tmp_path / "huge")
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


@every_form
def test_the_unpacked_limit_counts_all_arrays_together(saved, form, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 2**20)
    zeros = np.zeros(2**16)  # Half the limit.
    with pytest.raises(ValueError, match=r"unpack to 1\.\d MiB, above the limit of 1 MiB"):
        load_paths(saved(form, gain=zeros, delay=zeros, doppler=zeros))
