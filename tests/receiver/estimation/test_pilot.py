import pytest
import torch

import torchotfs as zak
from tests.helpers import db, randn, random_taps, veh_a
from torchotfs.receiver.equalisation.calibration import calibrate


@pytest.mark.parametrize("shape", [(50, 50), (31, 37)])
def test_without_noise_the_pilot_gives_the_taps_and_cancels(shape):
    layout = zak.PointPilot(zak.Grid(*shape), max_doppler=1e3)
    taps, x = random_taps(range(5), range(-3, 4)), layout(randn(layout.num_symbols))
    channel, estimator = zak.TwistedConvolution(layout.grid), zak.PilotEstimator(layout)
    y = channel(taps, x)
    estimate = estimator(y)
    assert db(estimate.taps, taps) < -200
    assert db(estimator.cancel(y, estimate.denoised), channel(taps, x - layout.pilot(x))) < -200


@pytest.mark.parametrize("tpnr_db", [0, 15])
def test_the_estimate_knows_its_noise_and_its_error(tpnr_db):
    link, paths = zak.Link(zak.PointPilot(zak.Grid(), max_doppler=1e3), tpnr_db), veh_a(150)
    estimate, truth = link.sound(paths, [(0, 0)], seed=0), link.channel(paths, [(0, 0)])
    raw = (estimate.taps - truth.on(estimate.taps.delay, estimate.taps.doppler)).values
    error = (estimate.denoised - truth).energy().mean()
    assert float(estimate.noise_var.mean() / link.noise_var) == pytest.approx(1, abs=0.03)
    assert float(estimate.tap_var.mean() / raw.abs().square().mean()) == pytest.approx(1, abs=0.03)
    assert abs(10 * (estimate.error.mean() / error).log10()) < 1
    assert error < 0.7 * (estimate.taps - truth).energy().mean()


def test_calibration_finds_an_unstated_error_and_keeps_a_true_one(generator):
    qam = zak.QAM(4)
    sent = qam.map(torch.randint(2, (20, 10000), generator=generator))
    received = 0.9 * (sent + randn(20, 2500).cfloat() * 0.05**0.5)
    symbols, variance = calibrate(received, torch.full((20, 1), 0.005), qam)
    assert (10 * (variance / 0.05).log10()).abs().max() < 1.2
    assert float((symbols * sent.conj()).real.mean()) == pytest.approx(1, abs=0.02)
    assert (calibrate(received / 0.9, torch.full((20, 1), 0.05), qam)[1] == 0.05).all()
