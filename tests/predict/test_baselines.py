import pytest
import torch

import torchotfs as zak
from tests.helpers import db, noisy, randn, veh_a

CHANNEL = zak.EffectiveChannel(zak.Grid(), range(-2, 11), range(-7, 8))
FRAMES = zak.l_shape(30)
TARGETS = [(1, 0), (0, 10), (8, 5), (-3, 0), (0, 0), (-40, -2)]


def test_hold_repeats_the_nearest_frame():
    estimates = zak.Taps(randn(2, 4, 3, 3), range(3), range(3))
    held = zak.Hold()(estimates, [(0, -5), (0, 0), (-4, 0), (-2, 0)], [(9, 9), (1, -7), (-3, 0)])
    assert torch.equal(held.values, estimates.values[:, [1, 0, 3]])


def test_without_noise_the_recursion_continues_the_channel_in_every_direction():
    paths = zak.Paths([1, 0.5j, 0.3], [0.1e-6, 0.7e-6, 1.3e-6], [400, -270, 90])
    targets = [*TARGETS, (60, 60)]
    assert db(zak.AR()(CHANNEL(paths, FRAMES), FRAMES, targets), CHANNEL(paths, targets)) < -70


def test_the_recursion_stays_bounded_far_away():
    estimates = noisy(CHANNEL(veh_a(8).normalized(), FRAMES), 1e-4)
    assert zak.AR()(estimates, FRAMES, [(10**4, 0)]).energy().max() < 10


def test_an_order_beyond_the_arm_is_refused():
    with pytest.raises(ValueError, match="order 8"):
        zak.AR(8)(CHANNEL(veh_a(), zak.l_shape(4)), zak.l_shape(4), [(1, 0)])


@pytest.mark.parametrize("name", ["lstm", "transformer"])
@pytest.mark.parametrize(
    "profile",
    [zak.VEH_A, zak.Profile([0, 0.3e-6, 0.9e-6, 2.2e-6, 3.7e-6], [-2, 0, -4, -9, -12])],
    ids=["Veh-A", "unseen"],
)
def test_the_shipped_networks_predict_through_the_full_chain(name, profile):
    link = zak.Link(zak.PointPilot(zak.Grid(), profile.max_delay, 1e3), 18)
    paths, targets = profile.draw(16, seed=0), [(1, 0), (0, 1), (10, 0), (0, 10)]
    predicted = zak.load_predictor(name)(link.sound(paths, FRAMES, seed=0).taps, FRAMES, targets)
    truth = link.channel(paths, targets)
    for index, limit in enumerate([-15, -15, -10, -10]):
        assert db(predicted[:, index], truth[:, index]) < limit


@pytest.mark.parametrize("name", ["lstm", "transformer"])
def test_the_networks_are_blind_to_scale_phase_window_and_frame_order(name):
    network, estimates = zak.load_predictor(name), noisy(CHANNEL(veh_a(2), FRAMES), 1e-5)
    expected = network(estimates, FRAMES, TARGETS, 1e-5)
    wider = estimates.on(range(-5, 20), range(-9, 9))
    other = network(wider.with_values(wider.values.flip(1) * 1e-7j), FRAMES.flip(0), TARGETS, 1e-19)
    assert db(other.with_values(other.values / 1e-7j), expected) < -60


@pytest.mark.parametrize("name", ["lstm", "transformer"])
@pytest.mark.parametrize("frames", [zak.l_shape(45, 0), zak.l_shape(20, 25)], ids=["long", "short"])
def test_the_networks_take_other_arms_and_fade_far_away(name, frames):
    paths = veh_a(4)
    predicted = zak.load_predictor(name)(
        noisy(CHANNEL(paths, frames), 1e-5), frames, [(1, 0), (10**5, 0)]
    )
    assert db(predicted[:, 0], CHANNEL(paths, [(1, 0)])[:, 0]) < -8
    assert not predicted[:, 1].values.any()
