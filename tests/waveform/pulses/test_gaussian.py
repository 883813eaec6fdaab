import math

import pytest
import torch

import torchotfs as zak
from tests.helpers import channel_matrix, db, on_bins, randn, random_taps, veh_a

PULSES = [zak.Sinc(), zak.Gaussian(), zak.GaussianSinc()]
COLOURED = PULSES[1:]


def one_path(pulse, t, v, shape=(32, 48)):
    grid = zak.Grid(*shape, pulse=pulse)
    return zak.EffectiveChannel(grid, range(-9, 10), range(-9, 10))(
        on_bins(grid, [1.0], [t], [v]), [(0, 0)]
    )[0]


def test_sinc_and_gaussian_taps_equal_their_closed_forms():
    t, v, q, l = 0.68, 1.3, 1536, torch.arange(-9.0, 10).double()
    k = l[:, None]
    phase, a, b = torch.exp(1j * math.pi * (k * l - t * v) / q), 1 - v / q, 1 - k.abs() / q
    sinc = phase * a * b * torch.sinc(a * (k - t)) * torch.sinc(b * (l - v))
    bell = phase * torch.exp(
        -1.584 * ((k - t) ** 2 + (l - v) ** 2) / 2 - math.pi**2 * (k**2 + v**2) / (2 * 1.584 * q**2)
    )
    for pulse, expected, printed in (
        (PULSES[0], sinc, 0.720227 + 0.000171j),
        (PULSES[1], bell, 0.858658 + 0.000204j),
    ):
        assert db(one_path(pulse, t, v).values, expected) < -200
        assert complex(one_path(pulse, t, v).values[10, 10]) == pytest.approx(printed, abs=1e-6)


def test_the_gaussian_sinc_is_the_product_of_its_two_parts():
    shape, s = zak.GaussianSinc().delay, torch.linspace(-40, 40, 8001, dtype=torch.float64)
    x, shift = torch.tensor([[0.0], [0.4], [3.3], [17.5]], dtype=s.dtype), s.new_tensor(0.3)

    def pulse(s):
        return shape.energy_factor * torch.sinc(s) * torch.exp(-0.044 * s**2)

    expected = torch.trapezoid(
        pulse(s + x / 2) * pulse(s - x / 2) * torch.cos(2 * math.pi * shift * s), s
    )
    assert shape.energy_factor == pytest.approx(1.0278, abs=5e-5)
    assert db(shape.ambiguity(x[:, 0], shift), expected) < -120


@pytest.mark.parametrize("pulse", COLOURED)
def test_taps_match_the_time_route(pulse):
    grid, paths, x = zak.Grid(15, 16, pulse=pulse), veh_a(), randn(15, 16)
    signal = zak.TimeChannel(grid)(paths, zak.Modulator(grid)(x, (2, 3)))
    y = zak.TwistedConvolution(grid)(zak.EffectiveChannel(grid)(paths, [(2, 3)])[0], x)
    assert db(y, zak.Demodulator(grid)(signal)) < -45


def noise_covariance(grid):
    window = range(-30, 31)
    return channel_matrix(
        grid,
        zak.EffectiveChannel(grid, window, window)(on_bins(grid, [1.0], [0], [0]), [(0, 0)])[0],
    )


@pytest.mark.parametrize("pulse", COLOURED)
def test_noise_has_the_covariance_of_the_matched_filter(pulse):
    grid = zak.Grid(6, 5, pulse=pulse)
    noise = zak.MatchedNoise(grid)(
        torch.zeros(20000, 6, 5, dtype=torch.complex128), 2.0, seed=0
    ).flatten(1)
    assert (noise.T @ noise.conj() / 40000 - noise_covariance(grid)).abs().max() < 0.035


@pytest.mark.parametrize("pulse", COLOURED)
def test_the_equaliser_equals_a_dense_solve_in_coloured_noise(pulse):
    grid, taps, y = (
        zak.Grid(16, 15, pulse=pulse),
        random_taps(range(3), range(-1, 2)),
        randn(16, 15),
    )
    h = channel_matrix(grid, taps)
    weights = h.mH @ torch.linalg.inv(h @ h.mH + 0.1 * noise_covariance(grid))
    gain = (weights @ h).diagonal().real.mean()
    symbols, error_var = zak.LMMSE(grid)(y, taps, 0.1)
    assert db(symbols.flatten(), weights @ y.flatten() / gain) < -70
    assert float(error_var) == pytest.approx(float(1 / gain - 1), rel=1e-3)


@pytest.mark.parametrize("pulse", PULSES)
def test_predictors_work_through_the_link(pulse):
    grid = zak.Grid(pulse=pulse)
    link, paths = (
        zak.Link(zak.PointPilot(grid, max_doppler=1e3), 18),
        veh_a(2).normalized().to(torch.complex64),
    )
    frames, target = zak.l_shape(12), [(10, 10)]
    estimate, truth = link.sound(paths, frames, seed=0), link.channel(paths, target)
    assert db(zak.ESPRIT()(estimate.taps, frames, target), truth) < -10
    assert db(zak.PathFit(grid)(estimate.taps, frames, target), truth) < -22
