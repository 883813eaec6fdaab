import math

import pytest
import torch

import torchotfs as zak
from tests.helpers import SMALL, db, randn, veh_a
from torchotfs._support import draws, sionna
from torchotfs.link.ofdm import carriers, shaped
from torchotfs.link.ofdm.link import OfdmLink
from torchotfs.link.single import random_qpsk

GRID, HERE, CPU = zak.Grid(), [(0, 0)], torch.device("cpu")


def nr(numerology=(30e3, 14), dmrs=4, boosted=False, taper=0.2, leakage_db=-30):
    return shaped.nr_layout(GRID, 2.51e-6, numerology, dmrs, boosted, taper, leakage_db)


def qpsk(layout, *batch):
    return random_qpsk(1, (*batch, layout.num_symbols), randn(1))


@pytest.mark.parametrize(
    ("numerology", "symbols", "prefix_us"),
    [((15e3, 14), 14, 4.76), ((60e3, 14), 56, 1.19), ((60e3, 12), 48, 4.17)],
)
def test_a_millisecond_of_nr_has_its_symbols_and_mean_prefix(numerology, symbols, prefix_us):
    layout = nr(numerology, taper=0.5)
    assert (layout.ofdm_symbols, layout.spacing) == (symbols, pytest.approx(numerology[0]))
    assert layout.prefix_time * 1e6 == pytest.approx(prefix_us, abs=0.005)


@pytest.mark.parametrize("boosted", [False, True])
@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_the_dmrs_lie_where_sionnas_do_and_are_as_strong(count, boosted):
    with sionna.building():
        config = sionna.phy().nr.PUSCHConfig()
        config.dmrs.additional_position = count - 1
        config.dmrs.num_cdm_groups_without_data = 1 + boosted
        theirs, taken = torch.tensor(config.dmrs_grid[0, :12]).abs(), config.dmrs_mask[:12]
    layout = nr((15e3, 14), count, boosted)
    pilots = layout.fill(0 * qpsk(layout)).abs() / layout.symbol_energy**0.5
    assert torch.allclose(pilots[:, :12].T, theirs.double())
    assert (layout.placed(torch.ones(layout.num_symbols))[:, :12].T == 0).tolist() == taken.tolist()


@pytest.mark.parametrize(("numerology", "taper"), [((15e3, 14), 0.0), ((60e3, 12), 0.3)])
def test_the_time_signal_has_the_frames_energy_and_the_stated_leakage(numerology, taper):
    layout = nr(numerology, taper=taper)
    signal = layout.modulate(layout.fill(qpsk(layout, 8)), 8)
    stated = shaped.leakages(3.6e6, layout.spacing, layout.period, layout.taper)[layout.size - 1]
    assert signal.samples.abs().square().sum(-1).mean() == pytest.approx(2500, rel=0.01)
    assert shaped.out_of_band(signal, 3.6e6) == pytest.approx(float(stated), rel=0.2)
    assert stated <= 1e-3


def test_wide_subcarriers_cannot_keep_to_the_limit_without_a_taper():
    with pytest.raises(ValueError, match="raise the taper"):
        nr((120e3, 14), taper=0.0)


def test_a_tapered_frame_arrives_as_its_continuous_signal_even_past_the_prefix():
    shape = {"size": 10, "lead": 3.3e-6, "taper": 2e-6}
    layout = shaped.ShapedLayout(SMALL, 0.7e6, 3e-6, 5, 2, 4, **shape)
    paths = zak.Paths(randn(4), [0, 0, 7.3e-6, 7.3e-6], [900.0, -4e3, 2.5e3, 0])
    x, expected = layout.fill(qpsk(layout)), torch.zeros(5, 10, dtype=torch.complex128)
    time = layout.times(CPU)[:, None] + torch.arange(10).double() / 0.7e6
    for gain, delay, doppler in zip(paths.gain, paths.delay, paths.doppler, strict=True):
        for symbol in range(-1, 5):
            since = time - delay - symbol * layout.period
            rise, fall = ((since + 3.3e-6 - t).clamp(0, 2e-6) / 2e-6 for t in (0, layout.period))
            window = ((math.pi * fall).cos() - (math.pi * rise).cos()) / 2
            sent = torch.exp(2j * math.pi * since[..., None] * layout.frequencies(CPU)) @ x[symbol]
            cycles = doppler * (time + layout.instants(CPU)[0] - delay)
            expected += gain * window * sent * torch.exp(2j * math.pi * cycles)
    expected = torch.fft.fftshift(torch.fft.fft(expected), -1) / 10
    assert db(carriers.propagate(layout, paths, x), expected) < -150


def test_collecting_is_the_adjoint_of_leaking():
    moving, x, y = randn(4, 3, 16).split([2, 1, 1])
    forward, back = carriers.leaked(moving, x[0]), carriers.collected(moving, y[0])
    assert (forward * y.conj()).sum() == pytest.approx(complex((x * back.conj()).sum()))


def test_known_symbols_cancel_the_interference_between_carriers():
    layout = nr()
    link, sent = OfdmLink(layout, 4e3, 40), qpsk(layout, 4, 1)
    y = link.send(veh_a(4, 4e3).map(lambda x: x[..., :4]), HERE, sent, seed=0)
    estimate = link.estimator(y)
    one_tap = link.equalise(y, None, estimate)[0]
    for _ in range(3):
        symbols, variance, estimate = link.refine(y, estimate, sent, 0 * sent.real)
    assert (symbols - sent).abs().median() < (one_tap - sent).abs().median() / 5
    assert 0.7 < ((symbols - sent).abs().square() / variance).mean() < 1.3


def test_rounds_decode_frames_that_one_tap_loses_and_keep_items_apart():
    layout = nr()
    code, paths = zak.NRCode(22, layout.num_symbols), veh_a(8, 4e3).normalized().to(torch.complex64)
    bits = draws.integers(0, (8, 1, code.info_bits), 2)
    once, rounds = OfdmLink(layout, 4e3, 18), OfdmLink(layout, 4e3, 18, iterations=6)
    y = once.send(paths, HERE, code.encode(bits), seed=0)
    decoded, crc_ok = rounds.decode(y, code)
    assert crc_ok.sum() >= once.decode(y, code)[1].sum() + 3
    assert (decoded == bits)[crc_ok].all()
    assert [bool(rounds.decode(frame[0], code)[1]) for frame in y] == crc_ok[:, 0].tolist()
