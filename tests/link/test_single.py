import pytest
import torch

import torchotfs as zak
from tests.helpers import SMALL, db, noisy, randn, veh_a

GRID = zak.Grid()
PILOT = zak.PointPilot(GRID, max_doppler=1e3)


def test_frames_without_a_pilot_decode_far_from_the_training_frames(generator):
    paths, frames, target = veh_a(4).normalized().to(torch.complex64), zak.l_shape(30), [(60, 60)]
    estimate = zak.Link(PILOT, 18).sound(paths, frames, seed=0)
    code, link = zak.NRCode(10, 2500), zak.Link(zak.Layout(GRID), 18)
    bits = torch.randint(2, (4, 1, code.info_bits), generator=generator)

    def send(predictor):
        return link(
            paths,
            target,
            code,
            bits,
            zak.Belief.predicted(predictor, estimate, frames, target),
            seed=1,
        )

    decoded, crc_ok = send(zak.ESPRIT())
    assert crc_ok.all() and (decoded == bits).all()
    assert not send(zak.Hold())[1].all()


@pytest.mark.parametrize("pdr_db", [0, -12])
def test_the_variance_of_a_pilot_frame_includes_the_error_of_its_taps(pdr_db):
    link = zak.Link(zak.PointPilot(GRID, max_doppler=1e3, pdr_db=pdr_db), 10)
    paths, sent = veh_a(24).normalized(), randn(24, 1, 1450)
    symbols, variance = link.equalise(link.send(paths, [(0, 0)], sent, seed=0))
    assert (
        abs(10 * ((symbols - sent).abs().square().mean(-1) / variance[..., 0]).log10().mean()) < 0.5
    )


def test_the_variance_includes_the_stated_error_of_predicted_taps():
    link, paths, sent = zak.Link(zak.Layout(GRID), 25), veh_a(8).normalized(), randn(8, 1, 2500)
    taps = link.channel(paths, [(0, 0)])
    wrong = zak.Belief(noisy(taps, 0.02 / taps.values.shape[-2:].numel()), 0.02, link.noise_var)
    symbols, variance = link.equalise(link.send(paths, [(0, 0)], sent, seed=0), wrong)
    assert abs(10 * ((symbols - sent).abs().square().mean() / variance.mean()).log10()) < 0.5


def test_interference_adds_what_eight_full_neighbours_leak():
    paths, sent = zak.Paths([1.0], [14e-6], [25e3]), randn(40, 1, SMALL.size)
    clean, leaky = (
        zak.Link(zak.Layout(SMALL), 200, on).send(paths, [(2, 1)], sent, seed=0)
        for on in (False, True)
    )
    signal = zak.TimeChannel(SMALL)(paths, zak.Modulator(SMALL)(sent.view(40, *SMALL.shape)))
    offsets = [(n, m) for n in (-1, 0, 1) for m in (-1, 0, 1) if n or m]
    lost = sum(zak.Demodulator(SMALL)(signal, frame).abs().square().sum() for frame in offsets)
    assert db(leaky, clean) == pytest.approx(
        float(10 * (lost / clean.abs().square().sum()).log10()), abs=0.5
    )


def llrs_from(gain, delay_us, doppler_khz, tap_var, noise_var):
    frames, target, qam = zak.l_shape(5), [(9, 7)], zak.QAM(4)
    channel = zak.EffectiveChannel(SMALL, range(-1, 4), range(-2, 3))
    paths = zak.Paths(gain, delay_us * 1e-6, doppler_khz * 1e3)
    predicted = zak.ESPRIT()(noisy(channel(paths, frames), tap_var), frames, target)
    x = qam.map(randn(4 * SMALL.size).real > 0, torch.complex128).view(SMALL.shape)
    y = zak.TwistedConvolution(SMALL)(channel(paths, target), x)
    symbols, error_var = zak.LMMSE(SMALL)(y, predicted, noise_var)
    return qam.llrs(symbols.flatten(-2), error_var.squeeze(-1))


def leaves(doppler_khz):
    values = [1, 0.6j], [0.3, 1.9], doppler_khz
    dtypes = torch.complex128, torch.float64, torch.float64
    return [
        torch.tensor(v, dtype=d, requires_grad=True) for v, d in zip(values, dtypes, strict=True)
    ]


@pytest.mark.parametrize("tap_var", [0, 1e-6])
@pytest.mark.parametrize("doppler_khz", [[0.9, -0.4], [0.9, 0.9]], ids=["paper", "fallback"])
def test_gradients_from_the_paths_to_the_llrs_match_finite_differences(tap_var, doppler_khz):
    def chain(*paths):
        return llrs_from(*paths, tap_var, 0.1)

    step = 1e-6 if tap_var or doppler_khz[0] != doppler_khz[1] else 1e-8
    assert torch.autograd.gradcheck(chain, leaves(doppler_khz), eps=step, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("scale", [1, 0])
def test_gradients_are_finite_with_no_noise_at_all(scale):
    gain, delay, doppler = leaves([0.0, 0.0])
    llrs_from(gain * scale, delay, doppler, 0, 0).tanh().sum().backward()
    assert all(torch.isfinite(x.grad).all() for x in (gain, delay, doppler))


def test_the_perfect_belief_counts_interference_as_noise():
    grid, paths, frames = zak.Grid(24, 20, pulse=zak.Gaussian()), veh_a(3), [(0, 0), (2, 1)]
    link = zak.Link(zak.Layout(grid), 35, interference=True)
    heard = link.send(paths, frames, torch.zeros(grid.size), seed=1).abs().square().mean((-2, -1))
    stated = link.perfect(paths, frames).noise_var
    assert (stated > 3 * link.noise_var).all() and (10 * (stated / heard).log10()).abs().max() < 2
