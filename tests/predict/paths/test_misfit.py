import math
from dataclasses import replace

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, noisy, on_bins, randn, veh_a

GRID, L, CARRIER = zak.Grid(), zak.l_shape(30), 3.5e9
WINDOW = range(-2, 11), range(-7, 8)
CHANNEL, WHOLE = zak.EffectiveChannel(GRID, *WINDOW), zak.EffectiveChannel(GRID)


def stated_over_real(model, paths, targets):
    error = (model.predict(targets) - WHOLE(paths, targets)).energy().sum(0)
    return 10 * (model.expected_error(targets).sum(0) / error).log10()


def test_moving_paths_without_noise_are_fitted_exactly():
    paths = replace(veh_a(2), carrier_frequency=CARRIER)
    model = zak.PathFit(GRID, CARRIER).fit(CHANNEL(paths, L), L)
    assert model.num_paths.tolist() == [6, 6]
    assert db(model.predict([(20, 20)]), WHOLE(paths, [(20, 20)])) < -80


def test_a_slow_cluster_is_resolved_delays_first():
    still = on_bins(GRID, [1, 0.2j, 0.1, -0.1, 0.1j], [0, 0.003, 0.06, 0.125, 0.16], [0] * 5)
    paths = zak.Paths(still.gain, still.delay, [70, -40, 95, -20, -90], carrier_frequency=CARRIER)
    model = zak.PathFit(GRID, CARRIER).fit(noisy(CHANNEL(paths, L), 1e-5), L, 1e-5)
    assert model.num_paths == 5 and db(model.predict([(5, 0)]), WHOLE(paths, [(5, 0)])) < -28


@pytest.mark.parametrize("told", ["each", "one", "nothing"])
@pytest.mark.parametrize(("every", "times"), [(4, 1e3), (2, 1e6)])
def test_noisy_frames_among_clean_ones_do_not_hurt(told, every, times):
    paths, target = veh_a(3), [(10, 10)]
    clean = torch.arange(61) % every != 1
    noise_var = torch.where(clean, 1e-5, 1e-5 * times).double()
    estimates, fit = noisy(CHANNEL(paths, L), noise_var[:, None, None]), zak.PathFit(GRID)
    alone = fit(estimates[:, clean], L[clean], target, 1e-5)
    together = fit(estimates, L, target, {"each": noise_var, "one": 1e-5, "nothing": None}[told])
    assert db(together, WHOLE(paths, target)) < db(alone, WHOLE(paths, target)) + 1


def test_on_fading_taps_the_stated_error_rises_to_the_real_one():
    paths = veh_a(4, 300, rays=20)
    model = zak.PathFit(GRID).fit(noisy(CHANNEL(paths, L), 1e-5).to(torch.complex64), L, 1e-5)
    targets = [(1, 0), (2, 0), (5, 0), (0, 1), (0, 10)]
    assert stated_over_real(model, paths, targets).abs().max() < 3


def test_with_phase_noise_the_stated_error_rises_to_the_real_one():
    paths, turn = veh_a(4), randn(4, 61, 1, 1, seed=1, dtype=torch.float64) * math.radians(1)
    estimates = CHANNEL(paths, L)
    estimates = noisy(estimates.with_values(estimates.values * torch.exp(1j * turn)), 1e-5)
    model = zak.PathFit(GRID).fit(estimates.to(torch.complex64), L, 1e-5)
    assert stated_over_real(model, paths, [(1, 0), (5, 0), (0, 10)]).abs().max() < 4
