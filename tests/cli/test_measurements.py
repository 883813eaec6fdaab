"""Files as receivers write them, through the command."""

import numpy as np
import pytest
import torch

import torchotfs as zak
from tests.channel.measured.slow import FUTURE, TIMES, paths_at, recorded
from tests.helpers import db, noisy, randn, results, run, value, veh_a

LONG = torch.arange(300.0, dtype=torch.float64)
MEASURED = "evaluate", "compare/measured", "--methods", "[ar]", "--ahead", 1, "--figures", "[]"


def predicted(tmp_path, *words, **arrays):
    np.savez(tmp_path / "csi.npz", **arrays)
    words = "--ahead", "1,4", "--predictor", "ar", "--out", tmp_path / "run", *words
    assert run("predict", tmp_path / "csi.npz", *words) == 0
    return zak.load_response(tmp_path / "run" / "predicted.npz").values


def scored(tmp_path, name, *words, **arrays):
    np.savez(tmp_path / f"{name}.npz", **arrays)
    words = "--channel", tmp_path / f"{name}.npz", "--origins", 48, *words
    assert run(*MEASURED, *words, "--out", tmp_path / name) == 0
    return value(results(tmp_path / name), "ar", "nmse_db")


@pytest.mark.parametrize("unit", [1, 1e6], ids=["seconds", "microseconds"])
def test_a_files_timestamps_are_used(tmp_path, unit):
    times = TIMES[(TIMES % 10 != 8) | (TIMES == 0)]
    stamps = (times * 1e-3 * unit).numpy().astype(np.int64 if unit > 1 else float)
    found = predicted(tmp_path, response=recorded(times), step=1e-3, timestamps=stamps)
    assert db(found, FUTURE) < -28


def test_timestamps_that_wrap_round_are_said_to_be_ignored(tmp_path, capsys):
    assert db(predicted(tmp_path, response=recorded(), timestamps=TIMES % 40), FUTURE) < -28
    assert "'timestamps' is ignored: timestamps must rise" in capsys.readouterr().err


def test_faults_of_a_recording_are_said_once_and_not_scored(tmp_path, capsys):
    values = recorded(LONG, items=1)[0]
    clean = scored(tmp_path, "clean", response=values)
    values[:, 100], values[:, 200], values[0, 250, 5] = np.nan, 10 * values[:, 200], 1000
    assert scored(tmp_path, "faulty", response=values) == pytest.approx(clean, abs=1)
    said = capsys.readouterr().err
    assert said.count("warning") == 2 and "snapshot 100 " in said and "snapshots 200, 250 " in said


def test_dropped_packets_are_gaps_in_an_evaluation(tmp_path):
    times = LONG[LONG % 10 != 3]
    clean = scored(tmp_path, "clean", response=recorded(LONG, items=1)[0])
    dropped = scored(tmp_path, "dropped", response=recorded(times, items=1)[0], timestamps=times)
    assert dropped == pytest.approx(clean, abs=1.5)


def test_constant_guards_do_not_pass_for_a_predictable_channel(tmp_path, capsys):
    noise = randn(200, 24)
    noise[:, [0, 12, 23]] = 25
    assert scored(tmp_path, "nexmon", response=noise) > -0.5
    assert "subcarriers 0, 12, 23: constant" in capsys.readouterr().err


def test_the_key_align_makes_raw_phases_predictable_and_says_what_is_lost(tmp_path, capsys):
    raw = recorded(LONG, items=1)[0] * randn(300, 1, seed=3).sgn()
    assert scored(tmp_path, "raw", response=raw) > -1
    assert "the key align" in capsys.readouterr().err
    assert scored(tmp_path, "aligned", "--align", "true", response=raw) < -25
    said = capsys.readouterr()
    assert "loses the Doppler" in " ".join(said.out.split()) and "warning" not in said.err


def test_predict_aligns_by_antenna(tmp_path):
    still = paths_at(0 * TIMES)
    turns = torch.where(TIMES[:, None] > 0, randn(2, 2, 64, 1).sgn(), 1)
    found = predicted(tmp_path, "--align", "antenna", response=still * turns)
    assert db(found, still[..., :2, :]) < -60


def test_a_nan_frame_of_a_taps_file_is_missed(tmp_path, capsys):
    frames, channel, paths = zak.l_shape(20, 0), zak.EffectiveChannel(zak.Grid()), veh_a()
    taps = noisy(channel(paths, frames), 1e-7)
    values = taps.values.clone()
    values[frames[:, 0] == -3] = torch.nan
    window = {"delay_taps": taps.delay, "doppler_taps": taps.doppler}
    np.savez(tmp_path / "taps.npz", taps=values, frames=frames, **window)
    assert run("predict", tmp_path / "taps.npz", "--to", "2,0", "--out", tmp_path / "run") == 0
    assert capsys.readouterr().err.count("frame (-3, 0): zero") == 1
    assert (
        db(zak.load_taps(tmp_path / "run" / "predicted.npz").taps, channel(paths, [(2, 0)])) < -25
    )
