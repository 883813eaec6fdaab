import pytest

import torchotfs as zak
from tests.helpers import results, value
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.coded import DecodeProbe, Scheme
from torchotfs.harness.probes import Methods
from torchotfs.harness.runner import evaluate
from torchotfs.harness.scenarios.scenario import Scenario
from torchotfs.harness.sweep import resolve

RECIPE = {
    "experiment": "efficiency",
    "trials": 8,
    "training_length": 10,
    "target": [7, 7],
    "figures": [],
}


@pytest.fixture(scope="module")
def lines(tmp_path_factory):
    folder = tmp_path_factory.mktemp("efficiency")
    evaluate(
        RECIPE | {"tpnr_db": [-25, 15], "methods": ["pilot_tuned", "esprit", "perfect"]}, folder
    )
    return results(folder)


def at_15(lines, method, metric):
    return value(lines, method, metric, tpnr_db=15)


def test_efficiency_is_the_delivered_bits_over_the_frames_area(lines):
    for method, symbols in ("pilot", 1450), ("esprit", 2500):
        bits = zak.NRCode(int(at_15(lines, method, "mcs")), symbols).info_bits
        expected = bits * (1 - at_15(lines, method, "bler")) / 3600
        assert at_15(lines, method, "spectral_efficiency") == pytest.approx(expected)


def test_the_net_figure_counts_21_training_frames_for_7_served(lines):
    pilot, esprit = (at_15(lines, name, "spectral_efficiency") for name in ("pilot", "esprit"))
    net = (21 * pilot + 7 * esprit) / 28
    assert at_15(lines, "esprit", "net_spectral_efficiency") == pytest.approx(net)
    assert at_15(lines, "esprit", "net_gain_percent") == pytest.approx(
        100 * (net / pilot - 1), abs=1e-3
    )


@pytest.fixture(scope="module")
def by_pdr(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pdr")
    evaluate(RECIPE | {"tpnr_db": 15, "pdr_db": [0, -7, 40], "methods": ["esprit"]}, folder)
    return results(folder)


@pytest.mark.parametrize("metric", ["nmspe_db", "mcs", "spectral_efficiency"])
def test_pilot_is_the_papers_whatever_the_pdr_of_the_training_frames(by_pdr, metric):
    assert value(by_pdr, "pilot", metric, pdr_db=-7) == value(by_pdr, "pilot", metric, pdr_db=0)


@pytest.mark.parametrize(("pdr_db", "carries_more"), [(-7, True), (40, False)])
def test_training_frames_count_with_what_their_own_pdr_carries(by_pdr, pdr_db, carries_more):
    pilot, training, esprit = (
        value(by_pdr, name, "spectral_efficiency", pdr_db=pdr_db)
        for name in ("pilot", "pilot_training", "esprit")
    )
    assert training > pilot if carries_more else training == 0
    net = (21 * training + 7 * esprit) / 28
    assert value(by_pdr, "esprit", "net_spectral_efficiency", pdr_db=pdr_db) == pytest.approx(net)
    assert value(by_pdr, "esprit", "net_gain_percent", pdr_db=pdr_db) == pytest.approx(
        100 * (net / pilot - 1), abs=1e-3
    )


def test_the_uncoded_pilot_is_the_papers_too():
    recipe = {"experiment": "pulses", "methods": "pilot", "tpnr_db": 5, "leakage_trials": 0}
    experiment, points, _ = resolve(recipe | {"trials": 4, "pdr_db": [0, -7]})
    at_0, at_minus_7 = (experiment.measure(point.scenario, Loop())[0].value for point in points)
    assert at_0 == at_minus_7 > 0


def test_the_tuned_pilot_spends_less_on_the_pilot_and_carries_more(lines):
    assert at_15(lines, "pilot_tuned", "best_pdr_db") < 0
    assert at_15(lines, "pilot_tuned", "gain_percent") > 0


def test_the_mcs_is_the_highest_that_passes_on_the_tuning_trials(lines):
    scenario = resolve(RECIPE | {"tpnr_db": 15})[1][0].scenario
    mcs = int(at_15(lines, "perfect", "mcs"))
    schemes = [Scheme("perfect", scenario.data_link(), mcs + step) for step in range(2)]
    rows = Loop().measure(DecodeProbe(Methods({}), schemes, (7, 7)), scenario, 8, "", "tuning")
    chosen, above = (row.value for row in rows if row.metric == "bler")
    assert chosen <= 0.1 < above


def test_a_point_where_no_mcs_qualifies_says_so(lines):
    assert value(lines, "perfect", "mcs", tpnr_db=-25) == -1
    assert value(lines, "perfect", "spectral_efficiency", tpnr_db=-25) == 0


def test_a_gain_from_the_very_same_lost_blocks_keeps_an_interval():
    scenario = Scenario(delay_bins=24, doppler_bins=16, tpnr_db=40)
    schemes = [Scheme("perfect", scenario.data_link(), mcs) for mcs in (3, 5)]
    rows = Loop().measure(DecodeProbe(Methods({}), schemes, (0, 0)), scenario, 10, "")
    (gain,) = (row for row in rows if row.metric == "gain")
    # No event in ten trials puts its share below 0.3085, by Clopper and Pearson's table.
    assert (gain.low, gain.high) == pytest.approx((0.6915 * gain.value, 1.3085 * gain.value), 1e-3)
