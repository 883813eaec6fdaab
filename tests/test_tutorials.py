"""Each tutorial runs, draws its picture, and finds what its text says."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

DOCS = Path(__file__).parents[1] / "docs"


def the_frame_arrives(wrong, bits, **_):
    assert wrong < 0.01 * bits.numel()


def errors_fall_and_true_taps_do_better(bler, **_):
    pilot, perfect = bler.values()
    assert pilot[-1] < 0.25 * pilot[0] and sum(perfect) < sum(pilot)


def only_prediction_delivers(delivered, **_):
    assert delivered["Hold"] == 0 and min(delivered["ESPRIT"], delivered["PathFit"]) >= 6


def predictors_beat_holding_but_not_the_noise(nmse_db, **_):
    for name in ("AR", "SpectrumFit"):
        assert (nmse_db[name] < nmse_db["Hold"]).all() and nmse_db[name].min() > -21


def the_receiver_knows_its_error(measured_db, stated_db, **_):
    assert measured_db.min() > 5 and (measured_db - stated_db).abs().mean() < 1.5


def the_matched_filter_levels_off(ber, **_):
    assert ber["Matched filter"][-1] > max(3 * ber["LMMSE"][-1], 0.5 * ber["Matched filter"][-2])


def the_filter_beats_holding_on_new_channels(errors, **_):
    assert (errors["Filter"] < errors["Hold"] - 3).all()


def learning_raises_the_efficiency(before, after, learned, qam, **_):
    assert after > 1.3 * before and (learned - qam).abs().max() > 0.01


CLAIMS = {
    "first_frame": the_frame_arrives,
    "waterfall": errors_fall_and_true_taps_do_better,
    "predict_and_decode": only_prediction_delivers,
    "own_measurement": predictors_beat_holding_but_not_the_noise,
    "sionna_channel": the_receiver_knows_its_error,
    "own_receiver": the_matched_filter_levels_off,
    "own_predictor": the_filter_beats_holding_on_new_channels,
    "learn_the_link": learning_raises_the_efficiency,
}


@pytest.mark.parametrize("script", sorted(DOCS.glob("tutorials/*.py")), ids=lambda p: p.stem)
def test_a_tutorial_draws_its_picture_and_finds_what_it_says(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    with torch.random.fork_rng(devices=[]):  # Sionna seeds the global generator.
        names = runpy.run_path(str(script))
    plt.close("all")
    CLAIMS[script.stem](**names)
    assert plt.imread(f"{script.stem}.png").std() > 0
    assert f"(tutorials/{script.name})" in (DOCS / "tutorials.md").read_text(encoding="utf-8")
