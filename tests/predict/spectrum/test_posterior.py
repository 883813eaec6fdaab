import torch

import torchotfs as zak
from tests.helpers import noisy, veh_a


def test_frames_at_one_frequency_claim_nothing_of_fading_taps_at_a_far_one():
    grid, frames, target = zak.Grid(), zak.l_shape(20, 0), [(0, 30)]
    paths = veh_a(2, 300, seed=0, rays=20)
    estimates = noisy(zak.EffectiveChannel(grid, range(-2, 11), range(-7, 8))(paths, frames), 1e-4)
    model = zak.SpectrumFit(grid).fit(estimates, frames)
    truth = zak.EffectiveChannel(grid)(paths, target)
    error = (model.predict(target) - truth).energy()
    torch.testing.assert_close(error, truth.energy(), atol=0, rtol=0.05)
    assert model.expected_error(target).sum() > error.sum() / 2
