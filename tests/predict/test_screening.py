"""Training frames that were missed, or that a receiver has spoilt."""

import functools

import pytest
import torch

import torchotfs as zak
from tests.helpers import SMALL, db, noisy, randn, veh_a

pytestmark = pytest.mark.filterwarnings("error")

FRAMES, TARGETS, NOISE = zak.l_shape(20), [(1, 0), (5, 5)], 1e-5
CHANNEL, PATHS = zak.EffectiveChannel(SMALL, range(-2, 5), range(-3, 4)), veh_a(2, 1500)
CLEAN = noisy(CHANNEL(PATHS, FRAMES), NOISE)
PREDICTORS = {
    "hold": zak.Hold,
    "ar": zak.AR,
    "burg": zak.Burg,
    "esprit": zak.ESPRIT,
    "lstm": lambda: zak.load_predictor("lstm"),
    "path_fit": lambda: zak.PathFit(SMALL),
}
FAULTS = {
    "zero": ((0, 0), 0),
    "loud": ((-9, 0), 10),
    "loud corner": ((0, 0), 10),
    "turned": ((0, -4), -1),
}


def place(frame):
    return FRAMES.tolist().index(list(frame))


@torch.no_grad()
def error(name, estimates):
    found = PREDICTORS[name]()(estimates, FRAMES, TARGETS, NOISE).on(CLEAN.delay, CLEAN.doppler)
    return db(found, CHANNEL(PATHS, TARGETS))


@functools.cache
def clean_error(name):
    return error(name, CLEAN)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", PREDICTORS)
def test_a_spoilt_frame_is_left_out_and_said_once(name, fault):
    ((n, m), factor), values = FAULTS[fault], CLEAN.values.clone()
    values[:, place((n, m))] *= factor
    with pytest.warns(UserWarning, match=rf"frame \({n}, {m}\)") as said:
        found = error(name, CLEAN.with_values(values))
    assert len(said) == 1 and found < clean_error(name) + 3


def test_a_spike_in_one_tap_of_the_last_frame_is_left_out():
    values = CLEAN.values.clone()
    values[:, place((0, 0)), 1, 1] = 1000
    with pytest.warns(UserWarning, match="left out"):
        assert error("ar", CLEAN.with_values(values)) < clean_error("ar") + 3


@pytest.mark.parametrize("since", [0, -1, -8])
def test_a_path_that_appears_is_no_outlier(since):
    frames = zak.l_shape(20, 0)
    new = CHANNEL(zak.Paths([1.0], [4.4e-6], [300.0]), frames)
    estimates = CHANNEL(PATHS, frames) + new.with_values(
        new.values * (frames[:, :1, None] >= since)
    )
    estimates = noisy(estimates, NOISE)
    held = zak.Hold()(estimates, frames, [(1, 0)])
    assert torch.equal(held.values[:, 0], estimates.values[:, frames[:, 0].argmax()])


def test_a_frame_that_is_told_to_be_noisy_is_taken_as_it_is():
    values, noise = CLEAN.values.clone(), torch.full((len(FRAMES),), NOISE)
    values[:, place((0, 0))] += randn(2, 7, 7)
    noise[place((0, 0))] = 1
    held = zak.Hold()(CLEAN.with_values(values), FRAMES, [(1, 0)], noise)
    assert torch.equal(held.values[:, 0], values[:, place((0, 0))])


def test_random_phases_of_the_frames_draw_a_warning():
    still = CHANNEL(veh_a(2, 20), FRAMES)
    with pytest.warns(UserWarning, match="not coherent.*align"):
        zak.AR()(still.with_values(still.values * randn(len(FRAMES), 1, 1).sgn()), FRAMES, TARGETS)


def test_a_loud_frame_is_left_out_although_its_told_noise_is_as_much_louder():
    gain = torch.ones(len(FRAMES))
    gain[place((-9, 0))] = 10
    loud = CLEAN.with_values(CLEAN.values * gain[:, None, None])
    with pytest.warns(UserWarning, match=r"frame \(-9, 0\)"):
        held = zak.Hold()(loud, FRAMES, [(-9, 0)], NOISE * gain**2)
    assert db(held, CHANNEL(PATHS, [(-9, 0)])) < -25
