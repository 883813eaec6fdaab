import pytest
import torch

import torchotfs as zak
from tests.helpers import results, value
from torchotfs.harness.measuring.tuning import MARGINS_DB, bits_by_margin
from torchotfs.harness.runner import evaluate

RECIPE = {
    "experiment": "precoding",
    "trials": 4,
    "tuning_trials": 4,
    "delay_bins": 24,
    "doppler_bins": 24,
    "known_symbols": 24,
    "training_length": 15,
    "figures": [],
}


def test_prediction_comes_close_to_true_taps_and_stale_taps_do_not(tmp_path):
    methods = ["path_fit", "hold", "feedback", "perfect"]
    evaluate(RECIPE | {"methods": methods, "targets": [[20, 20]], "feedback_delay": 20}, tmp_path)
    shares = [value(results(tmp_path), name, "percent_of_perfect") for name in methods[:3]]
    assert shares[0] >= 90
    assert max(shares[1:]) < 50


def test_feedback_comes_from_the_downlinks_band_and_hold_from_the_uplinks(tmp_path):
    keys = {"methods": ["hold", "feedback", "perfect"], "targets": [[1, 7]], "max_doppler": 0}
    evaluate(RECIPE | keys, tmp_path)
    hold, fed = (value(results(tmp_path), n, "percent_of_perfect") for n in ("hold", "feedback"))
    assert hold < 50 < 85 < fed


def test_the_known_symbols_count_as_overhead(tmp_path):
    keys = {"methods": "perfect", "tpnr_db": 60, "known_symbols": 100, "trials": 2}
    evaluate(RECIPE | keys, tmp_path)
    expected = zak.NRCode(28, 24 * 24 - 100).info_bits / (24 * 1.2) ** 2
    assert value(results(tmp_path), "perfect", "spectral_efficiency") == pytest.approx(expected)


def test_the_best_margin_makes_up_for_an_optimistic_belief():
    actual = 10 ** torch.linspace(0, 1.5, 50)
    bits = bits_by_margin(actual * 10**0.17, actual, 1).mean(0)
    assert 1.7 <= MARGINS_DB[bits.argmax()] <= 2.5


def test_too_many_known_symbols_are_refused_before_the_run(tmp_path):
    with pytest.raises(ValueError, match="known_symbols"):
        evaluate(RECIPE | {"known_symbols": 576}, tmp_path / "run")
    assert not (tmp_path / "run").exists()
