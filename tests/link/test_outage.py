"""What an uncertain channel does to the choice of MCS."""

import pytest
import torch

import torchotfs as zak
from tests.helpers import randn

GRID = zak.Grid(24, 24, 60e3)
PILOT, HERE = zak.PointPilot(GRID, 1e-6, 500), [(0, 0)]


def flat(gain, error, link):
    taps = zak.Taps(torch.as_tensor(gain).reshape(-1, 1, 1, 1) + 0j, range(1), range(1))
    return zak.Belief(taps, error, link.noise_var)


@pytest.mark.parametrize("error", [0.02, 0.1, 0.25])
def test_with_a_pilot_the_mcs_holds_in_nine_of_ten_ricean_frames(error):
    link, mean = zak.Link(PILOT, 15), (1 - error) ** 0.5
    chosen = link.choose_mcs(flat(mean, error, link), margin_db=0)
    gains = mean + error**0.5 * randn(1000)
    carried = link.choose_mcs(flat(gains, 0.0, link), margin_db=0).double()
    assert abs(chosen - carried.quantile(0.1)) <= 1


def test_without_a_pilot_the_error_is_noise():
    link = zak.Link(zak.Layout(GRID), 15)
    noisier = zak.Belief(flat(1.0, 0.0, link).taps, 0.0, link.noise_var + 0.1)
    uncertain, certain = (link.choose_mcs(flat(1.0, error, link)) for error in (0.1, 0.0))
    assert uncertain == link.choose_mcs(noisier) < certain


def test_the_error_of_a_frames_own_pilot_stays_noise():
    link = zak.Link(zak.PointPilot(GRID, max_doppler=1e3, pdr_db=-15), 15)
    paths = zak.VEH_A.draw(32, 1e3, seed=0).normalized()
    own = link.believe(link.send(paths, HERE, randn(32, 1, link.num_symbols).sgn(), seed=1))
    noise = own.noise_var + own.error * link.layout.symbol_energy
    as_noise, ignored = (zak.Belief(own.taps, 0.0, x) for x in (noise, own.noise_var))
    chosen, expected, hopeful = (
        link.choose_mcs(x).double().mean() for x in (own, as_noise, ignored)
    )
    assert abs(chosen - expected) < 0.3 and hopeful > chosen + 2


@pytest.mark.parametrize("detector", [zak.EP(GRID), zak.EP(GRID, qam=6, iterations=2)])
def test_a_detector_gets_the_mcs_of_the_linear_equaliser(detector):
    paths, linear = zak.VEH_A.draw(4, 1e3, seed=0), zak.Link(zak.Layout(GRID), 12)
    link, belief = zak.Link(zak.Layout(GRID), 12, equaliser=detector), linear.perfect(paths, HERE)
    assert torch.equal(link.choose_mcs(belief), linear.choose_mcs(belief))
