import pytest

import torchotfs as zak
from tests.helpers import results, value
from torchotfs.harness.runner import evaluate

RECIPE = {"experiment": "ofdm", "trials": 6, "tpnr_db": 15, "figures": []}


@pytest.fixture(scope="module")
def lines(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ofdm")
    evaluate(RECIPE | {"max_doppler": [0, 8000], "methods": ["ofdm"]}, folder)
    return results(folder)


def test_efficiency_is_the_delivered_bits_over_the_zak_frames_area(lines):
    def ofdm(metric):
        return value(lines, "ofdm", metric, max_doppler=8000)

    subcarriers = round(3600 / ofdm("spacing_khz"))
    pilots = ofdm("pilot_symbols") * ofdm("pilot_subcarriers")
    assert ofdm("data_symbols") == ofdm("ofdm_symbols") * subcarriers - pilots
    bits = zak.NRCode(int(ofdm("mcs")), int(ofdm("data_symbols"))).info_bits
    assert ofdm("spectral_efficiency") == pytest.approx(bits * (1 - ofdm("bler")) / 3600)
    pilot = value(lines, "pilot", "spectral_efficiency", max_doppler=8000)
    assert 1 + ofdm("gain_percent") / 100 == pytest.approx(ofdm("spectral_efficiency") / pilot)


def test_doppler_costs_ofdm_a_wider_spacing_more_pilots_and_a_tenth_of_its_data(lines):
    def still_and_fast(metric):
        return [value(lines, "ofdm", metric, max_doppler=doppler) for doppler in (0, 8000)]

    for metric in ("spacing_khz", "pilot_symbols"):
        still, fast = still_and_fast(metric)
        assert fast > 4 * still
    still, fast = still_and_fast("data_symbols")
    assert fast < 0.9 * still


def test_a_guarded_ofdm_fills_b_and_says_when_no_mcs_qualifies(tmp_path):
    small = {"delay_bins": 24, "doppler_bins": 10, "tpnr_db": -30, "trials": 2}
    evaluate(RECIPE | small | {"methods": ["ofdm_guarded"]}, tmp_path)
    lines = results(tmp_path)
    assert value(lines, "ofdm_guarded", "bandwidth_mhz") == pytest.approx(1.44)
    assert value(lines, "ofdm_guarded", "mcs") == -1
    assert value(lines, "ofdm_guarded", "spectral_efficiency") == 0


def test_a_choice_reports_the_trials_that_it_was_made_on(tmp_path):
    evaluate(RECIPE | {"trials": 2, "search_trials": 1, "methods": ["ofdm"]}, tmp_path)
    counts = {x["metric"]: x["trials"] for x in results(tmp_path) if x["method"] == "ofdm"}
    assert (counts["spacing_khz"], counts["mcs"]) == ("1", "2")
