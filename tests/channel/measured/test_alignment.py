import math

import pytest
import torch

import torchotfs as zak
from tests.channel.measured.slow import TIMES, paths_at, recorded
from tests.helpers import db, randn

pytestmark = pytest.mark.filterwarnings("error")


def as_received(values, seed=0):
    """With a phase, a gain and a timing for each snapshot."""
    gain = randn(2, 1, 64, 1, seed=seed).sgn() * 10 ** (0.2 * randn(64, 1, seed=seed + 1).real)
    timing = 0.1 * randn(64, 1, seed=seed + 2).real
    return values * gain * torch.exp(2j * math.pi * timing * torch.arange(24))


def relative(values):
    """To the first snapshot, whose phase and timing stay, and to the mean power."""
    values = values * values[..., :1, :].sgn().conj()
    return values / values.abs().square().mean((1, 2, 3), keepdim=True).sqrt()


def test_a_still_channel_comes_back_still_and_as_strong():
    raw = as_received(paths_at(0 * TIMES))
    values = zak.align(zak.Response(raw)).values
    assert db(values, values[..., :1, :].expand_as(values)) < -100
    assert values.norm() == pytest.approx(raw.norm())


def test_what_the_receiver_did_leaves_no_trace():
    first, second = (zak.align(zak.Response(as_received(recorded(), x))).values for x in (0, 5))
    assert db(relative(first), relative(second)) < -80


def test_aligned_slow_paths_can_be_predicted():
    values = zak.align(zak.Response(as_received(recorded()))).values
    future = zak.predict_response(zak.AR(), zak.Response(values[..., :-1, :]), [1])
    assert db(future, values[..., -1:, :]) < -25


def test_a_common_doppler_is_lost():
    moving = paths_at(0 * TIMES) * torch.exp(0.2j * TIMES)[:, None]
    assert db(zak.align(zak.Response(moving)).values, paths_at(0 * TIMES)) < -100


def test_quarter_turns_of_single_antennas_need_alignment_by_antenna():
    turns = 1j ** (randn(2, 2, 64, 1).angle() * 2 / math.pi).round()
    raw = zak.Response(as_received(paths_at(0 * TIMES)) * turns)
    together, apart = (zak.align(raw, by_antenna).values for by_antenna in (False, True))
    assert db(apart, apart[..., :1, :].expand_as(apart)) < -100
    assert db(together, together[..., :1, :].expand_as(together)) > -10


def test_a_missed_snapshot_stays_missed_and_the_next_is_aligned():
    values = zak.align(
        zak.Response(as_received(paths_at(0 * TIMES)) * (TIMES != 9)[:, None])
    ).values
    assert not values[..., 9, :].any() and db(values[..., 10, :], values[..., 8, :]) < -100


def test_raw_wifi_predicts_as_well_as_the_aligned_recording(shared):
    def error(response):
        windows = response.values[:, :1000].unfold(1, 49, 50).permute(1, 0, 3, 2)
        future = zak.predict_response(zak.AR(), zak.Response(windows[:, :, :-1]), [1])
        return db(future, windows[:, :, -1:])

    raw, aligned = (
        zak.load_response(shared / f"measured/wifi_{x}.npz") for x in ("raw_phase", "aligned")
    )
    assert error(zak.align(raw)) < error(aligned) + 1
