"""The times of a file's snapshots."""

import h5py
import numpy as np
import pytest
import scipy.io

from torchotfs.files.responses import load_response

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
H = np.ones((8, 6), complex)
TICKS = np.array([0, 1, 2, 4, 5, 6, 7, 9])
NANOSECONDS, EPOCH = TICKS * 1_000_003, 1_700_000_000


@pytest.fixture(params=["npz", "h5", "row.mat", "column.mat"])
def timed(request, tmp_path):
    def save(**arrays):
        path = tmp_path / f"a.{request.param}"
        if path.suffix == ".npz":
            np.savez(path, H=H, **arrays)
        elif path.suffix == ".mat":
            scipy.io.savemat(path, {"H": H, **arrays}, oned_as=request.param[:-4])
        else:
            with h5py.File(path, "w") as file:
                file.update(H=H, **arrays)
        return path

    return save


@pytest.mark.parametrize("dtype", ["i8", "u8"])
@pytest.mark.parametrize("units", [{}, {"step": 1e-3}])
def test_an_epoch_in_nanoseconds_loses_no_digit(timed, dtype, units):
    response = load_response(timed(timestamps=(EPOCH * 10**9 + NANOSECONDS).astype(dtype), **units))
    np.testing.assert_allclose(response.timestamps, NANOSECONDS * 1e-9, rtol=0, atol=1e-15)
    assert response.step == pytest.approx(units.get("step", 1.000003e-3), rel=1e-9)


@pytest.mark.parametrize(
    "times",
    [TICKS * 1e-3, EPOCH + TICKS * 1e-3, EPOCH * 10**3 + TICKS, (EPOCH * 10**3 + TICKS) * 1000],
)
def test_seconds_and_epochs_give_the_step(timed, times):
    assert load_response(timed(timestamps=times)).step == pytest.approx(1e-3, rel=1e-4)


def test_times_of_an_unknown_unit_are_doubted(timed):
    with pytest.warns(UserWarning, match="1000 s apart.*--step"):
        load_response(timed(timestamps=TICKS * 1000))


@pytest.mark.parametrize(
    "times", [TICKS[:5], TICKS.reshape(2, 4), TICKS[::-1].astype("u4"), np.array([b"noon"]), []]
)
def test_unusable_timestamps_are_said_to_be_ignored(timed, times):
    with pytest.warns(UserWarning, match="'timestamps' is ignored"):
        assert load_response(timed(timestamps=times)).timestamps is None


@pytest.mark.parametrize("name", ["timestamp", "Timestamps", "time", "timestamp_low", "t", "t_us"])
def test_uneven_times_under_a_near_name_are_said_to_be_ignored(timed, name):
    with pytest.warns(UserWarning, match=f"'{name}' is ignored.*name it timestamps"):
        load_response(timed(**{name: TICKS}))
    load_response(timed(**{name: np.arange(8) * 0.1, "rssi": TICKS}))
