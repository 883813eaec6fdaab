import math

import pytest

from tests.helpers import results, value
from torchotfs.experiments.compare.ofdm.ofdm_side import OfdmSide
from torchotfs.experiments.compare.ofdm.tuner import MapTuner
from torchotfs.experiments.compare.ofdm.zak_side import ZakSide
from torchotfs.harness.loop import Loop
from torchotfs.harness.runner import evaluate
from torchotfs.harness.scenarios.scenario import Scenario

SMALL = {"delay_bins": 20, "doppler_bins": 14, "tpnr_db": 18, "max_doppler": 4000}
RECIPE = SMALL | {"experiment": "ofdm_map", "trials": 3, "search_trials": 1, "figures": []}


def test_gains_are_ratios_of_the_efficiencies_of_frames_that_keep_to_the_limit(tmp_path):
    evaluate(RECIPE | {"iterations": 2, "leakage_db": -25}, tmp_path)
    lines = results(tmp_path)
    ours = value(lines, "zak_tuned", "efficiency_at_limit")
    for method, metric in ("ofdm_tuned", "ofdm"), ("ofdm_nr", "nr"):
        gain = 100 * (ours / value(lines, method, "efficiency_at_limit") - 1)
        assert value(lines, "zak_tuned", f"gain_over_{metric}_percent") == pytest.approx(
            gain, abs=1e-3
        )
    for method in ("zak_tuned", "ofdm_tuned", "ofdm_nr"):
        assert value(lines, method, "leakage_db") <= -25


@pytest.mark.parametrize("max_delay", [0.3e-6, 16e-6])
@pytest.mark.parametrize("max_doppler", [100, 16e3])
def test_every_side_fills_the_same_band_and_time(max_delay, max_doppler):
    tuner = MapTuner(Loop(), Scenario(max_delay=max_delay, max_doppler=max_doppler), 1, 0.1, 1, -30)
    grid = ZakSide(tuner).frame(True, (0, 0, 0, 0)).grid
    assert (grid.frame_bandwidth, grid.frame_duration) == pytest.approx((3.6e6, 1e-3))
    side = OfdmSide(tuner)
    for layout in side.free((0,) * 6), side.nr(2, (3, 4, 1)):
        assert layout.ofdm_symbols * layout.period == pytest.approx(1e-3)
        assert 3.6e6 - 6 * layout.spacing < layout.bandwidth <= 3.6e6


def test_tuning_channels_get_the_power_that_a_tenth_of_rayleigh_channels_lie_below():
    tuner = MapTuner(Loop(batch_size=256), Scenario(channel="rayleigh"), 1, 0.1, 1, -30)
    assert tuner.level_db(0.1) == pytest.approx(10 * math.log10(-math.log(0.9)), abs=1.5)


def test_methods_on_the_scenarios_grid_run_wherever_its_pilot_fits(tmp_path):
    changes = {"methods": ["perfect"], "max_delay": [1e-6, 12e-6], "trials": 2}
    with pytest.warns(UserWarning, match="needs a guard"):
        evaluate(RECIPE | changes, tmp_path)
    assert value(results(tmp_path), "perfect", "spectral_efficiency", max_delay=1e-6) > 0


def test_keys_that_the_tuned_methods_ignore_draw_warnings(tmp_path):
    quick = {"trials": 1, "search_trials": 1, "methods": ["ofdm_nr"]}
    with pytest.warns(UserWarning, match="has no effect") as caught:
        evaluate(RECIPE | quick | {"target": [3, 3], "layout": "box"}, tmp_path)
    assert {"target", "layout"} <= {str(x.message).split()[0] for x in caught}
