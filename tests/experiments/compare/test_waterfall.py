import math
import subprocess
import sys

import pytest
import torch
from scipy import stats

import torchotfs as zak
from tests.helpers import db, results, run, value, veh_a, write_recipe
from torchotfs.harness.measuring.stopping import bit_error_rate, frame_error_rate
from torchotfs.harness.runner import evaluate
from torchotfs.link.ofdm.carriers import propagate
from torchotfs.link.ofdm.layout import OfdmLayout
from torchotfs.link.ofdm.link import OfdmLink
from torchotfs.report.rows import Row

SMALL = {"experiment": "waterfall", "delay_bins": 16, "doppler_bins": 16, "figures": []}
STOPPING = SMALL | {"channel": "rayleigh", "snr_db": 14, "min_errors": 7, "trials": 500}


def measured(folder, **keys):
    return {(row.method, row.metric): row for row in evaluate(SMALL | keys, folder).rows}


@pytest.mark.parametrize(
    ("channel", "ebno_db", "trials", "ber"),
    [
        ("awgn", 7, 256, stats.norm.sf(math.sqrt(2 * 10**0.7))),
        ("rayleigh", 10, 1024, (1 - math.sqrt(10 / 11)) / 2),
    ],
)
def test_qpsk_meets_the_textbook_on_both_waveforms(channel, ebno_db, trials, ber, tmp_path):
    keys = {"methods": ["perfect", "ofdm_perfect"], "min_errors": None, "batch_size": 128}
    rows = measured(tmp_path, channel=channel, ebno_db=ebno_db, trials=trials, **keys)
    assert rows["theory", "ber"].value == pytest.approx(ber)
    for method, metric in (("perfect", "ber"), ("ofdm_perfect", "ber"), ("perfect", "bler")):
        row = rows[method, metric]
        assert row.high < 1.7 * row.low
        assert abs(row.value - rows["theory", metric].value) < 0.75 * (row.high - row.low)  # 3σ


def test_the_three_ratios_name_the_same_point(tmp_path):
    keys = {"channel": "awgn", "bits_per_symbol": 4, "methods": "perfect", "trials": 4}
    levels = {
        "snr_db": 12,
        "ebno_db": 12 - 10 * math.log10(4),
        "tpnr_db": 12 - 10 * math.log10(1.2**2),
    }
    found = [measured(tmp_path / key, **keys, **{key: x}) for key, x in levels.items()]
    assert len({rows["perfect", "ber"].value for rows in found}) == 1
    assert found[0]["perfect", "ber"].value > 0


def test_a_point_stops_at_the_same_frame_with_any_batch_size_and_processes(tmp_path):
    recipe = write_recipe(tmp_path, **STOPPING)
    for size in (1, 64):
        assert run("evaluate", recipe, "--batch_size", size, "--out", tmp_path / str(size)) == 0
    words = ["evaluate", recipe, "--batch_size", "3", "--trainer.devices", "2", "--out", "two"]
    subprocess.run(
        [sys.executable, "-m", "torchotfs", *words], cwd=tmp_path, check=True, timeout=200
    )
    lines = results(tmp_path / "1")
    assert lines == results(tmp_path / "64") == results(tmp_path / "two")
    assert value(lines, "perfect", "frame_errors") == value(lines, "pilot", "frame_errors") == 7


def test_a_stopped_point_ends_on_its_last_error_and_runs_no_further(tmp_path):
    steps = []
    keys = STOPPING | {"methods": "perfect", "batch_size": 4}
    rows = evaluate(keys, tmp_path / "a", progress=lambda task, *_: steps.append(task)).rows
    count = rows[0].trials
    assert steps.count("counting errors") == math.ceil(count / 4)
    fewer = measured(tmp_path / "b", **keys | {"min_errors": None, "trials": count - 1})
    assert fewer["perfect", "frame_errors"].value == 6


def test_a_point_without_errors_has_the_upper_limit_of_its_frames(tmp_path):
    rows = measured(tmp_path, channel="awgn", snr_db=30, trials=20, methods="perfect")
    for row in (rows["perfect", "ber"], rows["perfect", "bler"]):
        assert (row.value, row.low, row.high) == (0, 0, pytest.approx(1 - 0.025 ** (1 / 20)))


def test_a_stopped_interval_has_the_negative_binomial_tails():
    row = frame_error_rate(Row("", "bler", 5 / 80, 0, 0, 80), min_errors=5)
    assert stats.nbinom.cdf(75, 5, row.low) == pytest.approx(0.025)
    assert stats.nbinom.sf(74, 5, row.high) == pytest.approx(0.025)


def test_one_lost_frame_says_little_of_the_bits():
    frames = frame_error_rate(Row("", "bler", 1 / 50, 0, 0, 50), None)
    row = bit_error_rate(frames, Row("", "", 0.01, -math.inf, math.inf, 1))
    assert (row.value, row.low, row.high) == (pytest.approx(2e-4), 0, frames.high)


def test_the_command_line_swaps_the_axis_and_the_code(tmp_path):
    words = ["--channel", "awgn", "--ebno_db", "[-2, 6]", "--mcs", 4, "--trials", 4]
    words += ["--methods", "[perfect, pilot_tuned, hold]", "--training_length", 1]
    words += ["--delay_bins", 16, "--doppler_bins", 16, "--target", "[1, 0]"]
    assert run("evaluate", "compare/waterfall", *words, "--out", tmp_path) == 0
    lines = results(tmp_path)
    for method in ("perfect", "pilot_tuned", "hold"):
        assert [value(lines, method, "bler", ebno_db=x) for x in (-2, 6)] == [1, 0]
    assert not {"snr_db", "tpnr_db"} & lines[0].keys()
    assert (tmp_path / "waterfall.png").exists()
    assert run("evaluate", tmp_path / "recipe.yaml", "--out", tmp_path) == 0


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"snr_db": 3, "tpnr_db": 18}, "only one"),
        ({"snr_db": 3, "ebno_db": 3}, "only one"),
        ({"mcs": 3, "bits_per_symbol": 2}, "only one"),
        ({"methods": "theory"}, "theory needs"),
        ({"channel": "awgn", "max_doppler": 50}, "still"),
    ],
)
def test_keys_that_clash_are_refused(keys, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        evaluate(SMALL | keys, tmp_path)


@pytest.mark.parametrize("keys", [{"estimator": "pilot", "methods": "perfect"}, {"pdr_db": -5}])
def test_a_key_that_no_method_reads_draws_a_warning(keys, tmp_path):
    with pytest.warns(UserWarning, match=f"{next(iter(keys))} has no effect"):
        evaluate(SMALL | {"trials": 1} | keys, tmp_path)


def test_ofdms_search_keeps_its_pilots_where_the_signal_is_weak(tmp_path):
    keys = {"methods": ["ofdm", "ofdm_perfect"], "trials": 32, "search_trials": 16}
    rows = measured(tmp_path, delay_bins=50, doppler_bins=50, snr_db=0, **keys)
    assert rows["ofdm", "ber"].value < 1.3 * rows["ofdm_perfect", "ber"].value


def test_ofdms_true_channel_is_what_a_lone_subcarrier_meets():
    layout = OfdmLayout(zak.Grid(), 3.6e6, 2.51e-6, 14)
    link, paths = OfdmLink(layout, 4e3, 100), veh_a(2, 4e3)
    x = torch.zeros(14, layout.subcarriers, dtype=torch.complex128)
    x[:, 30] = 1
    y = propagate(layout, paths.at([(3, 1)], layout.grid), x)
    assert db(link.perfect(paths, [(3, 1)]).response[..., 30], y[..., 30]) < -100
