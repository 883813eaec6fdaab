import math
from dataclasses import replace

import pytest
import torch

import torchotfs as zak
from tests.helpers import SMALL, db, randn, veh_a
from torchotfs._support import draws, sionna
from torchotfs.channel.propagation import TimeChannel
from torchotfs.coding.rates import effective_sinr
from torchotfs.link.ofdm.estimation import OfdmEstimate
from torchotfs.link.ofdm.layout import OfdmLayout
from torchotfs.link.ofdm.link import OfdmLink
from torchotfs.link.single import random_qpsk

GRID = zak.Grid()
HERE = [(0, 0)]


def wide(symbols=14, pilot_symbols=4, pilot_subcarriers=12, boost_db=4.0):
    return OfdmLayout(GRID, 3.6e6, 2.51e-6, symbols, pilot_symbols, pilot_subcarriers, boost_db)


def qpsk(layout, *batch):
    return random_qpsk(1, (*batch, layout.num_symbols), randn(1))


@pytest.mark.parametrize("layout", [wide(), wide(72, 40, 12, 6.0), wide(3, 1, 20, -3.0)])
def test_a_frame_has_the_zak_frames_energy_and_fits_its_area(layout):
    signal = layout.modulate(layout.fill(qpsk(layout, 64)))
    assert signal.samples.abs().square().sum(-1).mean() == pytest.approx(2500, rel=0.01)
    assert 0.98e-3 < signal.samples.shape[-1] / signal.rate <= 1e-3
    assert layout.subcarriers * layout.spacing == pytest.approx(3.6e6)
    assert layout.prefix / signal.rate >= 2.51e-6


def test_the_link_samples_the_continuous_signal_even_past_the_prefix():
    layout = OfdmLayout(SMALL, SMALL.frame_bandwidth, 3e-6, 6, 2, 4)
    paths = zak.Paths(randn(4), [0, 1.7e-6, 7.3e-6, -0.4e-6], [900.0, -4e3, 2.5e3, 0])
    symbols, size, prefix = qpsk(layout, 1), layout.subcarriers, layout.prefix
    x, total = layout.fill(symbols)[0], 6 * (size + prefix)
    k = torch.arange(size).double() - size // 2
    received = torch.zeros(total, dtype=torch.complex128)
    for i in range(total):
        for gain, delay, doppler in zip(paths.gain, paths.delay, paths.doppler, strict=True):
            symbol, within = divmod(i - float(delay) * layout.bandwidth, size + prefix)
            sent = x[int(symbol) % 6] @ torch.exp(2j * math.pi * k * (within - prefix) / size)
            time = 3 * SMALL.frame_duration + (i - total // 2) / layout.bandwidth
            cycles = doppler * (time - delay) + delay * 2 * SMALL.frame_bandwidth
            received[i] += gain * sent * torch.exp(2j * math.pi * cycles)
    expected = torch.fft.fftshift(torch.fft.fft(received.view(6, -1)[:, prefix:]), -1) / size
    assert db(OfdmLink(layout, 4e3, 200).send(paths, [(3, -2)], symbols, seed=0), expected) < -150


def test_a_doppler_shift_leaks_what_the_sinc_of_its_offset_leaves():
    layout, offset = wide(), 0.1
    symbols, paths = qpsk(layout, 1), zak.Paths([1.0], [0.0], [offset * layout.spacing])
    y, x = OfdmLink(layout, 2e3, 200).send(paths, HERE, symbols, seed=0), layout.fill(symbols)
    kept = (y * x.conj()).sum(-1, keepdim=True) / x.abs().square().sum(-1, keepdim=True)
    leaked = 1 - (math.sin(math.pi * offset) / (math.pi * offset)) ** 2
    assert db(y, kept * x) == pytest.approx(10 * math.log10(leaked / (1 - leaked)), abs=0.3)


def test_the_noise_is_the_frames_energy_over_tpnr_and_area():
    layout, silent = wide(), zak.Paths(torch.zeros(8, 1), [0.0], [0.0])
    y = OfdmLink(layout, 1e3, 10).send(silent, HERE, qpsk(layout), seed=0)
    assert y.abs().square().mean() == pytest.approx(2500 / 3600 / 10, rel=0.02)


def test_the_estimate_beats_a_wiener_filter_that_is_given_the_noise_and_flat_spectra():
    layout, paths = wide(14, 5, 14), veh_a(24)
    link, cpu = OfdmLink(layout, 1e3, 10), torch.device("cpu")
    y = link.send(paths, HERE, qpsk(layout, 24, 1), seed=0)[:, 0]
    time = (torch.arange(14).double() * 257 + 10 + 123 - 14 * 257 // 2) / 3.6e6
    places = torch.cartesian_prod(time, layout.frequencies(cpu))
    t, f = places.T.unsqueeze(-1)
    delay, doppler = paths.delay.unsqueeze(1), paths.doppler.unsqueeze(1)
    turned = torch.exp(2j * math.pi * (doppler * (t - delay) - f * delay))
    truth = (paths.gain.unsqueeze(1) * turned).sum(-1)

    rows, columns = layout.pilot_places(cpu)
    pilots = (rows.unsqueeze(-1) * 247 + columns).flatten()
    dt, df = t - t[pilots].T, (f - f[pilots].T) * 2.51e-6
    covariance = torch.sinc(2e3 * dt) * torch.sinc(df) * torch.exp(-1j * math.pi * df)
    noise = 2500 / 3600 / 10 / layout.pilot_energy * torch.eye(len(pilots))
    seen = y.flatten(1)[:, pilots] / layout.pilots(y).flatten()
    wiener = (covariance @ torch.linalg.solve(covariance[pilots] + noise, seen.T)).T
    assert db(link.estimator(y).response.flatten(1), truth) < db(wiener, truth) - 0.5


@pytest.mark.parametrize(
    ("layout", "max_doppler", "tpnr_db"),
    [(wide(4, 2), 100, 15), (wide(), 1e3, 15), (wide(30, 14), 4e3, 60)],
    ids=["few pilots", "noise", "interference alone"],
)
def test_the_stated_variance_is_that_of_the_errors(layout, max_doppler, tpnr_db):
    qam, link = zak.NRCode(10, 100).qam, OfdmLink(layout, max_doppler, tpnr_db)
    sent = qam.map(draws.integers(0, (16, 1, 4 * layout.num_symbols), 2).bool(), torch.complex128)
    y = link.send(veh_a(16, max_doppler), HERE, sent, seed=0)
    symbols, variance = link.equalise(y, qam)
    assert 0.8 < ((symbols - sent).abs().square() / variance).mean() < 1.25


def test_the_effective_sinr_averages_capacity_whatever_variance_is_claimed():
    variance, sent = torch.tensor([1 / 3, 1 / 15]), torch.ones(2, dtype=torch.complex64)
    for claimed in (variance, variance / 10):
        assert effective_sinr(sent + variance.sqrt(), claimed, sent) == pytest.approx(7)


def test_items_of_a_batch_are_independent_and_no_default_device_is_used():
    paths = veh_a(3).to(torch.complex64)
    symbols = qpsk(wide(), 3, 1).to(torch.complex64)
    with torch.device("meta"):
        link = OfdmLink(wide(), 1e3, 15)
        y = link.send(paths, HERE, symbols, seed=0)
        together, alone = link.equalise(y), link.equalise(y[1, 0])
        silence = link.equalise(torch.zeros_like(y), zak.NRCode(10, 100).qam)
    assert together[0].dtype == torch.complex64
    assert db(together[0][1, 0], alone[0]) < -90
    assert all(torch.isfinite(part).all() for part in silence)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((4e6, 2.51e-6, 14), "bandwidth"),
        ((3e6, 2.51, 14), "max_delay"),
        ((3e6, 2.51e-6, 500), "ofdm_symbols"),
        ((3e6, 2.51e-6, 14, 15), "pilot_symbols"),
        ((3e6, 2.51e-6, 14, 2, 300), "pilot_subcarriers"),
    ],
)
def test_a_layout_that_does_not_fit_is_refused_by_name(arguments, name):
    with pytest.raises(ValueError, match=name):
        OfdmLayout(GRID, *arguments)


