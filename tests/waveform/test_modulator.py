from dataclasses import replace

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, randn

GRID = zak.Grid(15, 22, 30e3, zak.RRC(0.25, 0.4))


@pytest.mark.parametrize("frame", [(0, 0), (360, -360)])
@pytest.mark.parametrize("oversampling", [2, 5])
def test_the_matched_filter_returns_the_frame(frame, oversampling):
    x = randn(2, *GRID.shape)
    signal = zak.Modulator(GRID, oversampling)(x, frame)
    assert db(zak.Demodulator(GRID)(signal), x) < -100
    assert torch.allclose(signal.samples.norm(), x.norm())


def test_a_frame_stays_within_its_time_and_band():
    signal = zak.Modulator(GRID)(randn(*GRID.shape), (3, -2))
    assert (signal.time, signal.frequency) == (3 * GRID.frame_duration, -2 * GRID.frame_bandwidth)
    late = signal.samples[signal.offsets().abs() > GRID.frame_duration / 2]
    wide = torch.fft.fft(signal.samples, norm="ortho")[
        signal.frequencies().abs() > GRID.frame_bandwidth / 2
    ]
    assert late.norm() < 1e-3 * signal.samples.norm()
    assert wide.norm() < 1e-12 * signal.samples.norm()


def test_white_noise_keeps_its_variance_through_the_matched_filter():
    signal = zak.Modulator(GRID)(randn(*GRID.shape))
    noise = replace(signal, samples=randn(100, signal.samples.shape[-1]))
    assert float(zak.Demodulator(GRID)(noise).abs().square().mean()) == pytest.approx(1, abs=0.02)


def test_the_time_route_equals_an_independent_transceiver(reference):
    grid = zak.Grid()
    paths = zak.Paths(reference["gain"], reference["delay"], reference["doppler"])
    for frame, expected in zip(reference["frames"].tolist(), reference["y_waveform"], strict=True):
        received = zak.TimeChannel(grid)(paths, zak.Modulator(grid)(reference["x"], frame))
        assert db(zak.Demodulator(grid)(received), expected) < -100
