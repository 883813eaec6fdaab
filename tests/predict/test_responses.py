import pytest
import torch
from torch import nn

import torchotfs as zak
from tests.helpers import db, veh_a
from torchotfs.channel.models.responses import sampled

AHEAD = [1, 2, 5]


def state(*batch, subcarriers=48):
    """Two antennas that share their paths: 24 snapshots of past, and the future at ``AHEAD``."""
    paths = veh_a(batch, max_doppler=600, seed=3)
    turn = torch.exp(1j * torch.arange(2.0)[:, None] * torch.arange(6))
    paths = zak.Paths(
        paths.gain[..., None, :] * turn, *(x[..., None, :] for x in (paths.delay, paths.doppler))
    )
    values = sampled(paths, 29, subcarriers, 5e-4, 180e3).values
    return values[..., :24, :], values[..., [23 + a for a in AHEAD], :]


@pytest.mark.parametrize(
    ("predictor", "limit"),
    [(zak.AR(), -50), (zak.ESPRIT(), -35), ("lstm", -15), ("transformer", -15)],
)
def test_paths_are_carried_on_in_time(predictor, limit):
    past, future = state(2)
    predictor = zak.load_predictor(predictor) if isinstance(predictor, str) else predictor
    predicted = zak.predict_response(predictor, zak.Response(past), AHEAD)
    assert predicted.shape == future.shape and db(predicted, future) < limit
    assert db(zak.predict_response(predictor, zak.Response(past[1]), AHEAD), predicted[1]) < -60


def test_two_dimensions_are_one_antenna_and_holding_repeats_the_last_snapshot():
    past = state()[0][0].to(torch.complex64)
    predicted = zak.predict_response(zak.Hold(), zak.Response(past), AHEAD)
    assert predicted.dtype == past.dtype and db(predicted, past[[-1] * 3]) < -120


@pytest.mark.parametrize("predictor", [zak.AR(), zak.ESPRIT(support_db=-100)])
def test_the_bands_above_and_below_are_predicted(predictor):
    past, future = state(subcarriers=96)
    seen = past[..., 24:72].clone()
    seen[..., [0, 24]] = 0
    wanted = [*range(-24, 0), 5, *range(48, 72)]
    predicted = zak.predict_response(predictor, zak.Response(seen), AHEAD, wanted)
    assert db(predicted, future[..., [24 + c for c in wanted]]) < -30


def test_null_subcarriers_stay_null_and_cost_nothing():
    past, future = state()
    used = torch.ones(48).index_fill(0, torch.tensor([0, 1, 24, 47]), 0)
    predicted = zak.predict_response(zak.AR(), zak.Response(past * used), AHEAD)
    assert not predicted[..., used == 0].any() and db(predicted, future * used) < -50


def test_a_users_predictor_gets_the_latest_snapshots_as_frames_and_gradients_return():
    class Mean(nn.Module):
        def forward(self, estimates, frames, targets, noise_var=None):
            assert frames.tolist() == [[-2, 0], [-1, 0], [0, 0]] and targets.tolist() == [[4, 0]]
            return estimates.with_values(estimates.values.mean(-3, keepdim=True))

    past = state()[0].requires_grad_()
    predicted = zak.predict_response(Mean(), zak.Response(past), [4], past=3)
    assert db(predicted, past[:, -3:].mean(1, keepdim=True)) < -200 and predicted.requires_grad


@pytest.mark.parametrize(
    ("predictor", "ahead", "message"),
    [
        (zak.PathFit(zak.Grid()), [1], "PathFit needs the pulse"),
        (zak.AR(), [0], "ahead must be an integer from 1"),
        (zak.AR(), [1.5], "ahead must be an integer"),
        (zak.AR(), [], "ahead must be a list"),
        (zak.AR, [1], "got the class AR"),
    ],
)
def test_mistakes_are_named(predictor, ahead, message):
    with pytest.raises(ValueError, match=message):
        zak.predict_response(predictor, zak.Response(state()[0]), ahead)
