import pytest
import torch
from hypothesis import given, settings, strategies as st

import torchotfs as zak
from tests.helpers import SMALL, channel_matrix, db, randn, random_taps
from torchotfs.channel.twisted import adjoint, compose, convolve

windows = st.builds(lambda a, n: range(a, a + n), st.integers(-12, 12), st.integers(1, 9))


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 9), st.integers(1, 9), windows, windows)
def test_it_equals_the_papers_sum_on_any_grid_and_window(m, n, delay, doppler):
    grid, taps, x = zak.Grid(m, n), random_taps(delay, doppler), randn(m, n)
    expected = channel_matrix(grid, taps) @ x.flatten()
    assert torch.allclose(zak.TwistedConvolution(grid)(taps, x).flatten(), expected)


def test_it_equals_an_independent_model(reference):
    taps = zak.Taps(reference["taps"], range(-10, 20), range(-14, 15))
    assert (
        db(zak.TwistedConvolution(zak.Grid())(taps, reference["x"]), reference["y_filter"]) < -150
    )


def test_some_rows_equal_those_of_the_whole_frame():
    taps, x = random_taps(range(-3, 6), range(-2, 3), 2, 1), randn(3, *SMALL.shape)
    assert torch.allclose(
        convolve(SMALL, taps, x, range(4, 9)), convolve(SMALL, taps, x)[..., 4:9, :]
    )


def test_adjoint_and_composition_are_those_of_the_matrices():
    a, b = random_taps(range(-1, 3), range(2, 5)), random_taps(range(2, 4), range(-3, 1), seed=1)
    expected = channel_matrix(SMALL, a).mH @ channel_matrix(SMALL, b)
    assert torch.allclose(channel_matrix(SMALL, compose(SMALL, adjoint(SMALL, a), b)), expected)


def test_batches_that_do_not_broadcast_are_refused():
    with pytest.raises(ValueError, match=r"taps \[2\] and x \[3\]"):
        zak.TwistedConvolution(SMALL)(random_taps(range(1), range(1), 2), randn(3, *SMALL.shape))


def test_taps_must_fit_their_window():
    with pytest.raises(ValueError, match=r"\[\.\.\., 3, 2\]"):
        zak.Taps(torch.ones(2, 3), range(3), range(2))
