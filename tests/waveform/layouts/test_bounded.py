import pytest
import torch

import torchotfs as zak
from torchotfs.channel.twisted import convolve
from torchotfs.receiver.estimation.span import Span
from torchotfs.waveform.zak import to_samples

LIKE = torch.zeros((), dtype=torch.complex128)


@pytest.mark.parametrize("streams", [1, 2, 3])
@pytest.mark.parametrize("shape", [(16, 16), (15, 21), (13, 17), (32, 9), (4, 60)])
def test_the_taps_of_the_window_turn_chirps_into_orthogonal_signals(shape, streams):
    grid = zak.Grid(*shape)
    layout = zak.SpreadPilot(grid, 2 / grid.bandwidth, 1 / grid.duration)
    delay, doppler = layout.window(streams)
    units = torch.eye(len(delay) * len(doppler)).to(LIKE).view(-1, 1, len(delay), len(doppler))
    pilots = layout.pilots(streams, LIKE)
    seen = convolve(grid, zak.Taps(units, delay, doppler), pilots).reshape(-1, grid.size)
    torch.testing.assert_close(seen @ seen.mH / layout.pilot_energy, torch.eye(len(seen)).to(LIKE))
    assert to_samples(pilots).abs().std() < 1e-9
    assert layout.num_symbols == grid.size


def test_pilots_that_cannot_fit_are_refused():
    with pytest.raises(ValueError, match="no chirp"):
        zak.SpreadPilot(zak.Grid(8, 8), 16e-6, 30e3)
    with pytest.raises(ValueError, match="Doppler bins"):
        zak.BoxPilot(zak.Grid(), 1e-6, 29e3)
    with pytest.raises(ValueError, match="streams=2"):
        zak.MimoLink(zak.BoxPilot(zak.Grid(), 1e-6, 1e3), 10, 2)


@pytest.mark.parametrize("kind", [zak.BoxPilot, zak.SpreadPilot])
@pytest.mark.parametrize("rolloff", [0.034, 0.2])
def test_training_frames_give_unbiased_taps_of_the_stated_variance(kind, rolloff):
    grid = zak.Grid(40, 40, 60e3, zak.RRC(rolloff, rolloff))
    link, frames = zak.Link(kind(grid, 2.51e-6, 2e3, 0.0), 10), [[0, 0]] * 16
    paths = zak.VEH_A.draw(4, max_doppler=2e3, seed=0)
    estimate, truth = link.sound(paths, frames, seed=0), link.channel(paths, frames)
    error = estimate.taps.values - truth.on(estimate.taps.delay, estimate.taps.doppler).values
    variance = float(error.abs().square().mean())
    assert float(estimate.tap_var.mean()) == pytest.approx(variance, rel=0.2)
    assert float(error.mean(1).abs().square().mean()) == pytest.approx(variance / 16, rel=0.2)


def test_the_span_restores_tails_that_were_not_read():
    grid = zak.Grid(58, 58, 60e3, zak.RRC(0.034, 0.034))
    span = Span(grid, *zak.SpreadPilot(grid, 2.51e-6, 4e3).path_bins)
    truth = zak.EffectiveChannel(grid)(zak.VEH_A.draw(4, max_doppler=4e3, seed=0), [[0, 0]])
    cut = truth.on(*span.within(5))
    restored = span.shrink(cut, torch.full((4,), 1e-8)).mean
    assert (cut - truth).energy().sum() > 1e-3 * truth.energy().sum()
    assert (restored - truth).energy().sum() < 1e-4 * truth.energy().sum()
