import pytest
import torch

import torchotfs as zak
from torchotfs.predict.pulse_table import OUTSIDE, profile


@pytest.mark.parametrize("pulse", [zak.RRC(), zak.Sinc(), zak.Gaussian(), zak.GaussianSinc()])
@pytest.mark.parametrize("window", [range(1), range(-2, 13), range(-40, 7)])
def test_the_table_gives_the_pulse_and_its_slope(pulse, window):
    ends = window[0] - OUTSIDE, window[-1] + OUTSIDE
    position = torch.linspace(*ends, 101, dtype=torch.float64)
    distance = (position[:, None] - torch.tensor(window)).requires_grad_()
    exact = pulse.delay.ambiguity(distance, distance.new_zeros(()))
    value, slope = profile(pulse.delay, window, position, slope=True)
    assert (value - exact).abs().max() < 1e-8
    assert (slope - torch.autograd.grad(exact.sum(), distance)[0]).abs().max() < 1e-5
