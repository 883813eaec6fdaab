"""Each picture puts the power where the signal has it."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchotfs as zak
from torchotfs.channel.models.responses import sampled

TAPS = zak.Taps(torch.tensor([[0, 0], [0.1, 0], [0, 10j]]), range(-1, 2), range(3, 5))


@pytest.fixture
def axis():
    return Figure().subplots()


def brightest(image):
    """The centre of that cell."""
    level, (left, right, foot, top) = image.get_array(), image.get_extent()
    row, column = (np.array(np.unravel_index(level.argmax(), level.shape)) + 0.5) / level.shape
    return left + column * (right - left), foot + row * (top - foot)


def test_taps_lie_at_their_indices_or_at_the_grids_delays_and_dopplers(axis):
    image = zak.plot_taps(axis, TAPS)
    assert brightest(image) == pytest.approx((1, 4))
    assert image.get_clim() == pytest.approx((-25, 20))
    image = zak.plot_taps(axis, TAPS, zak.Grid(10, 20, 50e3), range_db=30, peak_db=0)
    assert brightest(image) == pytest.approx((2, 10)) and image.get_clim() == (-30, 0)


def test_a_path_shows_at_its_delay_and_doppler_as_a_dot_and_in_channel_state(axis):
    paths = zak.Paths([1, 0.1, 0], [1e-6, 2e-6, 3e-6], [250, -500, 0])
    dots = zak.plot_spectrum(axis, paths)
    assert np.allclose(dots.get_offsets(), [(2, -500), (1, 250)])
    assert np.allclose(dots.get_array(), [-20, 0])
    image = zak.plot_spectrum(axis, sampled(paths[None], 32, 40, 5e-4, 125e3))
    assert brightest(image) == pytest.approx((1, 250))


def test_a_frame_has_delay_along_the_horizontal_and_may_carry_gradients(axis):
    frame = torch.zeros(2, 8, 6)
    frame[0, 5, 2] = 3
    assert brightest(zak.plot_spectrum(axis, frame.requires_grad_())) == pytest.approx((5, 2))


def test_a_constellation_shows_every_symbol_and_each_reference_once(axis):
    symbols = torch.tensor([[1 + 2j, -3j]], requires_grad=True)
    dots = zak.plot_constellation(axis, symbols.conj(), [1j, 1j, 1], label="mine")
    assert dots.get_offsets().tolist() == [[1, -2], [0, 3]] and dots.get_label() == "mine"
    assert axis.collections[1].get_offsets().tolist() == [[0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda axis: zak.plot_taps(TAPS, axis), "axis must be one Matplotlib axis"),
        (lambda axis: zak.plot_taps(axis, TAPS.values), "taps must be Taps"),
        (lambda axis: zak.plot_taps(axis, TAPS, range_db=0), "range_db must be above zero"),
        (lambda axis: zak.plot_spectrum(axis, TAPS), "plot_taps draws Taps"),
        (lambda axis: zak.plot_spectrum(axis, torch.ones(3)), "source must be a frame"),
        (lambda axis: zak.plot_constellation(axis, [np.nan]), "symbols must be finite"),
    ],
)
def test_bad_input_is_named_before_anything_is_drawn(axis, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(axis)
    assert not axis.has_data()


def test_the_pictures_load_matplotlib_only_when_they_are_called():
    code = "import sys; from torchotfs import plot_taps; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
