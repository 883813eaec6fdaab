"""Paths, profiles, drives and taps in every array format."""

import io
import random
import struct
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from torchotfs import Paths, Profile, Taps
from torchotfs.channel.drive import Drive
from torchotfs.files import limits
from torchotfs.files.channels import SAMPLES, load_channel, load_drive, load_paths, load_profile
from torchotfs.files.taps import load_taps, save_taps

MATLAB = ["v6", "v7", "v7.3"]
every_form = pytest.mark.parametrize("form", ["npz", *MATLAB])
matlab_forms = pytest.mark.parametrize("form", MATLAB)


def as_matlab(value):
    """Doubles with at least two dimensions, and no trailing ones after those."""
    array = np.atleast_2d(value) * 1.0
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


@pytest.fixture
def saved(tmp_path):
    def save(form, **arrays):
        path = tmp_path / ("data.npz" if form == "npz" else "data.mat")
        if form == "npz":
            np.savez_compressed(path, **arrays)
            return path
        arrays = {name: as_matlab(value) for name, value in arrays.items()}
        if form != "v7.3":
            scipy.io.savemat(path, arrays, do_compression=form == "v7")
            return path
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in arrays.items():
                parts = np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")
                file[name] = parts if np.iscomplexobj(array) else array.T
                file[name].attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        return path

    return save


def path_arrays(*shape):
    a, b, c, d = np.random.default_rng(0).random((4, *shape))
    return {"gain": a + 1j * b, "delay": c * 1e-6, "doppler": d * 1e3}


def drive_arrays(*shape):
    return path_arrays(*shape) | {"step": 1e-3, "carrier_frequency": 3.5e9}


def tap_arrays(*shape):
    *_, count, rows, columns = shape
    return {
        "taps": path_arrays(*shape)["gain"],
        "frames": np.arange(2 * count).reshape(count, 2) - 3,
        "delay_taps": np.arange(rows) - 1,
        "doppler_taps": np.arange(columns) - 2,
    }


KINDS = {
    "paths": (load_paths, Paths, path_arrays(3)),
    "profile": (load_profile, Profile, {"delay": [0, 1e-6], "power_db": [0, -3]}),
    "drive": (load_drive, Drive, drive_arrays(4, 3)),
    "taps": (load_taps, None, tap_arrays(2, 3, 4)),
}


@every_form
@pytest.mark.parametrize("shape", [(1,), (5,), (3, 5), (2, 3, 4), (1, 2, 3)])
def test_paths_keep_their_values_and_shape(saved, form, shape):
    arrays = path_arrays(*shape) | {"doppler_rate": np.full(shape, 7)}
    paths = load_paths(saved(form, **arrays, carrier_frequency=3_500_000_000))
    assert paths.carrier_frequency == 3.5e9
    for name, array in arrays.items():
        np.testing.assert_array_equal(getattr(paths, name), array + 0.0, strict=True)


@matlab_forms
def test_matlab_rows_and_columns_both_list_paths(saved, form):
    arrays = path_arrays(4)
    paths = load_paths(saved(form, **arrays | {"gain": arrays["gain"][:, None]}))
    assert paths.gain.tolist() == arrays["gain"].tolist()
    paths = load_paths(saved(form, **path_arrays(2, 4) | {"delay": arrays["delay"][:, None]}))
    assert paths.delay.tolist() == [arrays["delay"].tolist()] * 2
    profile = load_profile(saved(form, delay=[[0], [1e-6]], power_db=[0, -3]))
    assert profile == Profile([0, 1e-6], [0, -3])


@every_form
@pytest.mark.parametrize("shape", [(6, 1), (1, 3), (6, 3), (2, 6, 3)])
def test_drives_keep_their_values_and_shape(saved, form, shape):
    arrays = drive_arrays(*shape)
    drive = load_drive(saved(form, **arrays))
    for name, array in arrays.items():
        np.testing.assert_array_equal(getattr(drive, name), array, strict=True)


@every_form
@pytest.mark.parametrize("shape", [(2, 3, 4), (1, 3, 4), (5, 2, 3, 1), (3, 1, 1), (1, 1, 1)])
def test_taps_keep_their_values_and_shape(saved, form, shape):
    arrays = tap_arrays(*shape)
    noise = np.arange(shape[-3]) + 1.0
    taps, frames, noise_var, carrier = load_taps(saved(form, **arrays, noise_var=noise))
    np.testing.assert_array_equal(taps.values, arrays["taps"], strict=True)
    np.testing.assert_array_equal(frames, arrays["frames"], strict=True)
    assert (taps.delay, taps.doppler) == (range(-1, shape[-2] - 1), range(-2, shape[-1] - 2))
    assert noise_var.expand(shape[-3]).tolist() == noise.tolist() and carrier is None


