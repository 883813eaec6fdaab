import pytest
import torch

import torchotfs as zak
from tests.helpers import db, noisy
from torchotfs.mac.tracking.fits import Fits

FRAMES = torch.tensor([(n, 0) for n in range(-9, 1)])
WINDOW = range(-5, 15), range(-7, 8)


@pytest.mark.parametrize("pulse", [zak.RRC(), zak.GaussianSinc()])
def test_dense_delays_are_predicted_with_the_error_that_is_stated(pulse):
    grid, items = zak.Grid(pulse=pulse), torch.arange(6)
    paths = zak.CDL("C", delay_spread=300e-9).draw(6, max_doppler=100.0, seed=0)
    channel, targets = zak.EffectiveChannel(grid, *WINDOW), torch.tensor([(1, 0), (2, 0)])
    estimates, truth = noisy(channel(paths, FRAMES), 1e-5), channel(paths, targets)
    fits = Fits(zak.PathFit(grid), estimates[:, 0], FRAMES)
    forecast, _ = fits.spectrum(items, estimates, torch.full((6, 10), 1e-5), targets)
    assert db(forecast.mean[:, 0], truth[:, 0]) < -27
    ratio = forecast.error.sum(0) / (forecast.mean - truth).energy().sum(0)
    assert (10 * ratio.log10()).abs().max() < 3
