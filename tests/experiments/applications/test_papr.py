import math

import pytest

from tests.helpers import results, value
from torchotfs.harness.runner import evaluate

RECIPE = {"experiment": "papr", "trials": 128, "figures": []}


@pytest.fixture(scope="module")
def lines(tmp_path_factory):
    folder = tmp_path_factory.mktemp("papr")
    evaluate(RECIPE, folder)
    return results(folder)


def test_ofdm_follows_the_level_crossings_of_a_gaussian_signal(tmp_path):
    # By Rice's formula, a flat spectrum crosses γ upwards BT·√(πγ/3)·exp(−γ) times. That holds
    # in continuous time, and without a prefix that repeats peaks.
    dense = {"methods": "ofdm", "oversampling": 16, "max_delay": 0, "ofdm_symbols": 4}
    evaluate(RECIPE | dense, tmp_path)
    lines = results(tmp_path)
    for level in (9.5, 10, 10.5, 11):
        gamma = 10 ** (level / 10)
        expected = 1 - math.exp(-3600 * math.sqrt(math.pi * gamma / 3) * math.exp(-gamma))
        share = value(lines, "ofdm", "ccdf", threshold_db=level)
        assert share == pytest.approx(expected, abs=3 * math.sqrt(expected * (1 - expected) / 128))


def test_the_papers_pilot_sets_its_frames_peak(lines):
    peak = 1.2 * 50 * (0.8 + 0.8 / math.pi) ** 2 / 2
    assert value(lines, "pilot", "median_papr_db") == pytest.approx(10 * math.log10(peak), abs=0.1)


def test_beside_a_weak_pilot_the_data_peaks_because_the_guard_crowds_it(lines):
    free = 10 ** (value(lines, "pilot_free", "median_papr_db") / 10) / 1.2
    # The largest of n exponentials grows as ln n, and 29 of 50 delay bins hold data.
    peak = 1.2 * (free + math.log(29 / 50)) * 50 / 29 / (1 + 10**-0.7)
    median = value(lines, "pilot_low", "median_papr_db")
    assert median == pytest.approx(10 * math.log10(peak), abs=0.25)


def test_one_frame_in_a_hundred_passes_the_rare_level(lines):
    level = value(lines, "pilot_free", "rare_papr_db")
    curve = [line for line in lines if (line["method"], line["metric"]) == ("pilot_free", "ccdf")]
    assert float(curve[0]["value"]) == 1
    for line in curve:
        assert (float(line["value"]) <= 0.01) == (float(line["threshold_db"]) >= level)
