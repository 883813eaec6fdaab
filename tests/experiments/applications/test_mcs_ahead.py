import pytest

from tests.helpers import results, value
from torchotfs.harness.runner import evaluate

RECIPE = {
    "experiment": "mcs_ahead",
    "methods": ["fixed", "last_pilot", "path_fit", "perfect"],
    "delay_bins": 16,
    "doppler_bins": 32,
    "max_delay": 0.3e-6,
    "max_doppler": 200,
    "frames": [[-n, 0] for n in range(8)],
    "trials": 32,
    "batch_size": 32,
    "figures": [],
}


@pytest.fixture(scope="module")
def lines(tmp_path_factory):
    evaluate(RECIPE, folder := tmp_path_factory.mktemp("ahead"))
    return results(folder)


def test_where_whole_frames_fade_a_prediction_chooses_better_than_the_last_pilot(lines):
    carried = {name: value(lines, name, "spectral_efficiency") for name in RECIPE["methods"]}
    assert carried["perfect"] >= carried["path_fit"] > max(carried["last_pilot"], carried["fixed"])


def test_a_gain_is_the_ratio_of_the_delivered_bits(lines):
    own, fixed = (value(lines, name, "spectral_efficiency") for name in ("path_fit", "fixed"))
    gain = value(lines, "path_fit", "gain_over_fixed_percent")
    assert gain == pytest.approx(100 * (own / fixed - 1), abs=1e-2)
