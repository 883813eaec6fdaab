"""Magnitudes and phases, and HDF5 files whose names mislead."""

import h5py
import numpy as np
import pytest

from tests.files.samples import every_form
from torchotfs import Profile
from torchotfs.files.channels import load_channel, load_profile
from torchotfs.files.formats.slices import Slices, can_slice
from torchotfs.files.responses import load_response

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
H = np.random.default_rng(0).normal(size=(60, 32, 2)) @ [1, 1j]
SIZE, DB, RAD, DEG = abs(H), 20 * np.log10(abs(H)), np.angle(H), np.angle(H, deg=True)


def hdf5(path, block=0, **arrays):
    with h5py.File(path, "w", userblock_size=block) as file:
        file.update(arrays)
    return path


def sliced(path, axes=None, array=None):
    return Slices(path, axes, array).read(0, 0, 60).squeeze()


def whole(path, axes=None, array=None):
    return load_channel(path, axes=axes, array=array).values.numpy()


both_readers = pytest.mark.parametrize("read", [whole, sliced])


@both_readers
@pytest.mark.parametrize(
    ("arrays", "array"),
    [
        ({"mag": SIZE, "phase": RAD}, "mag,phase"),
        ({"mag": SIZE, "phase": RAD}, "phase,mag"),
        ({"mag": SIZE, "phase": RAD % (2 * np.pi)}, None),
        ({"csiAmp": SIZE, "csiPhase": DEG}, None),
        ({"Hmag": SIZE, "Hphase": RAD}, None),
        ({"powerdB": DB, "angle_deg": DEG + 720}, None),
        ({"amplitude_db": DB, "phase_rad": np.unwrap(RAD)}, None),
        ({"a": DB, "b": DEG}, "a:db, b:deg"),
        ({"a": H.imag, "b": H.real}, "a:imag,b:real"),
        ({"amp_I": H.real, "amp_Q": H.imag}, None),
        ({"in_phase": H.real, "quadrature": H.imag}, "in_phase,quadrature"),
    ],
)
def test_two_parts_give_the_channel_in_any_units(tmp_path, read, arrays, array):
    np.testing.assert_allclose(read(hdf5(tmp_path / "a.h5", **arrays), array=array), H, atol=1e-12)


@both_readers
@pytest.mark.parametrize(
    ("arrays", "array", "message"),
    [
        ({"mag": DB, "phase": RAD}, None, "negative.*mag:db"),
        ({"mag": SIZE, "phase": np.unwrap(RAD)}, None, "phase:deg or phase:rad"),
        ({"power": SIZE**2, "phase": RAD}, "power,phase", "power:abs"),
        ({"amp1": SIZE, "amp2": SIZE}, "amp1,amp2", "no plain pair"),
        ({"mag": np.stack([SIZE, SIZE], -1)}, None, "named like magnitudes"),
        ({"H": H}, "H:db", "cannot be read as db"),
    ],
)
def test_doubtful_units_are_refused_with_what_settles_them(tmp_path, read, arrays, array, message):
    with pytest.raises(ValueError, match=message):
        read(hdf5(tmp_path / "a.h5", **arrays), array=array)


@both_readers
@pytest.mark.parametrize(
    ("parts", "doubt"),
    [
        ((SIZE, 2 * SIZE), "magnitudes"),
        ((DB - 60, DB - 63), "magnitudes"),
        ((SIZE, RAD), "magnitude and phase"),
        ((DB, DEG), "magnitude and phase"),
    ],
)
def test_unnamed_parts_that_look_like_magnitudes_are_doubted(tmp_path, read, parts, doubt):
    path = hdf5(tmp_path / "a.h5", H=np.stack(parts, -1), a=parts[0], b=parts[1])
    for axes, array in (None, "H"), ("snapshot,subcarrier", "H"), (None, "a,b"):
        with pytest.warns(UserWarning, match=f"may be {doubt};"):
            read(path, axes, array)
    np.testing.assert_array_equal(read(path, "sca", "H"), parts)
    np.testing.assert_array_equal(read(path, "scp", "H"), parts[0] + 1j * parts[1])


@both_readers
def test_magnitudes_alone_in_db_become_amplitudes(tmp_path, read):
    np.testing.assert_allclose(read(hdf5(tmp_path / "a.h5", mag_db=DB), "sc"), SIZE)


@pytest.mark.parametrize("name", ["a.mat", "a.h5", "a.dat"])
@pytest.mark.parametrize("block", [0, 512, 1024, 8192])
def test_plain_hdf5_keeps_its_order_under_any_name_and_behind_any_user_block(tmp_path, name, block):
    path = hdf5(tmp_path / name, block, H=H)
    np.testing.assert_array_equal(whole(path), H)
    assert can_slice(path)
    np.testing.assert_array_equal(sliced(path), H)


def test_matlabs_hdf5_is_known_under_any_name_and_without_its_header(saved, tmp_path):
    path = saved("v7.3", H=H).rename(tmp_path / "a.h5")
    np.testing.assert_array_equal(load_response(path).values, H)
    path.write_bytes(bytes(512) + path.read_bytes()[512:])
    np.testing.assert_array_equal(load_response(path).values, H)
    assert not can_slice(path)


@every_form
@pytest.mark.parametrize(
    "names",
    [
        ("pathDelays", "avgPathGains"),
        ("PathDelays", "AvgPathGaindB"),
        ("path_delays", "average_path_gains"),
        ("pathDelay", "pathGainsdB"),
    ],
)
def test_matlabs_names_of_a_profile_are_seconds_and_db(saved, form, names):
    path = saved(form, **dict(zip(names, ([0, 2e-7], [0, -3]), strict=True)))
    assert load_channel(path) == Profile([0, 2e-7], [0, -3])


def test_a_doubtful_matlab_profile_is_named(saved):
    with pytest.warns(UserWarning, match="pathDelays is read in seconds"):
        load_profile(saved("v7", pathDelays=[0, 200], avgPathGains=[0, -3]))
    with pytest.raises(ValueError, match="avgPathGains and pathGainsdB may each"):
        load_profile(saved("v7", pathDelays=0, avgPathGains=0, pathGainsdB=1))
