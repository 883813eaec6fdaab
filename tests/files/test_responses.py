"""Channel state in the forms in which people save it."""

import h5py
import numpy as np
import pytest
import scipy.io
import torch

from tests.files.samples import every_form, matlab_forms, path_arrays, tap_arrays
from torchotfs.files import kinds, limits
from torchotfs.files.channels import load_channel
from torchotfs.files.responses import load_response, save_response

H = path_arrays(3, 7, 6)["gain"] - (0.5 + 0.5j)
UNITS = {"step": 5e-4, "subcarrier_spacing": 180e3, "carrier_frequency": 3.5e9}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def check(response, values=H, **units):
    np.testing.assert_array_equal(response.values, values, strict=True)
    assert {name: getattr(response, name) for name in UNITS} == dict.fromkeys(UNITS) | units


@pytest.fixture
def bare(tmp_path):
    def save(array):
        np.save(tmp_path / "csi.npy", array)
        return tmp_path / "csi.npy"

    return save


@pytest.mark.parametrize("values", [H, H[0], H[None], H.astype("c8"), np.asfortranarray(H)])
def test_a_bare_array_keeps_its_shape_and_precision_and_takes_units(bare, values):
    check(load_response(bare(values), **UNITS), values, **UNITS)
    check(load_channel(bare(values), step=1e-3, axes=None), values, step=1e-3)


@every_form
@pytest.mark.parametrize(
    "arrays",
    [
        {"response": H, "noise": H + 1},
        {"csi": H, "pilots": H[0, 0], "rssi": H.real, "gain": [30, 31]},
        {"H_real": H.real, "H_imag": H.imag},
        {"im": H.imag, "re": H.real},
        {"I": H.real, "Q": H.imag},
        {"realH": H.real, "imagH": H.imag},
        {"Hr": H.real, "Hi": H.imag},
        {"H": np.stack([H.real, H.imag], -1), "time": np.arange(7)},
    ],
)
def test_the_response_is_found_under_any_name_whole_or_in_parts(saved, form, arrays):
    check(load_channel(saved(form, **arrays, **UNITS)), **UNITS)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_struct_is_searched_and_its_own_units_come_first(tmp_path, compressed):
    run = {"note": "text", "unset": [], "data": {"H": H}, "step": 2e-3}
    content = {"run": run, "step": 1.0, "carrier_frequency": 1e9}
    scipy.io.savemat(path := tmp_path / "a.mat", content, do_compression=compressed)
    for array in None, "H", "run.data.H", "run":
        check(load_response(path, array=array), step=2e-3, carrier_frequency=1e9)


def test_a_struct_of_version_7_3_is_searched(saved):
    check(load_response(saved("v7.3", **{"run/H": H, "run/step": 2e-3})), step=2e-3)


@pytest.mark.parametrize("fields", ["r,i", "real,imag", "Re,Im", "I,Q"])
def test_plain_hdf5_keeps_its_order_and_may_hold_units_as_attributes(tmp_path, bare, fields):
    compound = np.rec.fromarrays([H.real, H.imag], names=fields)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["run/H"], file["run/note"], file["run/loop"] = compound, "text", file["/"]
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/")
        file["run/H"].attrs["step"], file.attrs["subcarrier_spacing"] = 1e-3, 15000
    check(load_response(path), step=1e-3, subcarrier_spacing=15e3)
    check(load_response(bare(compound)))
    with pytest.raises(ValueError, match="is a link"):
        load_response(path, array="elsewhere")


@pytest.mark.parametrize(
    ("axes", "stored", "values"),
    [
        ("subcarrier,snapshot,antenna", H.T, H),
        ("C, S, A", H.T, H),
        ("csa", H.T, H),
        (["Time", "Subcarriers", "rx"], H.transpose(1, 2, 0), H),
        ("frequency time", H[0].T, H[0]),
        ("batch,time,freq", H, H[:, None]),
        ("...cs", H.swapaxes(1, 2), H[:, None]),
        ("rx,t,f,tx", np.stack([H, -H], -1), np.array([s * h for h in H for s in (1, -1)])),
        ("part,a,s,c", np.stack([H.real, H.imag]), H),
        ("csa", np.stack([H.T.real, H.T.imag], -1), H),
        ("sc", H[0].real, H[0].real + 0j),
    ],
)
def test_axes_put_any_order_right(bare, axes, stored, values):
    check(load_response(bare(stored), axes=axes), values)


@matlab_forms
def test_axes_may_name_a_last_antenna_that_matlab_dropped(saved, form):
    check(load_response(saved(form, H=H[:1].T), axes="csa"), H[:1])


def test_a_subcarrier_of_nan_is_null(bare):
    marked, zeroed = H.copy(), H.copy()
    marked[..., [0, 3]], zeroed[..., [0, 3]] = np.nan, 0
    check(load_response(bare(marked.T), axes="csa"), zeroed)


def test_another_nan_costs_its_antenna_the_snapshot(bare):
    marked, zeroed = H.copy(), H.copy()
    marked[1, 4, 2], zeroed[1, 4] = np.nan, 0
    check(load_response(bare(marked)), zeroed)