def test_the_time_channel_agrees_with_sionnas():
    signal = zak.Modulator(SMALL)(randn(12, 10))
    paths, reach, channel = veh_a(max_doppler=8e3), 128, sionna.phy().channel
    ours = TimeChannel(SMALL)(paths, signal).samples
    # The frame lies in the middle of a long silence, which Sionna would filter at great cost.
    middle = slice(len(ours) // 2 - 600, len(ours) // 2 + 600)
    time = (torch.arange(1200 + 2 * reach).double() - 600 - reach) / signal.rate
    cycles = paths.doppler[:, None] * (time - paths.delay[:, None])
    gains = (paths.gain[:, None] * torch.exp(2j * math.pi * cycles)).view(1, 1, 1, 1, 1, 6, -1)
    delays = paths.delay.view(1, 1, 1, 6)
    taps = channel.cir_to_time_channel(signal.rate, gains, delays, -reach, reach)
    apply = channel.ApplyTimeChannel(1200, 2 * reach + 1, precision="double", device="cpu")
    theirs = apply(signal.samples[middle].view(1, 1, 1, -1), taps).flatten()[reach:-reach]
    # Sionna cuts its sinc off, which errs by about 1/(π·reach), or −52 dB.
    assert db(ours[middle], theirs) < -45


@pytest.mark.parametrize("iterations", [1, 3])
def test_decode_goes_through_a_subclasss_own_equalise_and_refine(iterations):
    calls = []

    class Watched(OfdmLink):
        def equalise(self, y, qam=None, estimate=None):
            calls.append(("equalise", y.shape))
            return super().equalise(y, qam, estimate)

        def refine(self, y, estimate, mean, variance):
            calls.append(("refine", y.shape))
            return super().refine(y, estimate, mean, variance)

    layout = OfdmLayout(SMALL, SMALL.frame_bandwidth, 3e-6, 6, 2, 4)
    noise = randn(2, 6, layout.subcarriers)
    Watched(layout, 1e3, 10, iterations).decode(noise, zak.NRCode(10, layout.num_symbols))
    assert calls == [("equalise", noise.shape)] + [("refine", noise.shape)] * (iterations - 1)


def test_an_estimate_takes_its_gains_by_the_name_response():
    gains, zero = randn(6, 4), torch.zeros(1, 1)
    estimate = OfdmEstimate(response=gains, error=zero, noise_var=zero)
    assert torch.equal(estimate.response, gains)
    assert torch.equal(replace(estimate, response=2 * gains).response, 2 * gains)


def test_a_layouts_own_fill_makes_the_frames_that_are_sent():
    class Muted(OfdmLayout):
        def fill(self, symbols):
            return 0 * super().fill(symbols)

    layout = Muted(SMALL, SMALL.frame_bandwidth, 3e-6, 6, 2, 4)
    y = OfdmLink(layout, 1e3, 80).send(zak.Paths([1], [0], [0]), HERE, qpsk(layout, 1), seed=0)
    assert y.abs().max() < 1e-2
