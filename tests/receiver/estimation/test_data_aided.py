import torch

import torchotfs as zak
from tests.helpers import SMALL, db, randn, random_taps
from torchotfs.receiver.estimation.data_aided import DataAidedEstimator

WINDOW = range(-2, 4), range(-1, 3)


def test_without_noise_the_taps_are_exact_and_an_empty_frame_gives_none():
    taps, x = random_taps(*WINDOW, 3), randn(3, *SMALL.shape, seed=1)
    x[2] = 0
    found = DataAidedEstimator(SMALL, *WINDOW)(zak.TwistedConvolution(SMALL)(taps, x), x)[0]
    assert db(found.values[:2], taps.values[:2]) < -200 and not found.values[2].any()


def test_a_frame_that_hides_most_taps_is_still_explained():
    x = torch.ones(SMALL.shape, dtype=torch.complex64)
    y = zak.TwistedConvolution(SMALL)(random_taps(*WINDOW).to(x.dtype), x)
    found = DataAidedEstimator(SMALL, *WINDOW)(y, x)[0]
    assert db(zak.TwistedConvolution(SMALL)(found, x), y) < -50