@pytest.mark.parametrize(
    ("arrays", "keywords", "message"),
    [
        ({"up": H, "down": H}, {}, "several .* --array: up or down"),
        ({"H": H, "re": H.real, "im": H.imag}, {}, "--array: H or re,im"),
        ({"a": H.real, "b": H.imag}, {}, "--array: a or b"),
        ({"H": H}, {"array": "G"}, r"no 'G'; found H \[3, 7, 6\]"),
        ({"re": H.real, "im": H.imag[0]}, {}, "real and of one shape"),
        ({"H": abs(H)}, {}, "is real.* --axes"),
        ({"H": H[0, 0]}, {}, "snapshots and subcarriers"),
        ({"H": np.array([{"H": H}])}, {}, "pickled objects are not searched"),
        ({"H": H}, {"axes": "cs"}, "--axes names 2 axes"),
        ({"H": H}, {"axes": "ssc"}, "once each"),
        ({"H": H}, {"axes": "delay,s,c"}, "'delay' is none of"),
        ({"H": H.real}, {"axes": "psc"}, "part must be an axis of 2"),
        ({"H": H, "step": 1e-3}, {"step": 2e-3}, "step is 0.001, not 0.002; .* --step"),
        ({"H": H, "step": [1, 2]}, {}, "step must be one real number"),
        ({"H": np.where(H[1, 4, 2] == H, np.inf, H)}, {}, "snapshot 4, subcarrier 2"),
        ({"H": H * [[[1]], [[np.nan]], [[1]]]}, {}, "an antenna that is NaN throughout"),
        ({"H": H * 0}, {}, "nothing but zeros"),
        (tap_arrays(2, 3, 4) | {"truth": H}, {}, "holds taps"),
    ],
)
def test_a_doubtful_response_is_refused_with_what_settles_it(saved, arrays, keywords, message):
    with pytest.raises(ValueError, match=f"data.npz: .*{message}"):
        load_response(saved("npz", **arrays), **keywords)


def test_array_settles_which_is_read(saved):
    path = saved("npz", **path_arrays(2), up=H, a=H.imag, b=H.real, step=np.float32(1e-3))
    check(load_channel(path, array="up", step=1e-3), step=1e-3)
    check(load_response(path, array="b,a", step=1e-3), step=1e-3)


def test_a_likely_slip_is_warned_of(saved):
    with pytest.warns(UserWarning, match="6 antennas, 7 snapshots and 3 subcarriers.*--axes"):
        load_response(saved("npz", H=H.T))
    with pytest.warns(UserWarning, match="'SubcarrierSpacing' is ignored.*--subcarrier-spacing"):
        load_response(saved("npz", H=H, SubcarrierSpacing=30))


def test_keywords_without_effect_are_refused(saved):
    with pytest.raises(ValueError, match="holds paths, and only a response takes step"):
        load_channel(saved("npz", **path_arrays(2)), step=1e-3)
    with pytest.raises(ValueError, match="only a profile takes delay_spread"):
        load_channel(saved("npz", H=H), 1e-7)
    with pytest.raises(TypeError, match="stride"):
        load_channel(saved("npz", H=H), stride=None)


def test_taps_are_told_from_a_response(saved):
    accepted = kinds.TAPS, kinds.RESPONSE
    assert kinds.kind_of(saved("npz", **tap_arrays(2, 3, 4)), *accepted) == kinds.TAPS
    assert kinds.kind_of(saved("v7", H=H, step=1e-3), *accepted) == kinds.RESPONSE
    with pytest.raises(ValueError, match="holds paths, not taps or a response"):
        kinds.kind_of(saved("npz", **path_arrays(2)), *accepted)


@every_form
def test_a_response_counts_against_the_unpacked_limit(saved, form, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 2**20)
    with pytest.raises(ValueError, match="above the limit"):
        load_response(saved(form, H=np.ones((512, 256), complex)))


def test_a_saved_prediction_comes_back_and_a_failed_save_keeps_it(bare, tmp_path):
    response, path = load_response(bare(H[:, :2]), step=1e-3), tmp_path / "predicted.npz"
    save_response(path, response, torch.tensor([1, 5]))
    with pytest.raises(ValueError, match="ahead must be 2 whole numbers"):
        save_response(path, response, [1])
    check(load_response(path), H[:, :2], step=1e-3)
    with np.load(path) as arrays:
        assert (arrays["ahead"].tolist(), arrays["format"]) == ([1, 5], 1)


@pytest.mark.parametrize(
    ("name", "shape"), [("radar_one_mover", (128, 128)), ("wifi_aligned", (3, 1900, 28))]
)
def test_measured_files_load_with_their_units(shared, name, shape):
    with np.load(path := shared / "measured" / f"{name}.npz") as arrays:
        units = {unit: float(arrays[unit]) for unit in UNITS}
        check(load_channel(path), arrays["response"].reshape(shape), **units)
