import math

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, randn

GRID, ORIGIN = zak.Grid(), [(0, 0)]
# Its short tail along delay keeps data out of the guard, so that N₀ is all the noise there.
CLEAN = zak.RRC(0.6, 0.2)


def fast_paths(grid, bins, batch=(12,), rays=1):
    """Veh-A, with its two strongest taps at either end of the Dopplers."""
    generator = torch.Generator().manual_seed(0)
    delay = torch.tensor([0, 0.31, 0.71, 1.09, 1.73, 2.51]).repeat_interleave(rays) * 1e-6
    level = 10 ** (torch.tensor([0, -1, -9, -10, -15, -20]).repeat_interleave(rays) / 20)
    gain = torch.randn(*batch, 6 * rays, dtype=torch.complex64, generator=generator) * level
    cosine = (2 * math.pi * torch.rand(gain.shape, generator=generator)).cos()
    cosine[..., 0], cosine[..., rays] = 1, -1
    return zak.Paths(gain, delay, cosine * bins / grid.duration).normalized()


def pilot(grid, bins):
    return zak.PointPilot(grid, max_doppler=bins / grid.duration)


def read(link, paths):
    """The taps' error in dB, the same as the estimate states it, and N₀ over the true one."""
    estimate = link.sound(paths, ORIGIN, seed=1)
    error = (estimate.denoised - link.channel(paths, ORIGIN)).energy().mean()
    stated, noise = estimate.error.mean(), estimate.noise_var.mean() / link.noise_var
    return 10 * math.log10(error), 10 * math.log10(stated), float(noise)


@pytest.mark.parametrize("bins", [11.5, 12.5, 17.5, 20.5, 23.5])
@pytest.mark.parametrize(("tpnr_db", "most_db"), [(5, -16), (30, -37)])
def test_every_doppler_is_read_with_its_noise_and_its_error(bins, tpnr_db, most_db):
    grid = zak.Grid(pulse=CLEAN)
    error, stated, noise = read(zak.Link(pilot(grid, bins), tpnr_db), fast_paths(grid, bins))
    assert error < most_db
    assert stated == pytest.approx(error, abs=1.5)
    assert noise == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("grid", "bins", "rays", "most_db"),
    [
        (zak.Grid(32, 16, pulse=CLEAN), 6.5, 1, -23),
        (zak.Grid(32, 8, pulse=CLEAN), 0.5, 1, -22),
        (zak.Grid(31, 37, pulse=CLEAN), 17.5, 1, -25),
        (zak.Grid(pulse=CLEAN), 17.5, 20, -24),
        (zak.Grid(pulse=zak.RRC(0.6, 0.05)), 0.5, 1, -25),
        (zak.Grid(pulse=zak.RRC(0.6, 0.05)), 23.5, 1, -24),
    ],
)
def test_so_it_is_on_other_grids_pulses_and_fading_taps(grid, bins, rays, most_db):
    link = zak.Link(pilot(grid, bins), 18)
    error, stated, noise = read(link, fast_paths(grid, bins, (24,), rays))
    assert error < most_db
    assert stated == pytest.approx(error, abs=2)
    assert noise == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("bins", [12.5, 23.5])
def test_the_coloured_noise_and_leaked_data_of_a_gaussian_do_not_mislead(bins):
    grid = zak.Grid(pulse=zak.Gaussian())
    slower, _, _ = read(zak.Link(pilot(grid, 11.5), 30), fast_paths(grid, 11.5))
    error, stated, noise = read(zak.Link(pilot(grid, bins), 30), fast_paths(grid, bins))
    assert error < slower + 3
    assert stated > error
    assert noise == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("grid", [zak.Grid(pulse=CLEAN), zak.Grid(32, 16, pulse=CLEAN)])
def test_the_default_window_reads_what_it_says_it_reaches(grid):
    layout = zak.PointPilot(grid)
    error, _, noise = read(zak.Link(layout, 18), fast_paths(grid, layout.doppler_reach - 0.5))
    assert error < -22
    assert noise == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("bins", [17.5, 23.5])
def test_fast_paths_decode_from_the_pilot_as_from_true_taps(bins):
    link, paths = zak.Link(pilot(GRID, bins), 30), fast_paths(GRID, bins, (4,))
    code = zak.NRCode(22, link.num_symbols)
    bits = (randn(4, 1, code.info_bits).real > 0).float()
    for belief in link.perfect(paths, ORIGIN), None:
        assert link(paths, ORIGIN, code, bits, belief, seed=0)[1].all()


@pytest.mark.parametrize(("streams", "bins"), [(2, 9.5), (3, 5.5), (4, 0.5), (4, 3.5)])
def test_pilots_whose_tails_overlap_are_told_apart(streams, bins):
    grid = zak.Grid(pulse=CLEAN)
    angles = randn(2, 8, 6).real.float()
    paths = zak.between_arrays(fast_paths(grid, bins, (8,)), *angles, 2, streams)
    error, stated, noise = read(zak.MimoLink(pilot(grid, bins), 25, streams), paths)
    assert error < -28
    assert stated == pytest.approx(error, abs=2)
    assert noise == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("grid", "bins", "mcs"), [(GRID, 23.5, 22), (zak.Grid(24, 8), 2.5, 10)])
def test_fast_paths_are_tracked_without_further_pilots(grid, bins, mcs):
    layout, paths = pilot(grid, bins), fast_paths(grid, bins, (1,))
    tracker = zak.Tracker(layout)
    for n, sent in enumerate([layout] * 3 + [zak.Layout(grid)] * 2):
        code = zak.NRCode(mcs, sent.num_symbols)
        symbols = code.encode((randn(1, 1, code.info_bits).real > 0).float())
        y = zak.Link(sent, 30).send(paths, [(n, 0)], symbols, seed=n)
        assert tracker(y[:, 0], len(sent.guard), mcs).crc_ok.all()


def test_frames_are_read_each_on_its_own_at_any_scale_and_silence_is_zero():
    estimator, y = zak.PilotEstimator(pilot(zak.Grid(32, 16), 6)), randn(3, 32, 16)
    together = estimator(y * torch.tensor([1e-9, 1, 0]).double()[:, None, None])
    assert db(together.taps.values[0], estimator(y[0]).taps.values * 1e-9) < -120
    assert not together.taps.values[2].any()
    assert together.noise_var[2] == together.error[2] == 0


def test_gradients_pass_through_the_learned_spectrum():
    estimator, y = zak.PilotEstimator(pilot(zak.Grid(24, 8), 2)), randn(24, 8).requires_grad_()
    assert torch.autograd.gradcheck(lambda y: estimator(y).taps.values, y, fast_mode=True)
