"""Files that are damaged, foreign, or hold more than numbers."""

import random
import struct
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from tests.files.samples import drive_arrays, every_form, path_arrays
from torchotfs.files.channels import load_channel, load_drive, load_paths


def test_objects_are_never_unpickled_and_other_variables_do_no_harm(saved, tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "unpickled",)

    load_paths(saved("npz", **path_arrays(1), note=np.array([Marker()])))
    with pytest.raises(ValueError, match="gain must be a full array of numbers"):
        load_paths(saved("npz", **path_arrays(1) | {"gain": np.array([Marker()])}))
    assert not (tmp_path / "unpickled").exists()
    scipy.io.savemat(tmp_path / "a.mat", {"note": "text", "setup": {"a": 1}} | path_arrays(2))
    assert load_paths(tmp_path / "a.mat").gain.shape == (2,)


def test_a_matlab_file_cannot_point_at_another_file(saved, tmp_path):
    (tmp_path / "other").write_bytes(bytes(8))
    path = saved("v7.3", delay=0, doppler=0)
    with h5py.File(path, "r+") as file:
        file.create_dataset("gain", (1, 1), "f8", external=[(tmp_path / "other", 0, 8)])
    with pytest.raises(ValueError, match="another file"):
        load_paths(path)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.csv"])
def test_a_missing_empty_or_foreign_file_is_named(tmp_path, name):
    with pytest.raises(FileNotFoundError, match=f"{name}: no such file$"):
        load_channel(tmp_path / name)
    for content, message in (b"", "the file is empty"), (bytes(range(256)), "(not|neither) a"):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(ValueError, match=f"{name}: {message}"):
            load_channel(tmp_path / name)
    with pytest.raises(ValueError, match="folder"):
        load_channel(tmp_path)


@every_form
@pytest.mark.filterwarnings("ignore:the array")
def test_a_damaged_file_loads_or_gives_one_line(saved, form):
    path, source = saved(form, **drive_arrays(3, 2)), random.Random(0)
    whole, refused = path.read_bytes(), 0
    for _ in range(150):
        data = bytearray(whole)
        data[source.randrange(len(data))] = source.randrange(256)
        path.write_bytes(data[: source.choice([None, source.randrange(len(data))])])
        try:
            load_drive(path)
        except ValueError as error:
            assert str(error).startswith(f"{path}: ") and str(error).isprintable()
            refused += 1
    assert refused > 50


@pytest.mark.parametrize("flush", [zlib.Z_SYNC_FLUSH, zlib.Z_FULL_FLUSH])
def test_a_stream_without_its_end_marker_is_read_as_scipy_does_but_a_cut_one_is_not(saved, flush):
    path = saved("v6", H=path_arrays(5, 6)["gain"])
    header, variable = path.read_bytes()[:128], path.read_bytes()[128:]

    def write(content, missing=0):
        stream = zlib.compressobj()
        packed = stream.compress(content) + stream.flush(flush)
        path.write_bytes(header + struct.pack("<2I", 15, len(packed) + missing) + packed)

    write(variable)
    np.testing.assert_array_equal(load_channel(path).values, scipy.io.loadmat(path)["H"])
    for content, missing in (variable[:-1], 0), (variable + bytes(64), 0), (variable, 6):
        write(content, missing)
        with pytest.raises(ValueError, match=r"damaged MATLAB file .* cut short"):
            load_channel(path)
