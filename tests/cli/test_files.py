import csv

import numpy as np
import pytest
import scipy.io
import torch

import torchotfs as zak
from tests.helpers import db, noisy, results, run, value, veh_a
from torchotfs.files.taps import load_taps
from torchotfs.harness.data import first_trials
from torchotfs.harness.runner import evaluate
from torchotfs.harness.scenarios.scenario import Scenario

TARGETS = [(20, 5), (-3, 9)]


@pytest.mark.parametrize(
    ("predictor", "limit_db"), [("esprit", -20), ("path_fit", -35), ("lstm", -10)]
)
def test_predict_reads_a_matlab_file_and_writes_the_targets_taps(tmp_path, predictor, limit_db):
    grid, paths, frames = zak.Grid(32, 40, 30e3), veh_a(), zak.l_shape(30)
    taps = noisy(zak.EffectiveChannel(grid, range(-6, 9), range(-7, 8))(paths, frames), 1e-6)
    axes = {"delay_taps": np.arange(-6.0, 9), "doppler_taps": np.arange(-7.0, 8)[:, None]}
    scipy.io.savemat(
        tmp_path / "taps.mat",
        {"taps": taps.values.numpy(), "frames": frames.double().numpy(), **axes},
    )
    words = (
        "predict",
        tmp_path / "taps.mat",
        "--to",
        "20,5",
        "--to",
        "-3,9",
        "--out",
        tmp_path / "run",
    )
    link = "--delay_bins", 32, "--doppler_bins", 40, "--doppler_period", "30e3"
    assert run(*words, *link, "--predictor", predictor) == 0
    predicted = load_taps(tmp_path / "run" / "predicted.npz")
    assert predicted.frames.tolist() == [list(target) for target in TARGETS]
    assert db(predicted.taps, zak.EffectiveChannel(grid)(paths, TARGETS)) < limit_db
    assert run(*words, "--predictor", "hold") == 2


def test_track_gives_a_row_per_method_and_metric_and_a_timeline(tmp_path, monkeypatch):
    monkeypatch.setattr("torchotfs.experiments.compare.tracking.SEARCH_TRIALS", 6)
    small = "--delay_bins", 24, "--doppler_bins", 24, "--doppler_period", 28800, "--length", 24
    assert run("track", "munich_30", "--tpnr", 12, *small, "--out", tmp_path) == 0
    lines = results(tmp_path)
    assert len({(line["method"], line["metric"]) for line in lines}) == len(lines)
    with (tmp_path / "timeline.csv").open() as stream:
        frames = list(csv.DictReader(stream))
    for method in "pilot", "pilot_tuned", "tracked", "perfect":
        each = [
            float(frame["spectral_efficiency"]) for frame in frames if frame["method"] == method
        ]
        assert value(lines, method, "net_spectral_efficiency") == pytest.approx(
            sum(each) / (3 * 24), rel=1e-5
        )
    assert value(lines, "tracked", "net_gain_percent") > 0 and (tmp_path / "timeline.png").exists()


def test_track_on_a_drawn_channel_gives_the_shares_that_its_timeline_shows(tmp_path):
    small = "--delay_bins", 24, "--doppler_bins", 24, "--doppler_period", 28800, "--length", 10
    flags = "--max_doppler", 100, "--trials", 2, "--methods", "[tracked, perfect]"
    assert run("track", "tdl_a", *small, *flags, "--out", tmp_path) == 0
    sums = {(method, drive): 0.0 for method in ("tracked", "perfect") for drive in "01"}
    with (tmp_path / "timeline.csv").open() as stream:
        for frame in csv.DictReader(stream):
            sums[frame["method"], frame["drive"]] += float(frame["spectral_efficiency"])
    a, b, c, d = sums.values()
    shares = {"share_of_perfect": (a + b) / (c + d), "worst_share_of_perfect": min(a / c, b / d)}
    for metric, share in shares.items():
        assert value(results(tmp_path), "tracked", metric) == pytest.approx(share, rel=1e-5)


