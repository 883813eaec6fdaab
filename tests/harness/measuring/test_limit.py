from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import torchotfs as zak
from torchotfs._support.draws import TrialSeeds
from torchotfs.harness.data import first_trials
from torchotfs.harness.loop import Loop
from torchotfs.harness.measuring.coded import Scheme
from torchotfs.harness.measuring.limit import LimitProbe, climb, decodes
from torchotfs.harness.measuring.resampling import Resampled, rate_at_limit
from torchotfs.harness.probes import Methods
from torchotfs.harness.scenarios.scenario import Scenario

PEAKS = torch.linspace(0.2, 3, 29, dtype=torch.float64)
SMALL = Scenario(delay_bins=24, doppler_bins=16, max_delay=1e-6, tpnr_db=14, training_length=4)


def at_limit(counts, peaks=(1.0, 2.0, 3.0)):
    counts = torch.tensor([counts] * 1000)
    return rate_at_limit(counts, torch.tensor(peaks).double(), 0.1).row("", "", {})


def test_the_rate_is_interpolated_to_where_a_tenth_is_lost():
    # The BLERs are 0, 0.05 and 0.25, so the limit lies a quarter of the way from 2 to 3.
    assert at_limit([0, 5, 20, 75]).value == pytest.approx(2.25 * 0.9)


def test_beyond_the_table_the_rate_is_zero_or_what_the_last_mcs_delivers():
    assert at_limit([11, 0, 0, 89]).high == 0
    assert at_limit([0, 0, 4, 96]).value == pytest.approx(3 * 0.96)


def test_a_ladder_that_ends_below_the_limit_leaves_the_interval_open_to_the_tables_end():
    row = at_limit([0, 0, 4, 96], peaks=(1, 2, 3, 4, 5))
    assert (row.low, row.high) == pytest.approx((3 * 0.9, 5))


def test_35_trials_cannot_show_that_any_mcs_keeps_a_bler_of_a_tenth():
    assert at_limit([0, 0, 0, 35]).low == 0 < at_limit([0, 0, 0, 36]).low


@pytest.mark.parametrize("trials", [64, 300])
def test_the_intervals_of_efficiency_and_gain_cover_the_truth(trials):
    means, spread, seeds = np.array([14.3, 18.0]), 4.0, 200
    truth = [
        0.9 * np.interp(0.1, stats.norm.cdf(np.arange(1, 30), mean, spread), PEAKS)
        for mean in means
    ]
    truth.append(100 * (truth[1] / truth[0] - 1))
    covered, errors, widths = [], [], []
    for seed in range(seeds):
        rng, counts = np.random.default_rng(seed), Resampled(2, 30)
        both = 0.9**0.5 * rng.normal(size=(trials, 1)) + 0.1**0.5 * rng.normal(size=(trials, 2))
        heights = torch.from_numpy(means + spread * both).floor().clamp(0, 29).long()
        counts.update(heights, seed + seeds)
        base, other = (rate_at_limit(own, PEAKS, 0.1) for own in counts.take())
        rows = [x.row("", "", {}) for x in (base, other, other.gain_over(base))]
        covered.append([row.low <= x <= row.high for row, x in zip(rows, truth, strict=True)])
        errors.append([row.value - x for row, x in zip(rows, truth, strict=True)])
        widths.append([row.high - row.low for row in rows])
    # Three standard deviations of a count of 200 below 95 %, and no wider than needed.
    assert np.mean(covered, 0).min() > 0.9
    assert (np.median(widths, 0) < 1.4 * 2 * 1.96 * np.std(errors, 0)).all()


def test_a_trial_has_the_same_weights_in_any_batch():
    heights, whole, parts = torch.arange(6).view(6, 1) % 3, Resampled(1, 3), Resampled(1, 3)
    whole.update(heights, TrialSeeds(0, tuple(range(6))))
    for start in 1, 0:
        parts.update(heights[start::2], TrialSeeds(0, tuple(range(start, 6, 2))))
    assert torch.equal(whole.take(), parts.take())


@pytest.mark.parametrize("method", ["pilot", "esprit", "perfect"])
@torch.no_grad()
def test_the_search_finds_what_decoding_every_mcs_finds(method):
    trials, methods = first_trials(SMALL, 0, 12), Methods({"esprit": zak.ESPRIT()})
    scheme = Scheme(method, SMALL.pilot_link() if method == "pilot" else SMALL.data_link())
    ladder = range(1, 24, 2)
    every = [decodes(methods, replace(scheme, mcs=mcs), trials, (2, 2)) for mcs in ladder]
    expected = torch.cat(every, -1).sum(-1)
    assert len(expected.unique()) > 2
    for from_top in False, True:
        assert torch.equal(climb(methods, scheme, trials, (2, 2), ladder, from_top), expected)


def test_neither_the_batch_size_nor_a_high_ceiling_changes_the_rows():
    schemes = [Scheme("pilot", SMALL.pilot_link()), Scheme("perfect", SMALL.data_link())]
    free, capped = (
        Loop(batch_size=size).measure(
            LimitProbe(Methods({}), schemes, (0, 0), 0.2, ceilings), SMALL, 40, ""
        )
        for size, ceilings in ((40, None), (7, [26, 26]))
    )
    assert free == capped
    assert all(0 < row.low < row.value < row.high for row in free)
