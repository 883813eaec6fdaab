import math
from pathlib import Path

import numpy as np
import pytest
import torch

import torchotfs as zak
from tests.helpers import db, noisy, randn, veh_a
from torchotfs.channel.models.responses import sampled
from torchotfs.predict.spectrum.series.lags import Lags

CHANNEL = zak.EffectiveChannel(zak.Grid(), range(-2, 11), range(-7, 8))
MEASURED = Path(__file__).parents[5] / "shared" / "data" / "measured"


def state(subcarriers=48, rays=1):
    """``[8, 24, C]`` of a row of antennas, at which each tap arrives from its own angle."""
    paths = veh_a(max_doppler=400, seed=3, rays=rays)
    turn = torch.exp(1j * torch.arange(8.0)[:, None] * paths.delay * 7e6)
    paths = zak.Paths(paths.gain * turn, paths.delay, paths.doppler)
    return sampled(paths, 24, subcarriers, 5e-4, 180e3).values


def predicted(past, ahead, subcarriers=None, predictor=None):
    predictor = predictor or zak.SpectrumFit()
    return zak.predict_response(predictor, zak.Response(past), ahead, subcarriers)


def test_the_transforms_are_those_of_explicit_atoms():
    frames, root = torch.tensor([(0, 0), (-3, 0), (-1, 2), (0, 1)]), torch.arange(1.0, 5).double()
    lags, vector = Lags(frames, root), randn(4)
    places = torch.cartesian_prod(*(torch.arange(n).double() / n for n in lags.shape))
    atoms = torch.exp(2j * math.pi * (frames.double() @ places.mT)) / root[:, None]
    spectrum = randn(lags.size).abs()
    covariance = atoms * spectrum @ atoms.mH
    assert db(lags.covariance(spectrum), covariance) < -200
    assert db(lags.of_vectors(vector), (atoms.mH @ vector).abs().square()) < -200
    assert db(lags.of_matrices(covariance), (atoms.mH @ covariance @ atoms).diag().real) < -200


def test_antennas_together_beat_each_alone_and_the_recursions():
    truth = state(rays=20)
    past, future = truth[:, :16] + 0.2 * randn(8, 16, 48), truth[:, [16, 17]]
    together = db(predicted(past, [1, 2]), future)
    assert together < db(predicted(past[:, None], [1, 2])[:, 0], future) - 2
    assert together < db(predicted(past, [1, 2], predictor=zak.Burg()), future) - 1


def test_clean_paths_are_carried_on_in_time_and_past_both_ends_of_a_band_with_nulls():
    truth = state(96)
    past = truth[:, :20, 24:72].index_fill(-1, torch.tensor([0, 24]), 0)
    own = predicted(past, [1, 3])
    assert not own[..., [0, 24]].any() and db(own[..., 25:], truth[:, [20, 22], 49:72]) < -40
    wanted = [*range(-8, 0), *range(48, 56)]
    assert (
        db(predicted(past, [0, 3], wanted), truth[:, [19, 22]][..., [24 + c for c in wanted]]) < -25
    )
    assert not predicted(past, [1], [1000]).any() and not predicted(past, [1000]).any()


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 8), (1, 12, 1), (2, 2, 2), (1, 300, 3)])
def test_any_shape_is_served_and_silence_stays_silent(shape):
    past = randn(*shape).requires_grad_()
    future = predicted(past, [0, 1], [-1, 0, shape[-1]])
    assert torch.autograd.grad(future.abs().square().sum(), past)[0].isfinite().all()
    assert not predicted(0 * past, [0, 1], [-1, 0, shape[-1]]).any()


def test_one_tone_on_one_subcarrier_is_continued():
    tone = torch.exp(0.7j * torch.arange(26.0)).unsqueeze(-1)
    assert db(predicted(tone[:24], [1, 2]), tone[24:]) < -30


def test_random_phases_are_not_mistaken_for_a_spectrum():
    truth = state()[:2, :1] * randn(12, 1, 34, 1).sgn()
    past = truth[..., :32, :] + 0.05 * randn(12, 2, 32, 48, seed=1)
    assert db(predicted(past, [1, 2]), truth[..., 32:, :]) < 0.5


