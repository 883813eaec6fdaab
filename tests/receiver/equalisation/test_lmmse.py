import math

import pytest
import torch
from hypothesis import given, settings, strategies as st

import torchotfs as zak
from tests.helpers import SMALL, channel_matrix, db, randn, random_taps, veh_a


def dense(grid, y, taps, noise_var, guard=range(0)):
    used = torch.tensor([k not in guard for k in range(grid.delay_bins)])
    used = used.repeat_interleave(grid.doppler_bins)
    h = channel_matrix(grid, taps)[:, used]
    weights = torch.linalg.solve(h.mH @ h + noise_var * torch.eye(h.shape[1], dtype=h.dtype), h.mH)
    gain = (weights @ h).diagonal().real.mean()
    symbols = torch.zeros(grid.size, dtype=h.dtype)
    symbols[used] = weights @ y.flatten() / gain
    return symbols.view(grid.shape), 1 / gain - 1


@pytest.mark.parametrize("shape", [(12, 10), (13, 11), (7, 3), (2, 2), (1, 5), (31, 9)])
@pytest.mark.parametrize("delay", [range(1), range(-2, 4), range(3, 16)])
@pytest.mark.parametrize("doppler", [range(1, 2), range(-2, 2), range(-7, 9)])
def test_it_equals_a_dense_solve(shape, delay, doppler):
    grid, taps, y = zak.Grid(*shape), random_taps(delay, doppler), randn(*shape)
    symbols, error_var = zak.LMMSE(grid)(y, taps, 0.03)
    expected, variance = dense(grid, y, taps, 0.03)
    assert db(symbols, expected) < -200
    assert error_var.shape == (1, 1) and torch.allclose(error_var, variance)


@pytest.mark.parametrize("grid", [SMALL, zak.Grid(12, 1)])
@pytest.mark.parametrize("delay", [range(1), range(-1, 4), range(-5, 22)])
@pytest.mark.parametrize("guard", [range(3, 9), range(1), range(1, 12)])
def test_with_a_guard_it_equals_a_dense_solve_for_the_data_alone(grid, delay, guard):
    taps, y = random_taps(delay, range(-1, 2)), randn(*grid.shape)
    symbols, error_var = zak.LMMSE(grid)(y, taps, 0.1, guard=guard)
    expected, variance = dense(grid, y, taps, 0.1, guard)
    assert torch.allclose(symbols, expected) and torch.allclose(error_var, variance)


@pytest.mark.parametrize("noise_var", [1e-3, 0.1, 10.0])
def test_the_stated_error_is_the_measured_one_and_there_is_no_bias(noise_var):
    grid, x = zak.Grid(), randn(2, 6, 50, 50, dtype=torch.complex64)
    taps = zak.EffectiveChannel(grid)(veh_a(2).to(torch.complex64), [(0, 0)])
    y = zak.AWGN()(zak.TwistedConvolution(grid)(taps, x), noise_var, seed=1)
    symbols, error_var = zak.LMMSE(grid)(y, taps, noise_var)
    measured = (symbols - x).abs().square().mean((1, 2, 3))
    assert (10 * (measured / error_var[:, 0, 0, 0]).log10()).abs().max() < 0.2
    bias = ((symbols - x) * x.conj()).mean().abs()
    assert bias < 4 * math.sqrt(measured.max() / x.numel())


@pytest.mark.parametrize("shape", [(3,), (3, 1, 1)])
def test_each_frame_may_have_its_own_noise(shape):
    identity, noise = zak.Taps(torch.ones(1, 1), range(1), range(1)), torch.tensor([0.1, 1, 1e6])
    _, error_var = zak.LMMSE(SMALL)(torch.ones(3, *SMALL.shape), identity, noise.view(shape))
    assert torch.allclose(error_var.flatten(), noise, rtol=1e-4)


def test_faint_gains_change_nothing():
    taps, y = random_taps(range(4), range(3)).to(torch.complex64), randn(*SMALL.shape).cfloat()
    loud = zak.LMMSE(SMALL)(y, taps, 0.01)
    faint = zak.LMMSE(SMALL)(y * 1e-7, taps.with_values(taps.values * 1e-7), 1e-16)
    assert db(faint[0], loud[0]) < -80 and torch.allclose(faint[1], loud[1], rtol=1e-4)


@pytest.mark.parametrize("noise_var", [0, 1e-20, 0.1])
def test_a_zero_channel_gives_zero_symbols_and_no_confidence(noise_var):
    taps = zak.Taps(torch.zeros(3, 3), range(3), range(3))
    symbols, error_var = zak.LMMSE(SMALL)(randn(*SMALL.shape).cfloat(), taps, noise_var)
    assert not symbols.any() and 1e6 < error_var < math.inf


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_spectral_null_without_noise_stays_finite(dtype):
    taps = zak.Taps(torch.tensor([[1], [-1]], dtype=dtype), range(2), range(1))
    x = randn(50, 50).to(dtype)
    symbols, error_var = zak.LMMSE(zak.Grid())(zak.TwistedConvolution(zak.Grid())(taps, x), taps, 0)
    assert db(symbols, x) < -25 and torch.isfinite(error_var)


@pytest.mark.parametrize(("dopplers", "guard"), [(2, range(0)), (4, range(0)), (2, range(2, 4))])
def test_gradients_match_finite_differences(dopplers, guard):
    grid, taps = zak.Grid(9, 5), random_taps(range(3), range(dopplers))

    def equalise(y, values, noise):
        return zak.LMMSE(grid)(y, taps.with_values(values), noise, guard)

    inputs = randn(9, 5), taps.values, torch.tensor(0.1, dtype=torch.float64)
    assert torch.autograd.gradcheck(equalise, [x.requires_grad_() for x in inputs], fast_mode=True)


@pytest.mark.parametrize(
    ("y", "noise_var", "cause"),
    [
        (torch.ones(10, 12), 0.1, "y must have shape"),
        (torch.full((12, 10), math.nan), 0.1, "y must be finite"),
        (torch.ones(12, 10), -0.1, "noise_var must not be negative"),
        (torch.ones(12, 10), math.nan, "noise_var must be finite"),
        (torch.ones(2, 12, 10), torch.ones(3), "noise_var"),
    ],
)
def test_bad_input_is_refused_by_cause(y, noise_var, cause):
    with pytest.raises(ValueError, match=cause):
        zak.LMMSE(SMALL)(y, random_taps(range(2), range(2)), noise_var)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(2, 14), st.integers(1, 9), st.integers(1, 12), st.integers(1, 12), st.data())
def test_it_equals_a_dense_solve_on_any_grid_window_and_guard(m, n, rows, columns, data):
    start = data.draw(st.integers(1, m))
    grid, guard = zak.Grid(m, n), range(start, data.draw(st.integers(start, m)))
    taps, y = random_taps(range(-3, rows - 3), range(-2, columns - 2)), randn(m, n)
    symbols, error_var = zak.LMMSE(grid)(y, taps, 0.05, guard)
    expected, variance = dense(grid, y, taps, 0.05, guard)
    assert db(symbols, expected) < -200 and torch.allclose(error_var, variance)
