"""Training on measurements as they come, and testing on what was trained on."""

import shutil
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torchotfs as zak
from tests.harness.training.test_mix import SHORT, drawn
from torchotfs.files.recipes import load_recipe
from torchotfs.harness.runner import evaluate
from torchotfs.harness.training.mix import pieces
from torchotfs.harness.training.run import train

TURN = 0.2
"""Radians by which the one path of a recording turns in a step."""


def tone(times):
    return np.exp(1j * (TURN * times[:, None] - 0.3 * np.arange(8)))


@pytest.fixture(params=[2**26, 0], ids=["whole", "sliced"])
def turns(request, tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "SLICED_BYTES", request.param)

    def between_snapshots(keys, **arrays):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.update(arrays)
        batch = drawn({"channel": str(tmp_path / "a.h5"), **keys}, trials=8)
        values = torch.cat([batch.seen, batch.truth], 2)
        return (values[:, :, 1:] / values[:, :, :-1]).numpy()

    return between_snapshots


def test_training_puts_dropped_packets_back_in_their_places(turns):
    times = np.delete(np.arange(120), np.s_[3::10])
    found = turns({}, H=tone(times), timestamps=times * 1000, step=1e-3)
    np.testing.assert_allclose(found, np.exp(1j * TURN), atol=0.02)


def test_training_fills_nan_snapshots_and_says_so(turns):
    values = tone(np.arange(120))
    values[5::12, 2] = np.nan
    with pytest.warns(UserWarning, match="missed"):
        np.testing.assert_allclose(turns({}, H=values), np.exp(1j * TURN), atol=0.02)


@pytest.mark.parametrize(("align", "phases"), [(True, 1), ("antenna", 2)])
def test_an_entrys_align_takes_out_random_phases(turns, align, phases):
    jumps = np.exp(2j * np.pi * np.random.default_rng(0).random((phases, 120, 1)))
    found = turns({"align": align}, H=tone(np.arange(120)) * jumps * np.ones((2, 1, 1)))
    np.testing.assert_allclose(found, 1, atol=1e-3)


def test_align_is_refused_for_what_is_no_recording():
    with pytest.raises(ValueError, match="align has no effect"):
        drawn({"channel": "munich_30", "align": True})


def fine_tuned(folder, start, channels):
    data = SHORT | {"channels": channels, "training_trials": 2, "validation_trials": 2}
    keys = {"start_from": str(start), "data": data, "trainer.max_epochs": 1}
    return train(load_recipe("train/fine_tune", keys), folder).folder / "predictor.pt"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A network trained on three of four recordings, and then on the first steps of drives."""
    folder = tmp_path_factory.mktemp("trained")
    for number in range(4):
        np.save(folder / f"{number}.npy", tone(np.arange(40) + number))
    zak.save_predictor(folder / "a.pt", zak.LSTMPredictor(width=4, layers=1, context=4))
    first = fine_tuned(folder / "first", folder / "a.pt", str(folder / "*.npy"))
    fine_tuned(folder / "early", first, {"channel": "munich_30", "held_out": 0.7})
    fine_tuned(folder / "usual", folder / "a.pt", "munich_30")
    return folder


def warned(checkpoint, out, **keys):
    recipe = {"trials": 2, "figures": [], "methods": ["mine"], **keys}
    with warnings.catch_warnings(record=True, action="always") as said:
        evaluate(recipe | {"predictors": {"mine": {"checkpoint": str(checkpoint)}}}, out)
    return sum("mine is tested on its own training data" in str(x.message) for x in said)


@pytest.mark.parametrize(("number", "align", "count"), [(0, False, 1), (2, True, 1), (3, False, 0)])
def test_a_recording_is_known_in_another_form_and_after_more_training(
    folder, tmp_path, number, align, count
):
    scipy.io.savemat(tmp_path / "b.mat", {"H": np.load(folder / f"{number}.npy").astype("c8")})
    keys = {"experiment": "measured", "channel": str(tmp_path / "b.mat"), "align": align}
    assert warned(folder / "early/predictor.pt", tmp_path / "run", ahead=1, **keys) == count


@pytest.mark.parametrize(
    ("checkpoint", "channel", "count"),
    [
        ("usual/predictor.pt", "munich_30", 1),
        ("usual/predictor.pt", "munich_90", 0),
        ("early/predictor.pt", "munich_30", 0),
        ("a.pt", "munich_30", 0),
    ],
)
def test_drives_draw_a_warning_only_where_tests_read_the_trained_steps(
    folder, tmp_path, checkpoint, channel, count
):
    samples = zak.__path__[0] + "/files/samples"
    copy = shutil.copy(f"{samples}/{channel}.npz", tmp_path / "copy.npz")
    keys = {"experiment": "error", "channel": str(copy), "training_length": 3, "targets": [[1, 0]]}
    assert warned(folder / checkpoint, tmp_path / "run", tpnr_db=[10, 20], **keys) == count
