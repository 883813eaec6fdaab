import math

import pytest
import torch

import torchotfs as zak
from tests.helpers import randn
from torchotfs.link.ofdm.layout import OfdmLayout
from torchotfs.waveform.modulator import Signal
from torchotfs.waveform.papr import papr

GRID = zak.Grid()


def test_a_lone_pilot_peaks_at_the_pulses_height_once_in_m_samples():
    frame = zak.PointPilot(GRID).pilot(randn(1))
    height = 1 - 0.2 + 4 * 0.2 / math.pi
    ratio = papr(zak.Modulator(GRID)(frame), GRID.frame_duration)
    assert ratio == pytest.approx(1.2 * 50 * height**2, rel=2e-3)


def test_subcarriers_in_phase_peak_at_their_number():
    layout = OfdmLayout(GRID, 3.6e6, 0, 16)
    signal = layout.modulate(torch.ones(16, 225, dtype=torch.complex128), oversampling=4)
    assert papr(signal, GRID.frame_duration) == pytest.approx(225)


def test_a_silent_signal_has_no_ratio():
    with pytest.raises(ValueError, match=r"signal.*silent"):
        papr(Signal(torch.tensor([[1.0, 0], [0, 0]]), 1.0), 1.0)
