import math

import pytest
import torch
from scipy import stats

from torchotfs.harness.metrics import Quantity, Tally


def measure(kind, numerator, denominator, pieces=3):
    tally = Tally([Quantity("a", "b", kind)] * numerator.shape[1])
    for a, b in zip(numerator.chunk(pieces), denominator.chunk(pieces), strict=True):
        tally.update(a, b)
    return tally.rows()


def test_a_ratio_is_one_of_sums_not_a_mean_of_ratios():
    (row,) = measure("ratio_db", torch.tensor([[1.0], [1], [1]]), torch.tensor([[1.0], [9], [290]]))
    assert (row.value, row.trials) == (pytest.approx(-20), 3)


@pytest.mark.parametrize("events", [0, 7, 50])
def test_a_share_has_the_exact_binomial_interval(events):
    (row,) = measure("share", (torch.arange(50) < events)[:, None], torch.ones(50, 1))
    assert (row.low, row.high) == pytest.approx(tuple(stats.binomtest(events, 50).proportion_ci()))


@pytest.mark.parametrize(("kind", "truth"), [("ratio", 1), ("ratio_db", 0), ("median_db", 0)])
def test_intervals_hold_the_truth_95_times_in_100(kind, truth, generator):
    a, b = torch.empty(2, 300, 400).exponential_(generator=generator)
    hits = [row.low <= truth <= row.high for row in measure(kind, a, b)]
    assert sum(hits) / 400 == pytest.approx(0.95, abs=0.03)


def test_a_median_leaves_out_trials_without_a_channel():
    (row,) = measure(
        "median_db",
        torch.tensor([[1.0], [10], [100], [5]]),
        torch.tensor([[1.0], [1], [1], [0]]),
        2,
    )
    assert (row.value, row.trials) == (pytest.approx(10), 3)


@pytest.mark.parametrize(("trials", "high"), [(5, math.inf), (6, 0)])
def test_a_median_needs_six_trials_for_an_interval(trials, high):
    (row,) = measure("median_db", torch.ones(trials, 1), torch.ones(trials, 1))
    assert row.high == pytest.approx(high, abs=1e-9)


def test_nan_is_an_error_that_names_the_method():
    with pytest.raises(ValueError, match="a gave NaN"):
        measure("ratio", torch.tensor([[math.nan]]), torch.ones(1, 1))