def test_track_refuses_to_repeat_a_profile(tmp_path, capsys):
    assert run("track", "veh_a", "--repeats", 2, "--out", tmp_path) == 2
    assert "holds no drive" in capsys.readouterr().err


def test_a_table_of_the_built_in_profile_gives_the_same_channels(tmp_path):
    rows = [
        f"{delay * 1e9:g};{power:g}"
        for delay, power in zip(zak.VEH_A.delay, zak.VEH_A.power_db, strict=True)
    ]
    (tmp_path / "veh_a.csv").write_text("\n".join(["Delay (ns);Power (dB)", *rows]))
    ours, theirs = (
        first_trials(Scenario(channel=name), 0, 3).channel
        for name in ("veh_a", str(tmp_path / "veh_a.csv"))
    )
    assert torch.allclose(ours.gain, theirs.gain) and torch.allclose(
        ours.delay, theirs.delay, atol=1e-15
    )


def test_frame_0_sits_where_a_drive_leaves_room():
    starts = first_trials(Scenario(channel="munich_90", horizon=100), 0, 200).channel.start
    assert (starts.min(), starts.max()) == (30, 50)
    with pytest.raises(ValueError, match="lasts 151 frames"):
        Scenario(channel="munich_90", horizon=121).check()


def test_predict_reports_the_power_of_taps_whose_squares_overflow(tmp_path):
    zak.save_taps(
        tmp_path / "t.npz", zak.Taps(torch.full((1, 1, 1), 1e25), range(1), range(1)), [(0, 0)]
    )
    words = "predict", tmp_path / "t.npz", "--to", "1,0", "--predictor", "hold"
    assert run(*words, "--out", tmp_path / "run") == 0
    assert value(results(tmp_path / "run"), "hold", "power_db") == pytest.approx(500)


@pytest.fixture
def predict(tmp_path):
    frames = zak.l_shape(6)
    zak.save_taps(tmp_path / "t.npz", zak.EffectiveChannel(zak.Grid())(veh_a(), frames), frames)
    return lambda *words: run("predict", tmp_path / "t.npz", "--to", "5,5", *words)


def test_predict_with_a_further_argument_is_another_run(tmp_path, predict):
    assert predict("--out", tmp_path / "run") == 0
    first = (tmp_path / "run" / "predicted.npz").read_bytes()
    assert predict("--init_args.support_db", -5, "--out", tmp_path / "run") == 2
    assert (tmp_path / "run" / "predicted.npz").read_bytes() == first


def test_a_shipped_name_always_means_its_trained_weights(tmp_path, predict):
    lstm = "--predictor", "lstm"
    assert predict(*lstm, "--out", tmp_path / "a") == 0
    assert predict(*lstm, "--class_path", "torchotfs.LSTMPredictor", "--out", tmp_path / "b") == 0
    assert results(tmp_path / "a") == results(tmp_path / "b")
    assert predict(*lstm, "--class_path", "torchotfs.AR", "--out", tmp_path / "c") == 2


def test_a_tilde_in_out_is_the_home_folder(tmp_path, predict, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    assert predict("--out=~/run") == 0 and results(tmp_path / "home" / "run")


def test_a_drive_leaves_room_for_a_target_before_the_training_frames(tmp_path):
    recipe = {"experiment": "error", "channel": "munich_30", "training_length": 3, "trials": 20}
    evaluate(recipe | {"targets": [[-140, 0]], "methods": "hold", "figures": []}, tmp_path)
    assert results(tmp_path)[0]["trials"] == "20"


def test_doppler_rates_without_a_carrier_count_as_moving_paths(tmp_path):
    np.savez(tmp_path / "p.npz", gain=[1], delay=[1e-6], doppler=[433], doppler_rate=[900])
    recipe = {"channel": str(tmp_path / "p.npz"), "trials": 1, "training_length": 3, "figures": []}
    with pytest.warns(UserWarning, match="path_fit takes these moving paths to be still"):
        evaluate(recipe | {"experiment": "error", "methods": "path_fit"}, tmp_path / "a")
    with pytest.raises(ValueError, match="needs still paths"):
        evaluate(recipe | {"experiment": "parameters"}, tmp_path / "b")
