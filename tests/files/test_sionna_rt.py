import numpy as np
import pytest
import torch

from torchotfs.files.sionna_rt import paths_from_sionna

CARRIER = 1e9


def traced(synthetic):
    """Two receivers of three antennas. The carrier turns 100¼ and 200½ times on the valid paths."""
    a = np.arange(18.0).reshape(2, 3, 1, 1, 3) * (1 + 2j)
    shape = (2, 1, 3) if synthetic else a.shape
    tau = np.broadcast_to([100.25e-9, 200.5e-9, -1], shape)
    return a, tau, np.broadcast_to([10.0, -20.0, 30.0], shape)


@pytest.mark.parametrize("synthetic", [False, True])
@pytest.mark.parametrize("convert", [np.array, torch.tensor])
def test_passband_coefficients_get_the_carrier_phase(synthetic, convert):
    a, tau, doppler = (convert(array) for array in traced(synthetic))
    with torch.device("meta"):
        paths = paths_from_sionna((a.real, a.imag), tau, doppler, np.array([CARRIER]))
    np.testing.assert_allclose(paths.gain, np.asarray(a) * [-1j, -1, 0], atol=1e-9)
    assert paths.delay[1, 2, 0, 0].tolist() == [100.25e-9, 200.5e-9, 0]
    assert paths.doppler[1, 2, 0, 0].tolist() == [10, -20, 0]
    assert paths.carrier_frequency == CARRIER


@pytest.mark.parametrize("synthetic", [False, True])
@pytest.mark.parametrize("carrier", [None, CARRIER])
def test_an_impulse_response_keeps_the_phase_of_its_first_time_step(synthetic, carrier):
    a, tau, doppler = traced(synthetic)
    paths = paths_from_sionna(np.stack([a, -a], -1), tau, doppler, carrier)
    np.testing.assert_array_equal(paths.gain, a * [1, 1, 0])


def test_a_scene_without_paths_gives_a_silent_channel():
    empty = np.zeros((2, 1, 0))
    paths = paths_from_sionna(np.zeros((2, 3, 1, 1, 0)), empty, empty, CARRIER)
    assert paths.gain.shape == (2, 3, 1, 1, 1) and not paths.gain.any()


def test_a_missing_carrier_or_a_foreign_shape_is_refused():
    a, tau, doppler = traced(True)
    with pytest.raises(ValueError, match="give carrier_frequency"):
        paths_from_sionna(a, tau, doppler)
    with pytest.raises(ValueError, match=r"tau \[2, 1, 2\]"):
        paths_from_sionna(a, tau[..., :2], doppler, CARRIER)
