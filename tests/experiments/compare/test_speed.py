import pytest
import torch

import torchotfs as zak
from tests.helpers import SMALL, db, randn, random_taps, results, run, value
from torchotfs.experiments.compare.speed.obvious import dense_lmmse
from torchotfs.harness.measuring import timing
from torchotfs.harness.measuring.timing import peak_memory, time_per_item


def test_the_dense_baseline_solves_the_same_problem():
    taps, y = random_taps(range(-2, 3), range(-1, 2)), randn(*SMALL.shape)
    (theirs, their_var), (ours, our_var) = (
        dense_lmmse(SMALL, y, taps, 0.1),
        zak.LMMSE(SMALL)(y, taps, 0.1),
    )
    assert db(theirs, ours) < -200 and torch.allclose(their_var, our_var)


def test_peak_memory_counts_what_is_held_at_once():
    def work():
        kept = torch.zeros(10**6)
        for _ in range(5):
            (kept + 1).view(-1, 10)

    assert peak_memory("", work).value == 8


def test_the_benchmark_decodes_the_same_frames_both_ways(tmp_path, monkeypatch):
    # One timing of each stage serves, since no time is judged here.
    monkeypatch.setattr(timing, "time_per_item", lambda *given: time_per_item(*given[:3], 1))
    small = "--delay_bins", 26, "--doppler_bins", 18, "--training_length", 7, "--tpnr_db", 30
    assert (
        run(
            "evaluate",
            "compare/speed",
            "--part",
            "stages",
            "--trials",
            2,
            *small,
            "--out",
            tmp_path,
        )
        == 0
    )
    for method in "torchotfs", "torch", "obvious":
        frames, megabits = (
            value(results(tmp_path), method, metric, stage="LDPC")
            for metric in ("per_second", "megabits_per_second")
        )
        assert 1e6 * megabits / frames == pytest.approx(zak.NRCode(14, 26 * 18).info_bits, 1e-5)
        assert value(results(tmp_path), method, "lost_frames") == 0
    # The obvious way holds the channel's dense matrix, of 8 bytes an entry.
    ours, obvious = (
        value(results(tmp_path), method, "peak_megabytes", stage="LMMSE")
        for method in ("torchotfs", "obvious")
    )
    assert 8e-6 * 26 * 18 < ours < obvious and obvious > 8e-6 * (26 * 18) ** 2
    for stage in "rays, still", "rays, moving":
        lines = [line for line in results(tmp_path) if line["stage"] == stage]
        ratio = value(lines, "tdl_a", "milliseconds") / value(lines, "veh_a", "milliseconds")
        assert value(lines, "tdl_a", "time_ratio") == pytest.approx(ratio, rel=1e-5)
