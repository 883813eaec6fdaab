import pytest
import torch

import torchotfs as zak
from tests.helpers import SMALL, channel_matrix, db, randn, random_taps, veh_a
from torchotfs.coding import rates
from torchotfs.link.precoding.link import PrecodedLink, Precoder
from torchotfs.link.single import random_qpsk

FRAME = [[3, -2]]


def qpsk(link, *batch):
    return random_qpsk(1, (*batch, link.num_symbols), randn(1))


def test_the_precoder_is_the_dense_mmse_transmit_filter_at_an_energy_of_mn():
    taps, x = random_taps(range(-1, 3), range(-2, 3), 2), randn(2, *SMALL.shape, seed=1)
    frames, sinr = Precoder(SMALL)(x, taps, 0.1)
    for i in range(2):
        h = channel_matrix(SMALL, taps[i])
        inverse = torch.linalg.inv(h @ h.mH + 0.1 * torch.eye(120, dtype=h.dtype))
        expected = h.mH @ inverse @ x[i].flatten()
        assert db(frames[i].flatten(), expected * 120**0.5 / expected.norm()) < -200
        assert float(sinr[i]) == pytest.approx(1 / (0.1 * float(inverse.diag().real.mean())) - 1)


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_the_energy_does_not_depend_on_the_channels_gain(scale):
    taps = random_taps(range(3), range(2)).to(torch.complex64)
    x = randn(*SMALL.shape, dtype=torch.complex64)
    frame, _ = Precoder(SMALL)(x, taps.with_values(taps.values * scale), 0.1)
    assert float(frame.abs().square().sum()) == pytest.approx(120, rel=1e-4)


def test_nothing_is_sent_into_a_dead_channel_and_silence_is_no_evidence():
    link, dead = PrecodedLink(SMALL, 10), zak.Taps(torch.zeros(1, 1), range(1), range(1))
    bins, sinr = link.precode(qpsk(link), zak.Belief(dead, 0.0, 0.1))
    symbols, variance = link.detect(bins.view(SMALL.shape))
    assert not bins.any()
    assert not symbols.any()
    assert sinr < 1e-6 < 1e6 < variance < torch.inf


def test_gradients_reach_the_symbols_and_the_taps():
    grid = zak.Grid(4, 3, 60e3)
    link, taps = PrecodedLink(grid, 10, known_symbols=3), random_taps(range(2), range(2))

    def detected(symbols, values):
        bins, _ = link.precode(symbols, zak.Belief(taps.with_values(values), 0.0, 0.1))
        return link.detect(zak.TwistedConvolution(grid)(taps, bins.view(4, 3)))

    inputs = qpsk(link).requires_grad_(), taps.values.clone().requires_grad_()
    assert torch.autograd.gradcheck(detected, inputs, fast_mode=True)


def test_one_tap_reaches_the_sinr_of_an_lmmse_receiver():
    link, paths = PrecodedLink(zak.Grid(), 15), veh_a(6)
    sent, belief = qpsk(link, 6, 1), link.perfect(paths, FRAME)
    symbols, _ = link.detect(link.send(paths, FRAME, link.precode(sent, belief)[0], seed=0))
    ratio = rates.measured_sinr(symbols, sent) / link.expected_sinr(belief)
    assert abs(10 * ratio.log10().mean()) < 0.2


def test_the_terminal_finds_an_unknown_tap_and_its_own_error():
    link, paths = PrecodedLink(SMALL, 20, known_symbols=8), zak.Paths([2j], [0.0], [0.0])
    identity = zak.Belief(zak.Taps(torch.ones(1, 1), range(1), range(1)), 0.0, 0.1)
    sent = qpsk(link, 1000, 1)
    y = link.send(paths, FRAME, link.precode(sent, identity)[0], seed=0)
    symbols, variance = link.detect(y)
    expected = float(link.noise_var) / 4 * (1 + 1 / 8)
    assert float((symbols - sent).abs().square().mean()) == pytest.approx(expected, rel=0.04)
    assert float(variance.mean()) == pytest.approx(expected, rel=0.04)


def test_blocks_decode_with_the_frames_taps_and_not_with_an_earlier_frames():
    link, paths = PrecodedLink(zak.Grid(), 24), veh_a(2).normalized().to(torch.complex64)
    code = zak.NRCode(10, link.num_symbols)
    bits = randn(2, 1, code.info_bits).real > 0
    decoded, crc_ok = link(paths, FRAME, code, bits, link.perfect(paths, FRAME), seed=0)
    assert crc_ok.all()
    assert (decoded == bits).all()
    assert not link(paths, FRAME, code, bits, link.perfect(paths, [[0, 0]]), seed=0)[1].any()


def test_tensors_follow_the_input_and_not_the_default_device():
    link, taps = PrecodedLink(SMALL, 10), random_taps(range(2), range(2))
    sent = qpsk(link)
    with torch.device("meta"):
        bins, _ = link.precode(sent, zak.Belief(taps, 0.0, 0.1))
        assert link.detect(bins.view(SMALL.shape))[0].device == sent.device


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"known_symbols.*2 to 119"):
        PrecodedLink(SMALL, 10, known_symbols=120)
    link = PrecodedLink(SMALL, 10)
    with pytest.raises(ValueError, match=r"symbols.*70"):
        link.precode(randn(120), link.perfect(veh_a(), FRAME))
    with pytest.raises(ValueError, match="belief"):
        link(veh_a(), FRAME, None, None, seed=0)


@pytest.mark.parametrize("pulse", [zak.Gaussian(), zak.GaussianSinc(), zak.Sinc()], ids=repr)
def test_any_pulse_delivers_the_promised_sinr_from_an_energy_of_mn_on_the_air(pulse):
    grid, paths = zak.Grid(32, 32, pulse=pulse), veh_a(4)
    link = PrecodedLink(grid, 18, known_symbols=200)
    sent = qpsk(link, 4, 1)
    bins, promised = link.precode(sent, link.perfect(paths, FRAME))
    symbols, _ = link.detect(link.send(paths, FRAME, bins, seed=0))
    assert (10 * (rates.measured_sinr(symbols, sent) / promised).log10()).abs().max() < 1
    # Through a unit path, the matched filter gives the frame times its pulses' Gram matrix.
    x, unit = link.layout(bins), zak.EffectiveChannel(grid)(zak.Paths([1], [0], [0]), [(0, 0)])
    energy = (x.conj() * zak.TwistedConvolution(grid)(unit, x)).real.mean((-2, -1))
    assert torch.allclose(energy, torch.ones_like(energy), rtol=0.02)
