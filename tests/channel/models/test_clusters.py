import math

import pytest
import torch

from torchotfs._support.draws import TrialSeeds
from torchotfs.channel.models.clusters import CDL


@pytest.mark.parametrize(
    ("model", "count"), [("A", 460), ("B", 460), ("C", 480), ("D", 261), ("E", 281)]
)
def test_a_draw_has_the_standards_rays_and_delay_spread_and_unit_power(model, count):
    # TR 38.901, tables 7.7.1-1 to 7.7.1-5.
    cdl = CDL(model, 300e-9)
    paths = cdl.draw(3, 300.0, seed=0, dtype=torch.float64)
    share, delay = paths.gain[0].abs().square(), paths.delay[0]
    assert paths.gain.shape == (3, count) and paths.gain.dtype == torch.complex128
    assert paths.power().tolist() == pytest.approx([1] * 3)
    assert float((share @ delay**2 - (share @ delay) ** 2).sqrt()) == pytest.approx(3e-7, rel=0.01)
    assert cdl.max_delay == float(delay.max()) and float(paths.doppler.abs().max()) <= 300


@pytest.mark.parametrize(("direction", "sign"), [(0, -1), (math.pi, 1), (math.pi / 2, 0)])
def test_the_line_of_sight_has_the_doppler_of_its_angles(direction, sign):
    # Table 7.7.1-4: it arrives from an azimuth of −180° and a zenith of 81.5°, with K = 13.3 dB.
    paths = CDL("D", direction=direction).draw(max_doppler=100.0, seed=0)
    expected = sign * 100 * math.sin(math.radians(81.5))
    assert float(paths.doppler[0]) == pytest.approx(expected, abs=1e-9)
    share = paths.gain.abs().square()
    assert float(10 * (share[0] / share[1:21].sum()).log10()) == pytest.approx(13.3, abs=1e-3)


def test_without_a_direction_each_draw_travels_its_own_way():
    doppler = CDL("D").draw(2000, 1.0, seed=0).doppler[:, 0] / math.sin(math.radians(81.5))
    assert float(doppler.mean()) == pytest.approx(0, abs=0.05)
    assert float(doppler.square().mean()) == pytest.approx(0.5, abs=0.03)


def test_each_draw_couples_its_rays_anew():
    first, second = CDL("A", direction=0).draw(2, seed=0).doppler.sort().values
    assert not torch.allclose(first, second)


def test_draws_do_not_depend_on_the_batch():
    both = CDL("E").draw(2, generator=TrialSeeds(0, (3, 4)))
    alone = CDL("E").draw(1, generator=TrialSeeds(0, (4,)))
    assert torch.equal(both.gain[1:], alone.gain) and torch.equal(both.doppler[1:], alone.doppler)


def test_the_first_antennas_see_the_single_link():
    single, pairs = CDL("B").draw(2, seed=1), CDL("B").draw(2, seed=1, receivers=3, transmitters=4)
    assert pairs.batch_shape == (2, 3, 4) and torch.equal(pairs.gain[:, 0, 0], single.gain)
    assert CDL("B").draw(seed=1, transmitters=2).batch_shape == (1, 2)


def test_stretching_sets_the_last_delay():
    paths = CDL("c").stretched(2e-6).draw(seed=0, carrier_frequency=3.5e9)
    assert float(paths.delay.max()) == pytest.approx(2e-6) and paths.moving


@pytest.mark.parametrize(
    ("cause", "call"),
    [
        ("model", lambda: CDL("F")),
        ("delay_spread", lambda: CDL("A", -1e-9)),
        ("radians", lambda: CDL("A", direction=90)),
        ("max_doppler", lambda: CDL("A").draw(1, -1.0, seed=0)),
        ("receivers", lambda: CDL("A").draw(seed=0, receivers=0)),
    ],
)
def test_bad_input_is_named(cause, call):
    with pytest.raises(ValueError, match=cause):
        call()
