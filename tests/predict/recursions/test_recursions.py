import pytest
import torch

import torchotfs as zak
from tests.helpers import db, noisy, randn
from torchotfs.predict.recursions.kalman import filtered
from torchotfs.predict.recursions.lattice import burg

CHANNEL = zak.EffectiveChannel(zak.Grid(), range(-2, 11), range(-7, 8))
BOTH = pytest.mark.parametrize("make", [zak.Burg, zak.Kalman])


def markov(pole, length, *shape):
    """First-order series ``[length, *shape]`` of unit power."""
    series = randn(length, *shape, seed=5)
    for t in range(1, length):
        series[t] = pole * series[t - 1] + (1 - abs(pole) ** 2) ** 0.5 * series[t]
    return series


def test_the_lattice_on_moments_is_burgs_on_samples():
    series = markov(0.8j, 20, 3)
    forward, backward, weights = series, series, torch.ones(1, dtype=series.dtype)
    for _ in range(5):
        forward, backward = forward[1:], backward[:-1]
        k = -2 * (forward * backward.conj()).sum() / (forward.norm() ** 2 + backward.norm() ** 2)
        forward, backward = forward + k * backward, backward + k.conj() * forward
        weights = torch.nn.functional.pad(weights, (0, 1))
        weights = weights + k * weights.conj().flip(0)
    assert db(burg((series @ series.mH)[None] / 3, 5).weights[0], -weights[1:].flip(0)) < -150


def test_the_filter_is_the_wiener_solution_of_its_model():
    series, noise = markov(0.9, 12, 4)[None], torch.linspace(0.1, 1, 12).double()[None]
    recursion = burg(series @ series.mH / 4, 3)
    covariance, state = recursion.covariance(12), filtered(recursion, series, noise)
    gain = covariance[:, -3:] @ torch.linalg.inv(covariance + noise.diag_embed())
    assert db(state.mean, gain @ series) < -150
    assert db(state.known, gain @ covariance[..., -3:]) < -150


@BOTH
def test_paths_are_continued_on_and_between_the_arms(make):
    paths = zak.Paths([1, 0.5j, 0.3], [0.1e-6, 0.7e-6, 1.3e-6], [400, -270, 90])
    frames, targets = zak.l_shape(30), [(1, 0), (0, 5), (4, 3), (-3, 0), (-33, -2)]
    predicted = make()(noisy(CHANNEL(paths, frames), 1e-8), frames, targets)
    assert all(db(predicted[i], CHANNEL(paths, targets)[i]) < -35 for i in range(5))


def test_the_filter_nears_the_best_error_of_a_noisy_markov_channel_and_states_it():
    pole, noise = 0.95, 0.3
    truth = zak.Taps(markov(pole, 41, 30, 32), range(30), range(32))
    model = zak.Kalman().fit(noisy(truth[:40], noise), zak.l_shape(39, 0), noise)
    best = 1.0
    for _ in range(40):
        best = pole**2 * best * noise / (best + noise) + 1 - pole**2
    real = (model.predict([(1, 0)]) - truth[40:]).energy() / 960
    assert real.item() == pytest.approx(best, rel=0.15)
    assert model.expected_error([(1, 0)]).item() / 960 == pytest.approx(best, rel=0.25)


@BOTH
def test_silence_stays_silent_and_mistakes_are_named(make):
    silence, frames = zak.Taps(0 * randn(5, 2, 2), range(2), range(2)), zak.l_shape(4, 0)
    assert not make()(silence, frames, [(1, 0)]).values.any()
    with pytest.raises(ValueError, match=rf"{make.__name__} cannot determine target \(1, 1\)"):
        make()(silence, frames, [(1, 1)])
    with pytest.raises(ValueError, match="order 5"):
        make(5)(silence, frames, [(1, 0)])
