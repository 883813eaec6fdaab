"""The networks on the channel's values."""

import math

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, noisy, randn

WINDOW = range(-1, 3), range(-1, 2)
FRAMES = zak.l_shape(15)


@pytest.fixture(params=["plain_lstm", "plain_transformer"], scope="module")
def network(request):
    return zak.load_predictor(request.param).requires_grad_(False)


def tones(frames):
    """Two paths, each on taps of its own."""
    n, m = torch.as_tensor(frames).double().unbind(-1)
    values = torch.zeros(len(n), 4, 3, dtype=torch.complex128)
    values[:, 0] = torch.exp(2j * math.pi * (0.31 * n - 0.12 * m))[:, None] * randn(3)
    values[:, 2] = torch.exp(2j * math.pi * (0.4 * m - 0.07 * n))[:, None] * randn(3, seed=1)
    return zak.Taps(values, *WINDOW)


@pytest.mark.parametrize("target", [(4, 0), (0, 4), (3, 5), (-18, 0), (-4, -7), (2, -17)])
def test_paths_are_continued_in_time_in_frequency_and_in_both(network, target):
    predicted = network(noisy(tones(FRAMES), 1e-4), FRAMES, [target], 1e-4)
    assert db(predicted, tones([target])) < -18


def test_a_prediction_fades_to_zero_beyond_the_horizon(network):
    targets = [(12, 0), (18, 0), (24, 0), (25, 0), (0, 10**5), (30, 1), (1, 30), (-100, 0)]
    energy = network(noisy(tones(FRAMES), 1e-4), FRAMES, targets).energy()
    assert energy[0] > energy[1] > energy[2] > 0 and not energy[3:].any()


def test_a_target_does_not_depend_on_the_others(network):
    estimates = noisy(tones(FRAMES), 1e-2)
    together = network(estimates, FRAMES, [(2, 0), (12, 7), (-20, 0)])
    assert db(network(estimates, FRAMES, [(2, 0)]), together[:1]) < -80


def test_phase_scale_and_shifts_in_delay_and_doppler_need_no_augmentation(network):
    frames, targets = zak.l_shape(15, 0), torch.tensor([(1, 0), (6, 0)])
    estimates = noisy(tones(frames), 1e-2)

    def moved(taps, at):
        turn = 1e-6 * torch.exp(1j * (0.8 + 1.3 * at[:, 0].double()))
        return taps.with_values(taps.values.roll(1, -2) * turn[:, None, None])

    expected = moved(network(estimates, frames, targets), targets)
    assert db(network(moved(estimates, frames), frames, targets), expected) < -80


def test_silence_and_a_single_tap_on_two_frames_give_finite_taps(network):
    silent = zak.Taps(torch.zeros(len(FRAMES), 4, 3, dtype=torch.complex64), *WINDOW)
    assert not network(silent, FRAMES, [(1, 0), (2, 2)]).values.any()
    one = zak.Taps(torch.ones(2, 1, 1, dtype=torch.complex64), range(1), range(1))
    assert network(one, zak.l_shape(1, 0), [(1, 0)], 1e-3).values.item() == pytest.approx(
        1, abs=0.2
    )


def test_on_uma_at_50_kmh_they_are_6_db_ahead_of_holding_and_ahead_of_ar(network):
    clean = zak.UMa().response(4, 50, seed=7, snapshots=17).values
    past = zak.Response(clean[..., :16, :] + randn(4, 32, 16, 48).to(clean.dtype) * 10**-0.9)
    ours, hold, ar = (
        db(zak.predict_response(predictor, past, [1]), clean[..., 16:, :])
        for predictor in (network, zak.Hold(), zak.AR())
    )
    assert ours < hold - 6 and ours < ar


def test_sizes_that_cannot_work_are_refused():
    with pytest.raises(ValueError, match="heads must divide"):
        zak.SequenceTransformer(heads=5)
    with pytest.raises(ValueError, match="patch"):
        zak.SequenceLSTM(context=3)