@pytest.mark.parametrize("noise_var", [1e-5, None])
def test_taps_of_an_unknown_pulse_are_predicted_with_their_error(noise_var):
    paths, frames = veh_a(8), zak.l_shape(15)
    targets = [(1, 0), (0, 2), (2, 2), (500, 0)]
    model = zak.SpectrumFit().fit(noisy(CHANNEL(paths, frames), 1e-5), frames, noise_var)
    truth = CHANNEL(paths, targets)
    error = (model.predict(targets) - truth).energy().sum(0)
    assert (error[:3] < 0.01 * truth.energy().sum(0)[:3]).all()
    assert (model.expected_error(targets).sum(0) / error).log2().abs().max() < 1
    assert model.noise_var.mean() == pytest.approx(1e-5, rel=0.2)


def test_fading_in_time_does_not_blur_the_prediction_in_frequency():
    paths, frames, targets = veh_a(2, 300, seed=1, rays=20), zak.l_shape(12), [(0, 4)]
    estimates, truth = noisy(CHANNEL(paths, frames), 1e-5), CHANNEL(paths, targets)
    classical = db(zak.AR()(estimates, frames, targets), truth)
    assert db(zak.SpectrumFit()(estimates, frames, targets), truth) < min(classical, -20)


def test_a_target_gets_one_prediction_and_its_gradient_whatever_was_asked_before():
    frames, targets = zak.l_shape(4), [(1, 1), (0, 2), (1, 0), (2, 1)]
    estimates = noisy(CHANNEL(veh_a(), frames), 1e-5)
    values = estimates.values.requires_grad_()
    model = zak.SpectrumFit().fit(estimates, frames, 1e-5)
    with torch.inference_mode():
        alone = torch.cat([model.predict([target]).values for target in targets])
    together = model.predict(targets)
    torch.testing.assert_close(together.values, alone)
    (gradient,) = torch.autograd.grad(together.energy().sum(), values)
    # Euler's rule for a quadratic form.
    torch.testing.assert_close((gradient.conj() * values).real.sum(), 2 * together.energy().sum())


def test_joint_pairs_keep_their_own_scale_and_noise():
    paths, frames = veh_a(rays=20, max_doppler=50), [(-n, 0) for n in (0, 1, 2, 4, 5, 7, 8, 11)]
    gain = torch.tensor([1, 1e-4j]).view(2, 1, 1, 1, 1)
    estimates = CHANNEL(paths, frames)
    estimates = noisy(estimates.with_values(estimates.values.expand(2, 1, -1, -1, -1)), 1e-4)
    noise_var = 1e-4 * gain[..., 0, 0].abs() ** 2
    scaled = estimates.with_values(estimates.values * gain)
    joint, alone = (zak.SpectrumFit(joint=x).fit(scaled, frames, noise_var) for x in (True, False))
    truth = CHANNEL(paths, [(-3, 0)]).values.expand(2, 1, -1, -1, -1)
    errors = [db(model.predict([(-3, 0)]).values / gain, truth) for model in (joint, alone)]
    assert errors[0] < min(errors[1], -20)
    stated = joint.expected_error([(-3, 0)]).flatten()
    assert stated[1] / stated[0] == pytest.approx(1e-8, rel=0.5)


@pytest.mark.skipif(not MEASURED.exists(), reason="the measured files are not here")
@pytest.mark.parametrize("name", ["radar_one_mover", "wifi_aligned"])
def test_measurements_are_predicted_as_well_as_by_the_baselines(name):
    values = torch.from_numpy(np.load(MEASURED / f"{name}.npz")["response"])
    values = values.reshape(-1, *values.shape[-2:])
    pieces = values.unfold(1, 58, (values.shape[1] - 58) // 7).permute(1, 0, 3, 2)
    past, future = pieces[:, :, :48], pieces[:, :, [48, 57]]
    others = [zak.Hold(), zak.AR(), zak.Burg()]
    best = min(db(predicted(past, [1, 10], predictor=other), future) for other in others)
    assert db(predicted(past, [1, 10]), future) < best + 0.5
