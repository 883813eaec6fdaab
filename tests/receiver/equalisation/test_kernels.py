from types import SimpleNamespace

import pytest
import torch

import torchotfs as zak
from tests.helpers import db, randn, random_taps, veh_a
from torchotfs._support import kernels
from torchotfs.receiver.equalisation import banded, banded_kernel, calibration
from torchotfs.receiver.equalisation.lmmse import equalise_streams

LIMIT_DB = {torch.complex64: -80, torch.complex128: -200}


def gram_band(width, n, noise, dtype, seed=0):
    """The band of HᴴH + σ²I, and that matrix, for an H whose diagonals change slowly."""
    gains = randn(width, 1, seed=seed) + 0.1 * randn(width, n, seed=seed + 1)
    band = torch.stack(
        [(gains[: width - d].roll(-d, 1).conj() * gains[d:]).sum(0) for d in range(width)]
    )
    band[0] += noise
    matrix, i = torch.diag(band[0]), torch.arange(n)
    for d in range(1, width):
        matrix.index_put_([(i + d) % n, i], band[d], accumulate=True)
        matrix.index_put_([i, (i + d) % n], band[d].conj(), accumulate=True)
    return band.to(dtype), matrix


def solved(band, rhs):
    """By the kernel alone: ``solve_cyclic_band`` would hide its failure behind the torch path."""
    x, inverse = torch.empty_like(rhs), rhs.real.new_empty(rhs.shape)
    banded_kernel.solve(len(rhs), band, rhs, torch.finfo(inverse.dtype).eps, x, inverse)
    return x, inverse


@pytest.mark.parametrize("dtype", LIMIT_DB)
@pytest.mark.parametrize("noise", [0.1, 100.0])  # The spike fades only in the louder noise.
@pytest.mark.parametrize(
    "shape", [(1, 1), (2, 1), (4, 3), (1, 9), (5, 7), (16, 31), (17, 33), (18, 400), (35, 500)]
)
def test_the_compiled_solve_equals_a_dense_one(shape, noise, dtype):
    (band, matrix), rhs = gram_band(*shape, noise, dtype), randn(shape[1], seed=5)
    x, inverse = solved(band[None], rhs.to(dtype)[None])
    expected = torch.linalg.inv(matrix)
    assert db(x[0], expected @ rhs) < LIMIT_DB[dtype]
    assert db(inverse[0], expected.diagonal().real) < LIMIT_DB[dtype]


def test_a_solve_is_the_same_to_the_bit_in_any_batch_and_on_two_threads():
    narrow, wide = (gram_band(width, 300, 1.0, torch.complex64)[0] for width in (5, 20))
    bands = torch.stack([torch.nn.functional.pad(narrow, (0, 0, 0, 15)), wide])
    rhs, threads = randn(2, 300, dtype=torch.complex64), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        together = solved(bands, rhs)
    finally:
        torch.set_num_threads(threads)
    for alone, batched in zip(solved(narrow[None], rhs[:1]), together, strict=True):
        assert torch.equal(alone[0], batched[0])


def test_a_matrix_that_is_not_positive_definite_is_refused():
    band = gram_band(3, 40, -50.0, torch.complex64)[0]
    with pytest.raises(torch.linalg.LinAlgError):
        banded.solve_cyclic_band(band[None], band[:1])


@pytest.mark.parametrize("dtype", LIMIT_DB)
@pytest.mark.parametrize("antennas", [(1, 1), (3, 2)])
@pytest.mark.parametrize(
    ("delay", "doppler", "guard"),
    [
        (range(-2, 3), range(-9, 12), range(0)),
        (range(-3, 17), range(1, 4), range(0)),
        (range(-3, 17), range(-2, 3), range(4, 9)),
        (range(100, 103), range(-2, 3), range(0)),
    ],
)
def test_the_equaliser_is_the_same_with_kernels_and_without(delay, doppler, guard, antennas, dtype):
    grid, taps = zak.Grid(23, 14), random_taps(delay, doppler, 2, *antennas).to(dtype)
    y = randn(2, antennas[0], *grid.shape, seed=3).to(dtype)
    noise = torch.tensor([0.1, 2.0], dtype=dtype.to_real())
    ours = equalise_streams(grid, y, taps, noise, guard)
    with kernels.disabled():
        reference = equalise_streams(grid, y, taps, noise, guard)
    for part, expected in zip(ours, reference, strict=True):
        assert db(part, expected) < LIMIT_DB[dtype]


@pytest.mark.parametrize("noise_var", [1e-3, 0.3])
def test_single_precision_holds_on_the_wide_window_of_a_small_roll_off(noise_var):
    grid = zak.Grid(58, 58, pulse=zak.RRC(0.034, 0.034))
    taps = zak.EffectiveChannel(grid, range(-20, 25), range(-20, 21))(veh_a(), [(0, 0)])
    y = zak.TwistedConvolution(grid)(taps, randn(*grid.shape))
    ours = zak.LMMSE(grid)(y.to(torch.complex64), taps.to(torch.complex64), noise_var)
    with kernels.disabled():
        reference = zak.LMMSE(grid)(y, taps, noise_var)
    assert db(ours[0], reference[0]) < -70 and db(ours[1], reference[1]) < -70


@pytest.mark.parametrize("bend", [1.0, 1.5])  # The kernel knows only evenly spaced levels.
@pytest.mark.parametrize("bits", [2, 4, 8, 10])
def test_variances_are_corrected_alike_with_kernels_and_without(bits, bend):
    levels = zak.QAM(bits).levels(torch.float64, torch.device("cpu"))
    levels = levels.sign() * levels.abs() ** bend
    alphabet = SimpleNamespace(bits_per_symbol=bits, levels=lambda dtype, device: levels)
    picks = torch.randint(len(levels), (24, 301, 2), generator=torch.Generator().manual_seed(0))
    stated = 0.05 / 2**bits * (randn(24, 301, seed=1).real / 2).exp()
    louder = torch.logspace(-0.2, 2, 24).unsqueeze(-1)
    symbols = torch.view_as_complex(levels[picks]) + randn(24, 301) * (stated * louder).sqrt()

    def corrected():
        arguments = symbols, stated, alphabet
        return *calibration.calibrate(*arguments), calibration.rescale(*arguments)

    ours = corrected()
    with kernels.disabled():
        assert all(map(torch.allclose, ours, corrected()))
    assert all((variance[-1] > 5 * stated[-1]).all() for variance in ours[1:])


@pytest.mark.parametrize("values", [[1.0, -1.0], [1.0, 2.0, 1.0], [1.0, *[0.0] * 18, 1.0]])
def test_the_kernel_itself_factorises_a_null_at_the_noise_floor(values, monkeypatch):
    taps = zak.Taps(torch.tensor(values).unsqueeze(-1), range(len(values)), range(1))
    grid, y = zak.Grid(), randn(50, 50, dtype=torch.complex64)
    wide = taps.on(taps.delay, range(len(values)))  # Which keeps the band in time.
    y, floor = zak.TwistedConvolution(grid)(wide, y), 64 * 2**-23 * float(taps.energy())
    with kernels.disabled():
        expected = zak.LMMSE(grid)(y.to(torch.complex128), wide, floor)
    solve, inverses = banded_kernel.solve, []
    monkeypatch.setattr(banded_kernel, "solve", lambda *x: (solve(*x), inverses.append(x[-1])))
    symbols, error_var = zak.LMMSE(grid)(y, wide, 0.0)
    assert inverses and all(inverse.isfinite().all() for inverse in inverses)
    assert db(symbols, expected[0]) < -40 and db(error_var, expected[1]) < -30
