"""Paths, profiles, drives and taps in every array format."""

import struct
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st

from tests.files.samples import drive_arrays, every_form, matlab_forms, path_arrays, tap_arrays
from torchotfs import Paths, Profile, Taps
from torchotfs.channel.models.drive import Drive
from torchotfs.files.channels import SAMPLES, load_channel, load_drive, load_paths, load_profile
from torchotfs.files.taps import load_taps, save_taps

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


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.lists(st.integers(1, 4), min_size=3, max_size=5), st.integers(-99, 99), st.booleans())
def test_taps_of_any_shape_window_and_precision_come_back(tmp_path_factory, shape, start, double):
    arrays, path = tap_arrays(*shape), tmp_path_factory.mktemp("taps") / "taps.npz"
    values = torch.from_numpy(arrays["taps"]).to(torch.complex128 if double else torch.complex64)
    taps = Taps(values, range(start, start + shape[-2]), range(-start, shape[-1] - start))
    save_taps(path, taps, arrays["frames"])
    back = load_taps(path).taps
    assert (back.delay, back.doppler, back.values.dtype) == (taps.delay, taps.doppler, values.dtype)
    assert torch.equal(back.values, values)


def test_saving_into_a_missing_folder_names_it(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"taps\.npz: there is no folder"):
        save_taps(tmp_path / "no" / "taps.npz", Taps([[[1]]], range(1), range(1)), [(0, 0)])