def test_matlab_noise_is_per_frame_or_per_item_as_its_shape_says(saved):
    column = np.ones((3, 1))
    assert load_taps(saved("v7", **tap_arrays(2, 3, 2, 2), noise_var=column))[2].shape == (3,)
    assert load_taps(saved("v7", **tap_arrays(3, 4, 2, 2), noise_var=column))[2].shape == (3, 1)
    with pytest.raises(ValueError, match="per frame or per batch item"):
        load_taps(saved("v7", **tap_arrays(3, 3, 2, 2), noise_var=column))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"delay_taps": [0, 2, 4]}, "delay_taps must be bin indices"),
        ({"delay_taps": [0.5, 1.5, 2.5]}, "delay_taps must be bin indices"),
        ({"frames": [[0, 0.5], [1, 0]]}, "whole numbers"),
        ({"taps": np.ones((2, 4, 3))}, r"shape \[..., 2, 3, 4\]"),
        ({"taps": np.full((2, 3, 4), np.nan)}, "finite"),
        ({"taps": np.ones(0)}, "taps is empty"),
        ({"noise_var": -1}, "negative"),
        ({"noise_var": np.ones((5, 2))}, "noise_var must broadcast"),
        ({"format": 2}, "format 2 is newer"),
    ],
)
def test_inconsistent_taps_are_refused(saved, change, message):
    with pytest.raises(ValueError, match=f"data.npz: .*{message}"):
        load_taps(saved("npz", **tap_arrays(2, 3, 4) | change))


def test_saved_taps_come_back_and_a_failed_save_keeps_them(tmp_path, generator):
    values = torch.randn(2, 3, 4, dtype=torch.complex64, generator=generator).requires_grad_()
    taps, path = Taps(values.conj(), range(-1, 2), range(4)), tmp_path / "predicted.npz"
    save_taps(path, taps, [[5, 0], [6, 1]], noise_var=0.25, carrier_frequency=2e9, method="hold")
    with pytest.raises(ValueError, match="note must be numbers or text"):
        save_taps(path, taps, [[0, 0], [1, 0]], note=object())
    back = load_taps(path)
    assert torch.equal(back.taps.values, values.conj()) and back.taps.delay == range(-1, 2)
    assert (back.frames.tolist(), *back[2:]) == ([[5, 0], [6, 1]], 0.25, 2e9)
    with np.load(path) as arrays:
        assert (arrays["format"], arrays["method"]) == (1, "hold")
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("kind", KINDS)
def test_each_loader_names_the_one_to_use_for_another_kind(saved, kind):
    right, result, arrays = KINDS[kind]
    path = saved("npz", **arrays)
    for load in [load_paths, load_profile, load_drive, load_taps, load_channel]:
        if load is right or (load is load_channel and result):
            assert isinstance(load(path), result or tuple)
            continue
        with pytest.raises(ValueError, match=f"holds [^,]*{kind}, .*use {right.__name__}"):
            load(path)


@every_form
def test_a_missing_array_is_named_beside_those_found(saved, form):
    with pytest.raises(ValueError, match=r"missing delay, doppler for paths; found gain, tau$"):
        load_channel(saved(form, gain=[1], tau=[0]))
    with pytest.raises(ValueError, match="missing carrier_frequency for a drive"):
        load_channel(saved(form, **path_arrays(4, 2), step=1e-3))
    with pytest.warns(UserWarning, match="'carrier_freq' is ignored"):
        load_paths(saved(form, **path_arrays(2), carrier_freq=3.5e9))


@pytest.mark.parametrize("name", SAMPLES)
def test_a_sample_loads_by_name_unless_a_file_has_it(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    drive = load_drive(name)
    assert (drive.gain.shape[:2], drive.step, drive.carrier_frequency) == ((3, 151), 1e-3, 3.5e9)
    Path(name).write_text("delay_us,power_db\n0,0\n")
    assert load_channel(name) == Profile([0], [0])


def test_whole_doubles_in_small_types_and_big_endian_files_are_read(tmp_path):
    def variable(name, code, data):  # Laid out by hand from MATLAB's MAT-File Format.
        body = struct.pack(">8I", 6, 8, 6, 0, 5, 8, 2, 1) + struct.pack(">2I8s", 1, len(name), name)
        body += struct.pack(">2H4s", len(data), code, data)
        return struct.pack(">2I", 14, len(body)) + body

    content = variable(b"delay", 2, bytes([0, 200])) + variable(b"power_db", 3, b"\0\1\xff\xfd")
    (tmp_path / "a.mat").write_bytes(b"MATLAB 5.0".ljust(124) + b"\1\0MI" + content)
    assert load_profile(tmp_path / "a.mat") == Profile([0, 200], [1, -3])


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
