"""A told noise that is wrong, paths too faint to be found, and frames that are lost."""

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, noisy, randn, veh_a

GRID, NOISE, TARGETS = zak.Grid(), 1e-5, [(1, 0), (5, 5)]
WINDOW = range(-2, 11), range(-7, 8)
CHANNEL, L = zak.EffectiveChannel(GRID, *WINDOW), zak.l_shape(15)
NINE = torch.tensor(
    [(0, 0), *((-q, 0) for q in (1, 4, 13, 30)), *((0, -q) for q in (1, 4, 13, 30))]
)
FITS = {
    "path_fit": zak.PathFit(GRID),
    "joint_path_fit": zak.JointPathFit(GRID),
    "spectrum_fit": zak.SpectrumFit(GRID),
}
OTHERS = {"gridless": zak.SpectrumFit(), "esprit": zak.ESPRIT(), "kalman": zak.Kalman()}


def seen(paths, frames, noise_var=NOISE):
    """With one antenna pair, which a joint fit needs."""
    return noisy(CHANNEL(paths, frames), noise_var).to(torch.complex64)[:, None, None]


def errors(model, paths):
    """The real and the stated one, ``[2, T]`` in dB."""
    real = (model.predict(TARGETS).on(*WINDOW)[:, 0, 0] - CHANNEL(paths, TARGETS)).energy()
    return 10 * torch.stack([real, model.expected_error(TARGETS)[:, 0, 0]]).mean(1).log10()


@pytest.mark.parametrize(
    ("name", "rays"), [*((name, 1) for name in FITS | OTHERS), ("spectrum_fit", 20)]
)
def test_a_wrong_noise_costs_under_a_decibel_in_the_prediction_and_its_stated_error(name, rays):
    paths, fit = veh_a(2, 1e3 if rays == 1 else 200, rays=rays), (FITS | OTHERS)[name].fit
    estimates = seen(paths, L)
    right = errors(fit(estimates, L, NOISE), paths)
    for times in 0, 0.5, 0.9, 2:
        assert (errors(fit(estimates, L, times * NOISE), paths) - right).abs().max() < 1


@pytest.mark.parametrize("name", ["lstm", "transformer", "plain_lstm"])
@torch.no_grad()
def test_a_wrong_noise_costs_a_network_under_a_decibel(name):
    paths, network = veh_a(2), zak.load_predictor(name)
    estimates, truth = seen(paths, L)[:, 0, 0], CHANNEL(paths, TARGETS)
    right, *wrong = (db(network(estimates, L, TARGETS, NOISE * x), truth) for x in (1, 0, 0.5, 2))
    assert max(wrong) < right + 1


def test_a_told_noise_keeps_its_ratios_and_each_item_gets_its_own_scale():
    truth = NOISE * torch.logspace(-1, 1, len(L))
    told = truth * torch.tensor([0.3, 1, 3])[:, None]
    found = zak.Kalman().fit(noisy(CHANNEL(veh_a(3), L), truth[:, None, None]), L, told).noise_var
    assert torch.allclose(found.float(), truth, rtol=0.06, atol=0)
    assert torch.allclose(found[1].float(), truth, rtol=1e-5, atol=0)


def test_taps_that_all_fade_independently_are_not_taken_for_noise():
    frames = zak.l_shape(30, 0)
    values = randn(13, 15) * torch.exp(0.2j * frames[:, :1, None] * randn(13, 15, seed=1).real)
    model = zak.Kalman().fit(noisy(zak.Taps(values, *WINDOW), 0.5, seed=2), frames, 0.5)
    assert torch.allclose(model.noise_var, model.noise_var.new_tensor(0.5))


@pytest.mark.parametrize("noise_var", [1, 0.1, 0.01])
@pytest.mark.parametrize("name", FITS)
def test_the_stated_error_includes_the_paths_that_are_too_faint_to_be_found(name, noise_var):
    paths = veh_a(8)
    real, stated = errors(FITS[name].fit(seen(paths, L, noise_var), L, noise_var), paths)
    assert (stated - real).abs().max() < 3


@pytest.mark.parametrize("name", FITS)
def test_in_noise_alone_the_stated_error_is_not_zero(name):
    model = FITS[name].fit(zak.Taps(randn(2, 1, 1, len(L), 13, 15), *WINDOW), L, 1.0)
    assert model.expected_error(TARGETS).min() > 1 / len(L)


@pytest.mark.parametrize("noise_var", [NOISE, None], ids=["told", "untold"])
@pytest.mark.parametrize("frames", [L, NINE], ids=["L", "nine"])
@pytest.mark.parametrize("name", FITS)
def test_a_fit_with_a_missed_corner_is_the_fit_without_it(name, frames, noise_var):
    paths, heard = veh_a(2), frames.any(-1)
    estimates = seen(paths, frames)
    missed = estimates.with_values(estimates.values * heard[:, None, None])
    with pytest.warns(UserWarning, match="missed"):
        found = FITS[name].fit(missed, frames, noise_var)
    without = FITS[name].fit(estimates[:, :, :, heard], frames[heard], noise_var)
    assert (errors(found, paths) - errors(without, paths)).abs().max() < 0.5
    assert db(found.predict(TARGETS), without.predict(TARGETS)) < -50
